//! Starts a command in the sandbox that a recorded action had, on that action's inputs.

use std::sync::Arc;

use belljar_base::path;
use belljar_build::host_files::HostFiles;
use belljar_build::{RunnerSettings, StagedContent};
use belljar_executor::{ActionExit, ActionSpec, AttachedStreams};
use belljar_history::{ActionRecord, LayerCache};
use belljar_report::{Diagnostic, Log};
use belljar_store::Store;

use crate::error::{Error, Result};

/// All that a recorded action was given, checked to be still there.
pub struct RestoredSandbox<'a> {
    /// This is the name of the sandbox's level.
    pub level: &'static str,
    entry: &'a ActionRecord,
    store: Arc<Store>,
    settings: RunnerSettings,
    inputs: StagedContent,
    cwd: String,
    output_files: Vec<String>,
    output_directories: Vec<String>,
}

impl<'a> RestoredSandbox<'a> {
    pub fn of(entry: &'a ActionRecord, store: Arc<Store>) -> Result<Self> {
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
        Ok(Self {
            level: surroundings.level_name(),
            cwd: inside(&entry.cwd)?,
            output_files: entry.output_files.iter().map(inside).collect::<Result<_>>()?,
            output_directories: entry
                .output_directories
                .iter()
                .map(inside)
                .collect::<Result<_>>()?,
            entry,
            store,
            settings,
            inputs,
        })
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
            cwd: &self.cwd,
            environment: &self.entry.environment,
            inputs: self.inputs,
            output_files: &self.output_files,
            output_directories: &self.output_directories,
            outputs_of_any_kind: false,
            timeout: None,
            variations: None,
        };
        belljar_build::attach(&self.store, self.settings, log, &action, wiring)
    }
}

fn lost(error: anyhow::Error) -> Error {
    let lost = Diagnostic::new("the store no longer has all that the action was given");
    Error::input(lost.note(format!("{error:#}")).help("build it again"))
}
