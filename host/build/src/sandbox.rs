//! Where actions run on this machine: the level that can be had, and the executor for it.
//!
//! Invariant: a build that has nothing to run starts no executor and unpacks nothing.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, anyhow};
use belljar_executor::{self as executor, ActionLimits, Executor, SandboxLevel};
use belljar_report::{Diagnostic, Log};
use belljar_store::{Store, UnpackedDirectory};
use sha2::{Digest, Sha256};

use super::action_cache::with_list;
use super::content::StoreObjects;
use super::job_slots::JobSlots;
use super::remote::Remote;
use super::rootfs::Rootfs;
use crate::host_files::HostFiles;
use crate::result_cache::Confinement;
use belljar_remote::serve::WantedCheck;

#[derive(Clone)]
pub struct RunnerSettings {
    pub level: SandboxLevel,
    /// Whether [`SandboxLevel::Landlock`] will do, with a warning, where `level` cannot be had.
    pub may_fall_back: bool,
    pub launcher: Vec<String>,
    pub exposed: Vec<PathBuf>,
    /// Besides the store.
    pub masked: Vec<PathBuf>,
    pub network: bool,
    /// An archive of the root file system that takes the place of the host's.
    pub rootfs: Option<PathBuf>,
    pub limits: ActionLimits,
    /// Before each action's own scaling.
    pub timeout: Option<Duration>,
    pub jobs: usize,
    /// Whether a build goes on, after a failure, with what does not need the failed step.
    pub keeps_going: bool,
    /// Where actions go that do not run on this machine.
    pub remote: Option<Arc<Remote>>,
    pub slots: Arc<JobSlots>,
    /// Once this says that nobody wants the results, no more actions are started.
    pub is_wanted: Option<WantedCheck>,
}

impl Default for RunnerSettings {
    fn default() -> Self {
        Self {
            level: SandboxLevel::Strict,
            may_fall_back: true,
            launcher: ["env", "--"].map(String::from).into(),
            exposed: Vec::new(),
            masked: Vec::new(),
            network: false,
            rootfs: None,
            limits: ActionLimits::default(),
            timeout: None,
            jobs: belljar_base::parallel::processors(),
            keeps_going: false,
            remote: None,
            slots: Arc::default(),
            is_wanted: None,
        }
    }
}

pub struct Sandbox {
    pub objects: Arc<StoreObjects>,
    pub settings: RunnerSettings,
    rootfs: Option<Rootfs>,
    log: Arc<dyn Log>,
    wanted: Vec<u8>,
    fallback: Vec<u8>,
    started: OnceLock<Result<Started, Diagnostic>>,
}

pub struct Started {
    pub level: SandboxLevel,
    pub executor: Executor<StoreObjects>,
    /// After the executor, so that it is released only when nothing runs in it.
    _rootfs: Option<UnpackedDirectory>,
}

impl Sandbox {
    pub fn new(
        store: Arc<Store>,
        settings: RunnerSettings,
        host_files: &HostFiles,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        let rootfs = settings.rootfs.as_ref().map(|it| Rootfs::pin(it, host_files)).transpose()?;
        let name = |level| {
            let local = || settings.confinement(level, &store, rootfs.as_ref());
            settings.remote.as_ref().map_or_else(local, |remote| remote.confinement(local))
        };
        let wanted = name(settings.level)?;
        let fallback =
            if settings.may_fall_back { name(SandboxLevel::Landlock)? } else { Vec::new() };
        let objects = Arc::new(StoreObjects(store));
        Ok(Self { objects, settings, rootfs, log, wanted, fallback, started: OnceLock::new() })
    }

    pub fn started(&self) -> Result<&Started> {
        let started = self.started.get_or_init(|| {
            // What killed builds left behind takes up room, but does no other harm.
            _ = self.objects.0.sweep_scratch();
            self.start_best().map_err(|error| Diagnostic::from_error(&error))
        });
        started.as_ref().map_err(|error| error.clone().into())
    }

    /// The weakest level at which a result has been made or found so far.
    pub fn level(&self) -> SandboxLevel {
        let started = self.started.get().and_then(|started| started.as_ref().ok());
        started.map_or(self.settings.level, |started| started.level)
    }

    pub fn rootfs(&self) -> Option<&Rootfs> {
        self.rootfs.as_ref()
    }

    fn start_best(&self) -> Result<Started> {
        let wanted = self.start(self.settings.level)?;
        let denied = match wanted.executor.probe() {
            Err(denied @ executor::ExecutorError::Unavailable { .. })
                if self.settings.may_fall_back =>
            {
                denied
            }
            probed => return Ok(probed.map(|()| wanted)?),
        };
        let fallback = self.start(SandboxLevel::Landlock)?;
        if let Err(also) = fallback.executor.probe() {
            let refusal = Diagnostic::new("actions cannot be confined on this machine");
            let help = "`belljar doctor` says more; `--sandbox=off` builds without confinement";
            return Err(refusal.note(denied.to_string()).note(also.to_string()).help(help).into());
        }
        let warning = Diagnostic::new("falling back to the weaker landlock sandbox")
            .note(denied.to_string())
            .help("`belljar doctor` says what is lost; `--sandbox=landlock` accepts it silently");
        self.log.diagnostic(belljar_report::Level::Warning, &warning);
        Ok(fallback)
    }

    fn start(&self, level: SandboxLevel) -> Result<Started> {
        let store = &self.objects.0;
        let rootfs = self.rootfs.as_ref().map(|it| it.unpack(store, &*self.log)).transpose()?;
        let settings = executor::ExecutorSettings {
            scratch: store.scratch_directory()?,
            rootfs: rootfs.as_ref().map(|unpacked| unpacked.path().to_owned()),
            ..self.settings.for_executor(level, store)
        };
        Ok(Started {
            level,
            executor: Executor::new(settings, self.objects.clone()),
            _rootfs: rootfs,
        })
    }
}

impl Confinement for Sandbox {
    fn wanted(&self) -> &[u8] {
        &self.wanted
    }

    fn fallback(&self) -> Option<&[u8]> {
        // Where no action runs here, there is nothing to fall back from.
        let level = (self.settings.may_fall_back && self.fallback != self.wanted)
            .then(|| self.started())?
            .ok()?
            .level;
        (level != self.settings.level).then_some(&self.fallback)
    }

    fn in_force(&self) -> &[u8] {
        if self.level() == self.settings.level { &self.wanted } else { &self.fallback }
    }
}

impl RunnerSettings {
    fn for_executor(&self, level: SandboxLevel, store: &Store) -> executor::ExecutorSettings {
        executor::ExecutorSettings {
            level,
            launcher: self.launcher.clone(),
            scratch: store.path().to_owned(),
            masked: self.masked.iter().cloned().chain([store.path().to_owned()]).collect(),
            exposed: self.exposed.clone(),
            network: self.network,
            rootfs: self.rootfs.clone(),
            limits: self.limits,
        }
    }

    /// All that decides what an action sees, beside its own definition and the host's files.
    /// Without a sandbox nothing is promised, and as in justbuild the launcher is free to change.
    fn confinement(
        &self,
        level: SandboxLevel,
        store: &Store,
        rootfs: Option<&Rootfs>,
    ) -> Result<Vec<u8>> {
        let name = match level {
            SandboxLevel::Strict => "strict",
            SandboxLevel::Landlock => "landlock",
            SandboxLevel::Off => return Ok(b"off".into()),
        };
        let view =
            self.for_executor(level, store).view_key().map_err(|error| anyhow!("{error}"))?;
        let mut hasher = with_list(Sha256::new(), [name.as_bytes(), &view, &[self.network.into()]]);
        hasher = with_list(hasher, &self.launcher);
        Ok(with_list(hasher, rootfs.map(|rootfs| rootfs.hash.0)).finalize().to_vec())
    }
}
