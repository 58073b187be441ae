//! Runs actions through the executor, no more at a time than there are jobs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use belljar_executor::{
    self as executor, ActionExit, MissedPaths, SandboxLevel, UnappliedVariation, Variations,
};
use belljar_report::Log;
use belljar_store::{Kind, Object, Store};

use super::events::Failure;
use super::job_slots::Semaphore;
use super::sandbox::{RunnerSettings, Sandbox};
use super::staging::Content;
use crate::host_files::{Facts, HostFiles, Sha256};
use crate::result_cache::ResultCache;
use belljar_base::path;
use belljar_graph::{Action, ActionIndex};

/// What came of an action.
pub struct Run {
    pub exit: ActionExit,
    /// For each file and then each directory, the object or what is wrong with it.
    pub outputs: Vec<Result<Object, String>>,
    /// Empty if nothing was written.
    pub stdout: Object,
    pub stderr: Object,
    /// None if it comes from the cache.
    pub took: Option<Duration>,
    /// What it depends on of the host; empty without a sandbox. None if that is not known in
    /// full, and then neither this result nor an export target above it is cached.
    pub facts: Option<Arc<Facts>>,
    pub missed: MissedPaths,
    pub unapplied: Vec<UnappliedVariation>,
    /// Whether it ran under variations, and listed a directory whose order could matter.
    pub reordered: bool,
}

/// How a run departs from one in a build.
#[derive(Clone, Copy, Default)]
pub struct Conditions {
    pub variations: Option<Variations>,
    /// Holds if the settings have none.
    pub timeout: Option<Duration>,
    /// An output file may turn out to be a directory.
    pub outputs_of_any_kind: bool,
}

impl Run {
    pub fn succeeded(&self) -> bool {
        matches!(self.exit, ActionExit::Code(0))
    }

    /// The outputs, if the build can go on with them.
    pub fn usable_outputs(&self, action: &Action) -> Option<Vec<Object>> {
        let outputs = self.outputs.iter().map(|output| output.as_ref().ok().copied());
        outputs.collect::<Option<_>>().filter(|_| self.succeeded() || action.may_fail.is_some())
    }
}

/// Why an action has no [`Run`].
pub enum NotRun {
    /// The action is at fault.
    CannotStart(String),
    /// The store or the sandbox is.
    Environment(anyhow::Error),
}

impl NotRun {
    pub fn of(self, action: ActionIndex) -> Failure {
        match self {
            Self::CannotStart(cause) => Failure::Start { action, cause },
            Self::Environment(error) => Failure::Environment(error),
        }
    }
}

impl From<anyhow::Error> for NotRun {
    fn from(error: anyhow::Error) -> Self {
        Self::Environment(error)
    }
}

/// Runs actions for any number of builds.
pub struct Runner {
    sandbox: Arc<Sandbox>,
    cache: Arc<ResultCache>,
}

impl Runner {
    pub fn new(store: Arc<Store>, settings: RunnerSettings, log: Arc<dyn Log>) -> Result<Self> {
        let host_files = Arc::new(HostFiles::new(store.clone()));
        let sandbox = Arc::new(Sandbox::new(store.clone(), settings, &host_files, log)?);
        let cache = Arc::new(ResultCache::new(store, sandbox.clone(), host_files));
        Ok(Self { sandbox, cache })
    }

    pub fn store(&self) -> &Arc<Store> {
        self.cache.store()
    }

    pub fn cache(&self) -> &Arc<ResultCache> {
        &self.cache
    }

    pub fn host_files(&self) -> &HostFiles {
        self.cache.host_files()
    }

    pub fn settings(&self) -> &RunnerSettings {
        &self.sandbox.settings
    }

    pub fn jobs(&self) -> usize {
        self.settings().jobs
    }

    /// The weakest level at which a result has been made or found so far.
    pub fn level(&self) -> SandboxLevel {
        self.sandbox.level()
    }

    /// Sets the sandbox up now, and gives the level at which actions will run.
    pub fn probe(&self) -> Result<SandboxLevel> {
        Ok(self.sandbox.started()?.level)
    }

    /// The hash of the archive that takes the place of the host's files.
    pub fn rootfs(&self) -> Option<Sha256> {
        self.sandbox.rootfs().map(|rootfs| rootfs.hash)
    }

    /// Neither reads nor writes the action cache.
    pub fn execute(
        &self,
        action: &Action,
        inputs: Content,
        conditions: Conditions,
    ) -> Result<Run, NotRun> {
        let (output_files, output_directories) =
            (inside_all(&action.output_files)?, inside_all(&action.output_directories)?);

        let request = executor::ActionSpec {
            command: &action.command,
            cwd: &path::checked(&action.cwd).map_err(NotRun::CannotStart)?,
            environment: &action.environment,
            inputs,
            output_files: &output_files,
            output_directories: &output_directories,
            timeout: self.timeout(action).or(conditions.timeout),
            variations: conditions.variations,
            outputs_of_any_kind: conditions.outputs_of_any_kind,
        };
        let executor = &self.sandbox.started()?.executor;
        let (outcome, took) = self.in_slot(&self.settings().slots.local, || {
            let start = Instant::now();
            (executor.run(&request), start.elapsed())
        })?;
        let outcome = outcome.map_err(|error| match error {
            executor::ExecutorError::Unavailable { .. } | executor::ExecutorError::Io { .. } => {
                NotRun::Environment(anyhow!("{error}"))
            }
            _ => NotRun::CannotStart(error.to_string()),
        })?;
        Ok(self.conclude(action, outcome, took)?)
    }

    /// Runs a shell script with no inputs and no outputs, past the cache, to see what the sandbox does.
    pub fn try_script(&self, script: &str) -> Result<Run, NotRun> {
        let action = Action {
            command: ["/bin/sh", "-c", script].map(String::from).into(),
            cwd: String::new(),
            environment: Vec::new(),
            inputs: [].into(),
            output_files: Vec::new(),
            output_directories: Vec::new(),
            may_fail: None,
            no_cache: true,
            timeout_scale: 1.0,
            execution_properties: Vec::new(),
        };
        self.execute(&action, Content::arrange(self.store(), &[])?, Conditions::default())
    }

    fn conclude(
        &self,
        action: &Action,
        outcome: executor::ActionOutcome<Content>,
        took: Duration,
    ) -> Result<Run> {
        let facts = match outcome.footprint {
            Some(footprint) => self.host_files().observe(footprint)?,
            None => (self.level() == SandboxLevel::Off).then(Facts::none),
        };
        let outputs =
            outcome.outputs.into_iter().zip(action.outputs()).map(|(output, path)| match output {
                Ok((kind, content)) => self.sandbox.objects.settle(kind, &content).map(Ok),
                Err(flaw) => Ok(Err(format!("its output {path:?} cannot be taken: {flaw}"))),
            });
        let stream = |content: Option<Content>| {
            content.map_or_else(|| self.no_output(), |content| content.object())
        };
        Ok(Run {
            exit: outcome.exit,
            outputs: outputs.collect::<Result<_>>()?,
            stdout: stream(outcome.stdout),
            stderr: stream(outcome.stderr),
            took: Some(took),
            facts,
            missed: outcome.missed,
            unapplied: outcome.unapplied,
            reordered: outcome.reordered,
        })
    }

    pub(super) fn no_output(&self) -> Object {
        self.store().scheme().object(Kind::File, b"")
    }

    /// How long the action may take.
    pub(super) fn timeout(&self, action: &Action) -> Option<Duration> {
        Duration::try_from_secs_f64(self.settings().timeout?.as_secs_f64() * action.timeout_scale)
            .ok()
    }

    /// Does `work` once one of the `slots` is free.
    pub(super) fn in_slot<T>(&self, slots: &Semaphore, work: impl FnOnce() -> T) -> Result<T> {
        let _permit = slots.acquire(self.jobs());
        let is_wanted = self.settings().is_wanted.as_ref().is_none_or(|is_wanted| is_wanted());
        is_wanted.then(work).ok_or_else(|| anyhow!("nobody waits for this build any more"))
    }
}

pub(super) fn inside_all(paths: &[String]) -> Result<Vec<String>, NotRun> {
    paths.iter().map(|spelt| path::checked(spelt).map_err(NotRun::CannotStart)).collect()
}
