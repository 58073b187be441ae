//! Export targets for a client: from the target-level cache, or else analysed and built.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use belljar_remote::serve::{
    ExportRequest, ExportResult, ServeBackend as _, ServeError, ServeErrorKind, WantedCheck,
};
use belljar_report::{Diagnostic, Field, JsonFile, Level, Log, MAX_FILE_BYTES};
use belljar_store::{Hash, Kind, Object};
use serde_json::{Value, json};

use super::host::Host;
use crate::cli::build_log::BuildLog;
use crate::cli::exit::{Exit, OrExit, Outcome};
use crate::cli::kept_log::KeptLog;
use crate::cli::request::log_exports;
use crate::cli::session::{Session, discovered};
use belljar_analysis::{self as analysis, Exported, Exports, Name};
use belljar_base::path;
use belljar_build::{Backend, Content, Remote, Runner, RunnerSettings};
use belljar_roots::{Overrides, Repositories};

/// A description numbers its repositories, and begins with the target's.
const MAIN: &str = "0";
const ROOTS: [&str; 4] = ["workspace_root", "target_root", "rule_root", "expression_root"];

/// An order, with its blobs read.
pub struct Request<'a> {
    host: &'a Host,
    order: &'a ExportRequest,
    module: String,
    name: String,
    configuration: String,
    repositories: BTreeMap<String, Described>,
    backend: Backend,
}

/// A repository whose roots are all git trees. So no client can name a path of this machine.
struct Described {
    /// For each of [`ROOTS`], its scheme and its tree.
    roots: Vec<(String, Hash)>,
    /// With the bindings and file names.
    fields: Value,
}

impl<'a> Request<'a> {
    pub fn read(host: &'a Host, order: &'a ExportRequest) -> Result<Self, ServeError> {
        let invalid = |error: anyhow::Error| ServeErrorKind::Invalid.because(error);
        let key = read_json(host, order.key)?;
        let (repository, module, name, configuration) =
            parse_key(host, key.root()).map_err(invalid)?;
        let sized = order.sized.iter().find(|blob| blob.hash == repository).copied();
        let description = read_json(
            host,
            sized.unwrap_or(Object { hash: repository, size: 0, kind: Kind::File }),
        )?;
        let repositories = parse_description(description.root()).map_err(invalid)?;
        let dispatch = Backend::parse_dispatch(read_json(host, order.dispatch)?.root());
        let config = &host.server.config;
        let backend = Backend {
            address: config.endpoint.clone(),
            instance: config.access.instance.clone(),
            properties: order.properties.clone(),
            dispatch: dispatch.map_err(|error| ServeErrorKind::Invalid.because(error))?,
        };
        Ok(Self { host, order, module, name, configuration, repositories, backend })
    }

    /// Needs none of the target's roots.
    pub fn cached(&self) -> Result<Option<Object>, ServeError> {
        let absent = |scheme: &str, tree: Hash| Ok(json!([scheme, tree.to_string()]));
        let session = self.session(self.host.server.log.clone(), absent, Arc::new(|| true))?;
        let found = Exports::new(session.runner.cache().clone(), session.repositories, session.log)
            .cached(self.order.key.hash)?;
        found.map(|exported| self.deliver(&exported)).transpose()
    }

    pub fn build(&self, is_wanted: &WantedCheck) -> Result<ExportResult, ServeError> {
        let abandoned = || ServeErrorKind::Unknown.because(anyhow!("its clients have left"));
        if !is_wanted() {
            return Err(abandoned());
        }
        let log = Arc::new(KeptLog::new(None));
        let present = |scheme: &str, tree| {
            let repository = self.host.root(tree)?.to_string_lossy();
            Ok(json!([scheme, tree.to_string(), repository]))
        };
        let session = self.session(log.clone(), present, is_wanted.clone())?;
        let (module, name) = (self.module.clone(), self.name.clone());
        let target = Name { repository: session.repositories.main, module, name };
        let title = format!("[{},{}]", target.to_json(&session.repositories), self.configuration);
        log.info(&format!("Requested target is {title}"));

        let (settings, key) = (self.host.server.evaluation, self.order.key.hash);
        let configuration = self.configuration.clone();
        let work = move || analyse_and_build(&session, settings, &target, &configuration, key);
        let thread = std::thread::Builder::new().stack_size(analysis::THREAD_STACK_BYTES);
        let built = thread.spawn(work).context("cannot start a thread")?.join();
        match built.map_err(|_| anyhow!("the build of {title} panicked"))? {
            Ok(exported) => {
                self.host.server.log.info(&format!("{title} is built"));
                self.deliver(&exported).map(ExportResult::Value)
            }
            Err(_) if !is_wanted() => {
                self.host.server.log.info(&format!("{title} is given up; its clients have left"));
                Err(abandoned())
            }
            Err(abort) => {
                if let Some(error) = &abort.error {
                    log.diagnostic(Level::Error, &Diagnostic::from_error(error));
                }
                let blob = self.host.share_text(&log.text())?;
                self.host.server.log.info(&format!("{title} failed; its log is {blob}"));
                Ok(ExportResult::Failed(blob))
            }
        }
    }

    /// `root` gives the definition of a root, for a scheme and a tree.
    fn session(
        &self,
        log: Arc<dyn Log>,
        root: impl Fn(&str, Hash) -> Result<Value, ServeError>,
        is_wanted: WantedCheck,
    ) -> Result<Session, ServeError> {
        let mut config = json!({"main": MAIN, "repositories": {}});
        for (name, Described { roots, fields }) in &self.repositories {
            let mut fields = fields.clone();
            for (key, (scheme, tree)) in ROOTS.iter().zip(roots) {
                fields[key] = root(scheme, *tree)?;
            }
            config["repositories"][name] = fields;
        }
        let (server, store) = (&self.host.server, self.host.store.clone());
        let repositories = JsonFile::parse("the request", format!("{config:#}").as_bytes(), &*log)
            .map_err(anyhow::Error::from)
            .and_then(|file| {
                Repositories::configure(Some(file.root()), &Overrides::default(), &store, &*log)
            });
        let repositories =
            Arc::new(repositories.map_err(|error| ServeErrorKind::Invalid.because(error))?);
        let remote =
            || Remote::new(self.backend.clone(), &server.config.access, store.clone(), log.clone());
        let remote = (self.backend != Backend::default()).then(remote).transpose()?.map(Arc::new);
        let settings = RunnerSettings { remote, ..server.running.clone() };
        let runner =
            Arc::new(Runner::new(store.clone(), settings, log.clone())?.only_while(is_wanted));
        Ok(Session {
            tests: None,
            log,
            store,
            cas: runner.cas(),
            repositories,
            runner,
            caches: server.config.caches,
            delegate: None,
            following: None,
            shows_own_paths: false,
            ledger: Arc::default(),
        })
    }

    /// Gives the blob of the result, once the shared store has it with all that it names.
    fn deliver(&self, exported: &Exported) -> Result<Object, ServeError> {
        self.host.upload(&exported.objects)?;
        if self.order.keeps_root {
            let mut staged = Vec::new();
            for (at, object) in exported.artifacts() {
                staged.push((path::or_dot(at), self.host.download(object)?));
            }
            let store = &self.host.store;
            self.host.keep_root(Content::arrange(store, &staged)?.save(store)?)?;
        }
        self.host.share_text(&exported.to_wire(self.order.key.hash)?)
    }
}

fn analyse_and_build(
    session: &Session,
    settings: analysis::Settings,
    target: &Name,
    configuration: &str,
    key: Hash,
) -> Outcome<Exported> {
    let mut evaluator = session.evaluator(settings)?;
    let analysed = evaluator.analyse(target, configuration).or_exit(Exit::Analysis)?;
    log_exports(&*session.log, &analysed);
    let (graph, mut exports) = evaluator.finish();
    if !exports.has_offer(key) {
        // Another build may have cached it by now.
        let cached = exports.cached(key).or_exit(Exit::Environment)?;
        let cause = "it is not an export target, or not with these flexible variables";
        return cached.context(cause).or_exit(Exit::Analysis);
    }
    session.log.info(&discovered(&graph));
    let observer = Arc::new(BuildLog::new(session, None));
    let finished = session.build(Arc::new(graph), [], Some(&exports), observer)?;
    let exported = exports.take_offer(key, |artifact| finished.get(artifact).object);
    exported.context("the result was lost").or_exit(Exit::Environment)
}

fn read_json(host: &Host, blob: Object) -> Result<JsonFile, ServeError> {
    let blob = if blob.size <= MAX_FILE_BYTES { host.download(blob)? } else { blob };
    let parse = || {
        ensure!(blob.size <= MAX_FILE_BYTES, "{blob} is too large to be part of a request");
        Ok(JsonFile::parse(
            blob.to_string(),
            &host.store.read(blob.hash, blob.kind)?,
            &*host.server.log,
        )?)
    };
    parse().map_err(|error| ServeErrorKind::Invalid.because(error))
}

/// The hash of the repository's description, the module, the name and the configuration.
fn parse_key(host: &Host, key: Field<'_>) -> Result<(Hash, String, String, String)> {
    let text = |name| key.require(name)?.string();
    let (module, name): (String, String) = serde_json::from_str(text("target_name")?)?;
    let module = path::checked(&module).map_err(anyhow::Error::msg)?;
    let configuration = text("effective_config")?;
    ensure!(configuration.starts_with('{'), "the configuration is not a map");
    Ok((host.store.scheme().parse(text("repo_key")?)?, module, name, configuration.to_owned()))
}

fn parse_description(description: Field<'_>) -> Result<BTreeMap<String, Described>> {
    description.require(MAIN)?;
    let described = |(name, repository): (&str, Field<'_>)| {
        let root = |key: &&str| match &repository.require(key)?.strings()?[..] {
            [scheme, tree] if scheme.starts_with("git tree") => Ok((scheme.clone(), tree.parse()?)),
            _ => Err(anyhow!("the {key} of the repository {name:?} is not a git tree")),
        };
        let roots = ROOTS.iter().map(root).collect::<Result<_>>()?;
        Ok((name.to_owned(), Described { roots, fields: repository.to_json() }))
    };
    description.members()?.into_iter().map(described).collect()
}
