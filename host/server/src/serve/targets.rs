//! Export targets for a client: from the target-level cache, or else analysed and built.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use belljar_analysis::{ExportedResult, TargetName};
use belljar_base::path;
use belljar_build::{RemoteBackend, RunnerSettings, StagedContent};
use belljar_driver::{CapturedLog, Endpoints, Settings, Workspace, exports, with_evaluator_stack};
use belljar_remote::serve::{
    ExportRequest, ExportResult, ServeBackend as _, ServeError, ServeErrorKind, WantedCheck,
};
use belljar_report::{Field, JsonFile, Level, Log, MAX_FILE_BYTES, Silent};
use belljar_roots::CanonicalDescription;
use belljar_store::{Hash, Kind, Object};

use super::host::ServeHost;

/// A client's order for an export target, with its blobs read.
pub struct TargetOrder<'a> {
    host: &'a ServeHost,
    order: &'a ExportRequest,
    key: TargetKey,
    repositories: CanonicalDescription,
    backend: RemoteBackend,
}

/// The content of a key of the target-level cache.
struct TargetKey {
    /// This is the hash of the repository's canonical description.
    repository: Hash,
    module: String,
    name: String,
    configuration: String,
}

impl<'a> TargetOrder<'a> {
    pub fn read(host: &'a ServeHost, order: &'a ExportRequest) -> Result<Self, ServeError> {
        let key = TargetKey::parse(host, read_json(host, order.key)?.root()).map_err(invalid)?;
        let sized = order.sized.iter().find(|blob| blob.hash == key.repository).copied();
        let description =
            sized.unwrap_or(Object { hash: key.repository, size: 0, kind: Kind::File });
        let repositories =
            CanonicalDescription::parse(read_json(host, description)?.root()).map_err(invalid)?;
        let backend = RemoteBackend {
            address: host.settings.endpoint.clone(),
            instance: host.settings.access.instance.clone(),
            properties: order.properties.clone(),
            dispatch: RemoteBackend::parse_dispatch(read_json(host, order.dispatch)?.root())
                .map_err(invalid)?,
        };
        Ok(Self { host, order, key, repositories, backend })
    }

    /// Returns the blob of the cached result, for which none of the target's roots is needed.
    pub fn cached(&self) -> Result<Option<Object>, ServeError> {
        let workspace = self.workspace(&HashMap::new(), None, self.host.log.clone())?;
        let found =
            exports::lookup(&workspace, self.order.key.hash).map_err(anyhow::Error::from)?;
        found.map(|exported| self.deliver(&exported)).transpose()
    }

    pub fn build(&self, is_wanted: &WantedCheck) -> Result<ExportResult, ServeError> {
        let abandoned = || ServeErrorKind::Unknown.because(anyhow!("its clients have left"));
        if !is_wanted() {
            return Err(abandoned());
        }
        let locate = |tree| Ok((tree, self.host.root(tree)?.to_owned()));
        let locations =
            self.repositories.trees().into_iter().map(locate).collect::<Result<_, ServeError>>()?;
        let log = Arc::new(CapturedLog::new(Arc::new(Silent)));
        let workspace = self.workspace(&locations, Some(is_wanted.clone()), log.clone())?;
        let TargetKey { module, name, configuration, .. } = &self.key;
        let target = TargetName {
            repository: workspace.repositories().main,
            module: module.clone(),
            name: name.clone(),
        };
        let title = format!("[{},{configuration}]", target.to_json(workspace.repositories()));
        log.info(&format!("Requested target is {title}"));

        let key = self.order.key.hash;
        match with_evaluator_stack(|| exports::build(&workspace, &target, configuration, key))
            .flatten()
        {
            Ok(exported) => {
                self.host.log.info(&format!("{title} is built"));
                self.deliver(&exported).map(ExportResult::Value)
            }
            Err(_) if !is_wanted() => {
                self.host.log.info(&format!("{title} is given up; its clients have left"));
                Err(abandoned())
            }
            Err(error) => {
                if let Some(diagnostic) = error.diagnostic() {
                    log.diagnostic(Level::Error, diagnostic);
                }
                let blob = self.host.share_text(&log.text())?;
                self.host.log.info(&format!("{title} failed; its log is {blob}"));
                Ok(ExportResult::Failed(blob))
            }
        }
    }

    /// `locations` has the git repository of each root that is to be read.
    fn workspace(
        &self,
        locations: &HashMap<Hash, PathBuf>,
        is_wanted: Option<WantedCheck>,
        log: Arc<dyn Log>,
    ) -> Result<Workspace> {
        let (server, store) = (&self.host.settings, &self.host.store);
        let settings = Settings {
            execution: RunnerSettings { is_wanted, ..server.execution.clone() },
            endpoints: Endpoints {
                backend: self.backend.clone(),
                access: server.access.clone(),
                serve: None,
            },
            evaluation: server.evaluation,
            caches: server.caches,
            shows_source_paths: false,
            search_path: server.search_path.clone(),
            ..Settings::default()
        };
        let repositories = self.repositories.to_repositories(locations, store);
        Ok(Workspace::of_repositories(repositories, store.clone(), &settings, log)?)
    }

    /// Returns the blob of the result, once the shared store has it with all that it names.
    fn deliver(&self, exported: &ExportedResult) -> Result<Object, ServeError> {
        self.host.upload(&exported.objects)?;
        if self.order.keeps_root {
            let mut staged = Vec::new();
            for (at, object) in exported.artifacts() {
                staged.push((path::or_dot(at), self.host.download(object)?));
            }
            let store = &self.host.store;
            self.host.keep_root(StagedContent::arrange(store, &staged)?.save(store)?)?;
        }
        self.host.share_text(&exported.to_wire(self.order.key.hash)?)
    }
}

impl TargetKey {
    fn parse(host: &ServeHost, key: Field<'_>) -> Result<Self> {
        let text = |name| key.require(name)?.string();
        let (module, name): (String, String) = serde_json::from_str(text("target_name")?)?;
        let module = path::checked(&module).map_err(anyhow::Error::msg)?;
        let configuration = text("effective_config")?.to_owned();
        ensure!(configuration.starts_with('{'), "the configuration is not a map");
        Ok(Self {
            repository: host.store.scheme().parse(text("repo_key")?)?,
            module,
            name,
            configuration,
        })
    }
}

fn read_json(host: &ServeHost, blob: Object) -> Result<JsonFile, ServeError> {
    let blob = if blob.size <= MAX_FILE_BYTES { host.download(blob)? } else { blob };
    let parse = || {
        ensure!(blob.size <= MAX_FILE_BYTES, "{blob} is too large to be part of a request");
        Ok(JsonFile::parse(blob.to_string(), &host.store.read(blob.hash, blob.kind)?, &*host.log)?)
    };
    parse().map_err(invalid)
}

fn invalid(error: impl Into<anyhow::Error>) -> ServeError {
    ServeErrorKind::Invalid.because(error.into())
}
