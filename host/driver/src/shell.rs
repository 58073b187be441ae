//! Starts a command in the sandbox of an action, on that action's inputs.

use std::sync::Arc;

use belljar_base::path;
use belljar_build::host_files::HostFiles;
use belljar_build::{RunnerSettings, StagedContent};
use belljar_executor::{ActionExit, ActionSpec, AttachedStreams};
use belljar_graph::{Action, ActionIndex};
use belljar_history::{ActionRecord, LayerCache};
use belljar_report::{Diagnostic, Log};
use belljar_store::Store;

use crate::build_log::BuildLog;
use crate::command::CommandRequest;
use crate::error::{Error, Result};
use crate::workspace::Workspace;

/// All that an action is given, checked to be in the store.
pub struct ActionSandbox {
    pub settings: RunnerSettings,
    /// Its paths are in normal form.
    pub action: Action,
    store: Arc<Store>,
    inputs: StagedContent,
}

impl ActionSandbox {
    /// Restores the sandbox that a recorded action had.
    pub fn of_record(entry: &ActionRecord, store: Arc<Store>) -> Result<Self> {
        let surroundings = entry.sandbox(&store).map_err(lost)?;
        if surroundings.is_remote {
            let refusal = Diagnostic::new(format!(
                "{} ran at an endpoint, not in a sandbox here",
                entry.title
            ));
            return Err(Error::input(refusal.help("build it without -r first")));
        }
        let settings = surroundings.settings(&HostFiles::new(store.clone()))?;
        let inputs = LayerCache::default().inputs_of(entry, &store).map_err(lost)?;
        for object in inputs.stored() {
            store.require(object.hash, object.kind).map_err(lost)?;
        }
        let inside = |spelt: &String| {
            path::checked(spelt).map_err(|flaw| Error::input(Diagnostic::new(flaw)))
        };
        let all_inside = |paths: &[String]| paths.iter().map(inside).collect::<Result<_>>();
        let action = Action {
            command: entry.command.clone(),
            cwd: inside(&entry.cwd)?,
            environment: entry.environment.clone(),
            output_files: all_inside(&entry.output_files)?,
            output_directories: all_inside(&entry.output_directories)?,
            setting: entry.setting.clone(),
            ..Action::shell("")
        };
        Ok(Self { settings, action, store, inputs })
    }

    /// Sets up the sandbox that a command would get now, without running it.
    pub fn of_command(workspace: &Workspace, request: &CommandRequest) -> Result<Self> {
        let session = &workspace.session;
        let plan = workspace.plan_command(request)?;
        let mut graph = Arc::into_inner(plan.graph).expect("nobody else has seen the plan");
        let action =
            Action { output_directories: Vec::new(), ..graph.action(ActionIndex(0)).clone() };
        let sources = graph.add_tree(action.inputs.clone());
        let (repositories, runner) = (session.repositories.clone(), session.runner.clone());
        let settings = RunnerSettings { level: runner.probe()?, ..runner.settings().clone() };
        let log = Arc::new(BuildLog::new(session, None));
        let built = belljar_build::build(graph.into(), [sources], repositories, runner, true, log)?;
        let inputs = StagedContent::Stored(built.get(sources).object);
        Ok(Self { settings, action, store: session.store.clone(), inputs })
    }

    /// Runs `command` in place of the action's own. Nothing that it does or leaves is kept.
    pub fn attach(
        self,
        command: &[String],
        wiring: AttachedStreams,
        log: Arc<dyn Log>,
    ) -> anyhow::Result<ActionExit> {
        let action = ActionSpec {
            command,
            cwd: &self.action.cwd,
            environment: &self.action.environment,
            inputs: self.inputs,
            output_files: &self.action.output_files,
            output_directories: &self.action.output_directories,
            outputs_of_any_kind: false,
            timeout: None,
            variations: None,
            checkout_date: self.action.setting.checkout_date(),
            products: None,
            echo: None,
        };
        belljar_build::attach(&self.store, self.settings, log, &action, wiring)
    }
}

fn lost(error: anyhow::Error) -> Error {
    let lost = Diagnostic::new("the store no longer has all that the action was given");
    Error::input(lost.note(format!("{error:#}")).help("build it again"))
}
