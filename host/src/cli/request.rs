//! From the command line to an analysed target: the first half of `analyse`, `build` and `install`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use belljar_report::{JsonFile, Log};
use serde_json::json;

use super::computed_roots;
use super::console::Console;
use super::execution::{ExecutionOptions, Sandbox};
use super::exit::{Exit, OrExit, Outcome};
use super::options::{DescriptionOptions, EvaluationOptions, RepositoryOptions, StoreOptions};
use super::output::{pretty, to_file};
use super::persona::Persona;
use super::profile::Profile;
use super::remote::RemoteOptions;
use super::repos::{FetchOptions, Unconfigured};
use super::selection::Selector;
use super::session::{Caches, Session};
use super::several::{self, Part};
use super::witness::{FollowOptions, Following};
use belljar_analysis::delegation::Delegate;
use belljar_analysis::{Analysed, Evaluator, ExportCounts, Name, Question};
use belljar_base::json::configured_target;
use belljar_graph::{ActionIndex, Graph, Staged};
use belljar_provenance::Parameters;
use belljar_roots::watchlist;

#[derive(clap::Args)]
pub struct Request {
    /// Labels (//MODULE:TARGET, :TARGET, //DIRECTORY/...), or [MODULE] TARGET; by default
    /// the first target of the working directory's module
    #[arg(value_name = "TARGET")]
    pub words: Vec<String>,

    /// A file with the configuration, a JSON object
    #[arg(short, long, value_name = "PATH")]
    config: Option<PathBuf>,

    /// A JSON object to lay over the configuration; may be given several times
    #[arg(short = 'D', long, value_name = "JSON")]
    defines: Vec<String>,

    /// Take the inputs of an action in place of the target's result: %ID, or #NUMBER among the target's own
    #[arg(long, value_name = "ACTION", allow_negative_numbers = true)]
    request_action_input: Option<String>,

    /// Write what was done, and how long it took, as JSON
    #[arg(long, value_name = "PATH")]
    pub profile: Option<PathBuf>,

    /// Write the definition and tree of each computed root as JSON
    #[arg(long, value_name = "PATH")]
    dump_computed_roots: Option<PathBuf>,

    /// Write the targets that failed at the serve endpoint, and the ids of their logs, as JSON
    #[arg(long, value_name = "PATH")]
    serve_errors_log: Option<PathBuf>,

    #[command(flatten)]
    pub store: StoreOptions,
    #[command(flatten)]
    repository: RepositoryOptions,
    #[command(flatten)]
    fetch: FetchOptions,
    #[command(flatten)]
    descriptions: DescriptionOptions,
    #[command(flatten)]
    execution: ExecutionOptions,
    #[command(flatten)]
    pub remote: RemoteOptions,
    #[command(flatten)]
    evaluation: EvaluationOptions,
    #[command(flatten)]
    pub follow: FollowOptions,
}

/// A request with its repositories set up and its roots computed.
pub struct Prepared {
    pub session: Session,
    pub evaluator: Evaluator,
    /// At least one.
    pub targets: Vec<Name>,
    /// Canonical JSON.
    pub configuration: String,
}

/// What was asked for: a target's result, or the inputs of an action.
pub struct Analysis {
    pub session: Session,
    pub evaluator: Evaluator,
    pub result: Analysed,
    /// If there are several targets, each of them; `result` then has them side by side.
    pub parts: Vec<Part>,
    /// The target and its configuration, for messages.
    pub title: String,
    /// If set, the artifacts of `result` are this action's inputs.
    pub requested_action: Option<ActionIndex>,
    pub parameters: Parameters,
}

impl Request {
    /// Some if belljar is to do what `just-mr` does before a build.
    pub fn unconfigured(&self, persona: Persona) -> Option<Unconfigured<'_>> {
        (persona == Persona::Belljar && self.repository.repository_config.is_none()).then(|| {
            Unconfigured {
                fetch: &self.fetch,
                overrides: self.repository.overrides(&self.descriptions),
                sandbox_is_off: self.execution.sandbox == Sandbox::Off,
            }
        })
    }

    pub fn prepare(
        &self,
        console: &Arc<Console>,
        persona: Persona,
        caches: Caches,
    ) -> Outcome<Prepared> {
        let following = Some(self.follow(console)?);
        let configuration = self.configuration(&**console).or_exit(Exit::Failure)?;
        let store = self.store.shared()?;
        let remote = self.remote.open(&store, console.clone())?;
        let client = remote.as_ref().and_then(|remote| remote.cas.client.clone());
        let service = self.remote.service(client.clone(), console.clone())?;
        let set_up = self
            .unconfigured(persona)
            .map(|it| it.set_up(&store, client.as_deref(), service.as_ref(), &**console));
        let set_up = set_up.transpose()?.flatten();
        let mut overrides = self.repository.overrides(&self.descriptions);
        overrides.root_places.extend(set_up.iter().flat_map(|done| done.derived.clone()));
        let config = set_up.as_ref().map(|done| &done.path);
        let config = config.or(self.repository.repository_config.as_ref()).map(PathBuf::as_path);
        let session = Session::open(
            console.clone(),
            store,
            config,
            &overrides,
            &self.execution,
            remote.clone(),
        )?;
        let delegate = service.zip(remote).map(|(service, remote)| {
            Delegate::new(service, session.repositories.clone(), &remote.backend, console.clone())
        });
        let delegate = delegate.transpose().or_exit(Exit::Environment)?.map(Arc::new);
        let shows_own_paths = persona == Persona::Belljar;
        let session = Session { caches, following, shows_own_paths, delegate, ..session };
        let settings = self.evaluation.settings();
        let computed = computed_roots::compute(
            &session,
            settings,
            self.execution.jobs(),
            self.dump_computed_roots.as_deref(),
        );
        self.write_serve_errors(&session).and(computed)?;
        let mut evaluator = session.evaluator(settings)?;
        let selector = Selector::new(&session.repositories, &mut evaluator);
        let targets = selector.select(&self.words, persona).or_exit(Exit::Analysis)?;
        Ok(Prepared { session, evaluator, targets, configuration })
    }

    pub fn analyse(&self, prepared: Prepared, profile: &Profile) -> Outcome<Analysis> {
        let Prepared { mut session, mut evaluator, targets, configuration } = prepared;
        let option = self.request_action_input.as_ref().map(|_| "--request-action-input");
        several::require_one(&targets, option)?;
        let (target, is_alone) = (targets[0].clone(), targets.len() == 1);
        let name = if is_alone { target.to_json(&session.repositories) } else { json!(self.words) };
        if let Some(following) = &mut session.following {
            following.requested = Some(name.to_string());
        }
        profile.set_request(&name, &configuration);
        session.log.narrate(&format!("Requested target is [{name},{configuration}]"));
        let question =
            Question { title: &name.to_string(), targets: &targets, configuration: &configuration };
        let results = self.answer(&session, &mut evaluator, &question);
        let results = self.write_serve_errors(&session).and(results)?;
        let (mut result, parts) = several::join(&session, &targets, results);

        let selected = self
            .request_action_input
            .as_ref()
            .map(|which| select_action(evaluator.graph(), &result, which));
        let requested_action = selected.transpose().or_exit(Exit::Analysis)?;
        if let Some(action) = requested_action {
            let graph = evaluator.graph();
            session.log.info(&format!("Request is input of action %{}", graph.action_id(action)));
            (result.artifacts, result.runfiles) =
                (graph.staged(&graph.action(action).inputs), Staged::new());
        }
        let title = configured_target(&name.to_string(), &configuration);
        session.log.narrate(&format!("Analysed target {title}"));
        log_exports(&*session.log, &result);
        let repository = session.repositories[target.repository].name.clone();
        let parameters = Parameters {
            target: [repository, target.module, target.name],
            configuration,
            main: self.repository.main.clone(),
            file_names: self.repository.overrides(&self.descriptions).file_names,
            action_input: self.request_action_input.clone(),
            compatible: self.store.compatible,
        };
        Ok(Analysis { session, evaluator, result, parts, title, requested_action, parameters })
    }

    fn answer(
        &self,
        session: &Session,
        evaluator: &mut Evaluator,
        question: &Question,
    ) -> Outcome<Vec<Analysed>> {
        let afresh = |evaluator: &mut Evaluator| {
            several::analyse(session, evaluator, question.targets, question.configuration)
        };
        // What a serve endpoint would answer cannot be known without asking.
        if session.caches.last_build && session.caches.reads_targets && session.delegate.is_none() {
            evaluator.reuse_or(question, self.execution.jobs(), afresh)
        } else {
            afresh(evaluator)
        }
    }

    /// Asks for what an earlier build was asked for, though for its target in the main repository.
    pub fn restate(&mut self, parameters: &Parameters) -> Result<()> {
        if self.config.is_some() || !self.defines.is_empty() || self.request_action_input.is_some()
        {
            bail!(
                "the statement says what to build, so -c, -D and --request-action-input do not apply"
            );
        }
        let Parameters { target, configuration, main, file_names, action_input, compatible } =
            parameters.clone();
        self.words = target[1..].to_vec();
        self.defines = vec![configuration];
        self.repository.main = self.repository.main.take().or(main);
        self.descriptions.default_file_names(file_names);
        self.request_action_input = action_input;
        self.store.compatible = compatible;
        Ok(())
    }

    fn write_serve_errors(&self, session: &Session) -> Outcome {
        let Some(path) = &self.serve_errors_log else { return Ok(()) };
        to_file(path, pretty(&session.delegate.as_deref().map_or(json!([]), Delegate::failures)))
    }

    fn follow(&self, console: &Console) -> Outcome<Following> {
        if self.follow.watch {
            watchlist::start();
            self.configuration_files()?.into_iter().for_each(|path| watchlist::note(|| path));
        }
        Ok(Following {
            workspace: self.repository.workspace(),
            trace: self.follow.trace.clone(),
            began: Instant::now(),
            is_terse: console.is_terse(),
            requested: None,
        })
    }

    /// The file of `-c`, and over it each `-D`.
    fn configuration(&self, log: &dyn Log) -> Result<String> {
        let file = self.config.iter().map(|path| JsonFile::read(path, log));
        let defines =
            self.defines.iter().map(|text| Ok(JsonFile::parse("--defines", text.as_bytes(), log)?));
        let mut variables = BTreeMap::new();
        for layer in file.chain(defines) {
            let layer = layer?;
            for (name, value) in layer.root().members()? {
                variables.insert(
                    name.to_owned(),
                    format!("{}:{}", json!(name), value.node.to_canonical()),
                );
            }
        }
        Ok(format!("{{{}}}", variables.into_values().collect::<Vec<_>>().join(",")))
    }

    /// The files that say what to build with, besides the descriptions.
    pub fn configuration_files(&self) -> Outcome<Vec<PathBuf>> {
        let found = self.unconfigured(Persona::Belljar).map(|it| it.configuration_file());
        let repositories =
            found.transpose()?.flatten().or(self.repository.repository_config.clone());
        Ok(repositories.into_iter().chain(self.config.clone()).collect())
    }
}

fn select_action(graph: &Graph, result: &Analysed, which: &str) -> Result<ActionIndex> {
    let id = which.strip_prefix('%').unwrap_or(which);
    let number = which.strip_prefix('#').unwrap_or(which).parse::<isize>().ok();
    let (None, Some(number)) = (graph.find_action(id), number) else {
        return graph.find_action(id).with_context(|| {
            format!("Action {id} not part of the action graph of the requested target")
        });
    };
    let own = result.origin.map_or(&[][..], |origin| &graph.origin(origin).actions);
    let position = if number < 0 {
        own.len().checked_add_signed(number)
    } else {
        Some(number.cast_unsigned())
    };
    position.and_then(|position| own.get(position).copied()).with_context(|| {
        format!(
            "Action #{number} out of range for the requested target, which has {} actions",
            own.len()
        )
    })
}

pub fn log_exports(log: &dyn Log, result: &Analysed) {
    let ExportCounts { cached, served, uncached, not_eligible } = result.exports;
    if cached + served + uncached + not_eligible > 0 {
        let served = if served > 0 { format!("{served} served, ") } else { String::new() };
        let counts = format!(
            "{cached} cached, {served}{uncached} uncached, {not_eligible} not eligible for caching"
        );
        log.info(&format!("Export targets found: {counts}"));
    }
}

impl Analysis {
    /// The artifacts, and the runfiles that no artifact hides.
    pub fn outputs(&self) -> (Staged, Staged) {
        let Analysed { artifacts, runfiles, .. } = &self.result;
        let visible = runfiles.iter().filter(|(path, _)| !artifacts.contains_key(*path));
        (artifacts.clone(), visible.map(|(path, artifact)| (path.clone(), *artifact)).collect())
    }

    pub fn taint_notice(&self) -> Option<String> {
        (!self.result.tainted.is_empty())
            .then(|| format!("Target tainted {}.", json!(self.result.tainted)))
    }
}
