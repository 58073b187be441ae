//! Runs actions through the executor, no more at a time than there are jobs.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use belljar_base::fs::is_out_of_space;
use belljar_base::path;
use belljar_executor::{self as executor, ActionExit, InputAccesses, SandboxLevel};
use belljar_graph::Action;
use belljar_report::Log;
use belljar_store::{DiskMonitor, Headroom, Kind, Object, Store, UnpackedDirectory};
use rustix::io::Errno;

use crate::action_run::{ActionRun, RunConditions, RunError, RunRemark, inside_all};
use crate::cas::Cas;
use crate::host_files::{HostFacts, HostFiles, Sha256};
use crate::job_slots::Semaphore;
use crate::remote_cache::RemoteCache;
use crate::result_cache::ResultCache;
use crate::sandbox::{LocalSandbox, RunnerSettings};
use crate::staging::StagedContent;

/// A runner runs actions for any number of builds.
pub struct Runner {
    sandbox: Arc<LocalSandbox>,
    cache: Arc<ResultCache>,
    disk: DiskMonitor,
    remote_cache: Option<Arc<RemoteCache>>,
}

impl Runner {
    pub fn new(store: Arc<Store>, settings: RunnerSettings, log: Arc<dyn Log>) -> Result<Self> {
        let (disk, upward_links) = (DiskMonitor::new(store.path()), settings.upward_links);
        let open = |settings| RemoteCache::new(settings, store.clone(), log.clone());
        let remote_cache = settings.remote_cache.clone().map(open).transpose()?.map(Arc::new);
        let sandbox = Arc::new(LocalSandbox::new(store.clone(), settings, log)?);
        let host_files = sandbox.host_files.clone();
        let cache = Arc::new(ResultCache::new(store, sandbox.clone(), host_files, upward_links));
        Ok(Self { sandbox, cache, disk, remote_cache })
    }

    pub fn store(&self) -> &Arc<Store> {
        self.cache.store()
    }

    pub fn cache(&self) -> &Arc<ResultCache> {
        &self.cache
    }

    pub fn remote_cache(&self) -> Option<&RemoteCache> {
        self.remote_cache.as_deref()
    }

    /// Returns whether results are uploaded to a remote cache. Only those that are looked up or
    /// made can be, so such a build must visit every action.
    pub fn uploads(&self) -> bool {
        self.remote_cache().is_some_and(|cache| cache.settings.uploads)
    }

    /// Returns where the inputs and outputs of its actions are.
    pub fn cas(&self) -> Cas {
        let client = self.settings().remote.as_ref().and_then(|remote| remote.cas.client.clone());
        Cas { store: self.store().clone(), client, cache: self.remote_cache.clone() }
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

    /// Returns the weakest level at which a result has been made or found so far.
    pub fn level(&self) -> SandboxLevel {
        self.sandbox.level()
    }

    /// Sets the sandbox up now, and gives the level at which actions will run.
    pub fn probe(&self) -> Result<SandboxLevel> {
        Ok(self.sandbox.started()?.level)
    }

    /// Returns the hash of the root file system that takes the place of the host's files.
    pub fn rootfs(&self) -> Option<Sha256> {
        self.sandbox.rootfs().map(|rootfs| rootfs.hash)
    }

    /// Returns the files of that root file system, which are unpacked if need be.
    pub fn unpacked_rootfs(&self) -> Result<Option<UnpackedDirectory>> {
        self.sandbox.rootfs().map(|it| it.unpack(self.store(), &*self.sandbox.log)).transpose()
    }

    /// Runs an action on this machine, and neither reads nor writes the action cache.
    pub fn execute(
        &self,
        action: &Action,
        inputs: StagedContent,
        conditions: RunConditions,
    ) -> Result<ActionRun, RunError> {
        Ok(self.execute_and_watch(action, inputs, conditions)?.0)
    }

    /// Works like [`execute`](Self::execute), and also returns what the action used of its inputs,
    /// if that is known.
    pub(super) fn execute_and_watch(
        &self,
        action: &Action,
        inputs: StagedContent,
        conditions: RunConditions,
    ) -> Result<(ActionRun, Option<InputAccesses>), RunError> {
        if self.settings().is_dry_run {
            return Err(RunError::CannotStart("this is a dry run".into()));
        }
        self.cas().fetch_deferred(|| inputs.stored())?;
        let (output_files, output_directories) =
            (inside_all(&action.output_files)?, inside_all(&action.output_directories)?);
        let echo = |line: &[u8]| self.sandbox.log.echo(&String::from_utf8_lossy(line));
        let checkout_date = action.setting.checkout_date();
        let request = executor::ActionSpec {
            command: &action.command,
            cwd: &path::checked(&action.cwd).map_err(RunError::CannotStart)?,
            environment: &action.environment,
            inputs,
            output_files: &output_files,
            output_directories: &output_directories,
            timeout: self.timeout(action).or(conditions.timeout),
            variations: conditions.variations,
            outputs_of_any_kind: conditions.outputs_of_any_kind,
            checkout_date,
            products: action.setting.products(),
            echo: (conditions.echoes && checkout_date.is_some()).then_some(&echo),
        };
        let executor = &self.sandbox.started()?.executor;
        let ((outcome, headroom), took) = self.in_slot(&self.settings().slots.local, || {
            let start = Instant::now();
            (self.disk.during(|| executor.run(&request)), start.elapsed())
        })?;
        if headroom == Headroom::Exhausted {
            let store = self.store().path().display();
            let error = anyhow::Error::new(io::Error::from(Errno::NOSPC));
            let cause = format!("an action's result is not taken, as the disk of {store} was full");
            return Err(error.context(cause).into());
        }
        let mut outcome = outcome.map_err(|error| match &error {
            executor::ExecutorError::Staging { cause, .. } if is_out_of_space(cause) => {
                RunError::Environment(anyhow!("{error}"))
            }
            executor::ExecutorError::Unavailable { .. } | executor::ExecutorError::Io { .. } => {
                RunError::Environment(anyhow!("{error}"))
            }
            _ => RunError::CannotStart(error.to_string()),
        })?;
        let accesses = outcome.footprint.as_mut().ok().map(|it| std::mem::take(&mut it.inputs));
        let mut run = self.conclude(action, outcome, took)?;
        if headroom == Headroom::Scarce {
            let reason = "the store's disk is nearly full, so a write may have failed unnoticed";
            run.remarks.push(RunRemark::NotCached(reason.into()));
            run.facts = None;
        }
        Ok((run, accesses))
    }

    /// Runs a shell script with no inputs and no outputs, past the cache, to see what the sandbox does.
    pub fn try_script(&self, script: &str) -> Result<ActionRun, RunError> {
        self.execute(
            &Action::shell(script),
            StagedContent::arrange(self.store(), &[])?,
            RunConditions::default(),
        )
    }

    fn conclude(
        &self,
        action: &Action,
        outcome: executor::ActionOutcome<StagedContent>,
        took: Duration,
    ) -> Result<ActionRun> {
        let facts = match outcome.footprint {
            Ok(footprint) => self.host_files().observe(&footprint)?,
            Err(_) if self.level() == SandboxLevel::Off => Ok(HostFacts::none()),
            Err(reason) => Err(reason),
        };
        let restarts = outcome.restarts.iter().map(|it| RunRemark::Restarted(it.to_string()));
        let would_be_cached = outcome.exit == ActionExit::Code(0) && !action.no_cache;
        let obstacle = facts.as_ref().err().filter(|_| would_be_cached).map(ToString::to_string);
        let remarks = restarts.chain(obstacle.map(RunRemark::NotCached)).collect();
        let outputs =
            outcome.outputs.into_iter().zip(action.outputs()).map(|(output, path)| match output {
                Ok((kind, content)) => self.sandbox.objects.settle(kind, &content).map(Ok),
                Err(flaw) if action.setting.products().is_some() => Ok(Err(flaw.to_string())),
                Err(flaw) => Ok(Err(format!("its output {path:?} cannot be taken: {flaw}"))),
            });
        let stream = |content: Option<StagedContent>| {
            content.map_or_else(|| self.no_output(), |content| content.object())
        };
        Ok(ActionRun {
            exit: outcome.exit,
            outputs: outputs.collect::<Result<_>>()?,
            stdout: stream(outcome.stdout),
            stderr: stream(outcome.stderr),
            took: Some(took),
            facts: facts.ok(),
            read_set: None,
            input_accesses: InputAccesses::new(),
            remarks,
            missed: outcome.missed,
            unapplied: outcome.unapplied,
            processes: outcome.processes.map(Arc::new),
        })
    }

    pub(super) fn no_output(&self) -> Object {
        self.store().scheme().object(Kind::File, b"")
    }

    /// Returns how long the action may take.
    pub(super) fn timeout(&self, action: &Action) -> Option<Duration> {
        Duration::try_from_secs_f64(self.settings().timeout?.as_secs_f64() * action.timeout_scale)
            .ok()
    }

    /// Does `work` once one of the `slots` is free.
    pub(super) fn in_slot<T>(&self, slots: &Semaphore, work: impl FnOnce() -> T) -> Result<T> {
        let _permit = slots.acquire(self.jobs(), self.settings().load_limit);
        let is_wanted = self.settings().is_wanted.as_ref().is_none_or(|is_wanted| is_wanted());
        is_wanted.then(work).ok_or_else(|| anyhow!("nobody waits for this build any more"))
    }
}
