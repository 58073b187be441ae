//! Sets up the sandbox on this machine: finds the level that can be had, and starts an executor for
//! it.
//!
//! Invariant: a build that has nothing to run starts no executor and unpacks nothing.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, anyhow};
use belljar_base::key::KeyEncoder;
use belljar_executor::{
    self as executor, ActionExit, ActionLimits, ActionSpec, AttachedStreams, Executor, SandboxLevel,
};
use belljar_remote::serve::WantedCheck;
use belljar_report::{Diagnostic, Log};
use belljar_store::{Store, UnpackedDirectory, UpwardLinks};

use crate::host_files::{HostFiles, HostQuery};
use crate::job_slots::JobSlots;
use crate::reads::KeyPolicy;
use crate::remote::RemoteExecutor;
use crate::remote_cache::RemoteCacheSettings;
use crate::result_cache::ConfinementKey;
use crate::rootfs::Rootfs;
use crate::staging::StagedContent;
use crate::store_objects::StoreObjects;

#[derive(Clone)]
pub struct RunnerSettings {
    pub level: SandboxLevel,
    /// If this is set, [`SandboxLevel::Landlock`] will do, with a warning, where `level` cannot be
    /// had.
    pub may_fall_back: bool,
    pub launcher: Vec<String>,
    pub exposed: Vec<PathBuf>,
    /// A strict action finds, in place of each version manager's shim, a link to its program.
    pub shims: Vec<(PathBuf, PathBuf)>,
    /// These paths are hidden from actions, besides the store.
    pub masked: Vec<PathBuf>,
    pub network: bool,
    /// This root file system takes the place of the host's. It is an archive, an OCI layout or a
    /// directory, and may be followed by a colon and the name of an image.
    pub rootfs: Option<PathBuf>,
    /// A strict action has its root at this canonical path, if there is one.
    pub root: Option<PathBuf>,
    pub limits: ActionLimits,
    /// Each action scales this timeout by its own factor.
    pub timeout: Option<Duration>,
    pub jobs: usize,
    /// While the load average is above this, an action starts only if no other is running.
    pub load_limit: Option<f64>,
    /// Until so many steps have failed, a build goes on with what does not need them.
    pub failure_limit: usize,
    /// If this is set, an action that is not cached cannot start.
    pub is_dry_run: bool,
    pub upward_links: UpwardLinks,
    pub key: KeyPolicy,
    /// Actions that do not run on this machine go here.
    pub remote: Option<Arc<RemoteExecutor>>,
    /// Actions that run on this machine share their results here.
    pub remote_cache: Option<RemoteCacheSettings>,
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
            shims: Vec::new(),
            masked: Vec::new(),
            network: false,
            rootfs: None,
            root: None,
            limits: ActionLimits::default(),
            timeout: None,
            jobs: belljar_base::parallel::processors(),
            load_limit: None,
            failure_limit: 1,
            is_dry_run: false,
            upward_links: UpwardLinks::Keep,
            key: KeyPolicy::Read,
            remote: None,
            remote_cache: None,
            slots: Arc::default(),
            is_wanted: None,
        }
    }
}

pub struct LocalSandbox {
    pub objects: Arc<StoreObjects>,
    pub settings: RunnerSettings,
    pub host_files: Arc<HostFiles>,
    pub log: Arc<dyn Log>,
    rootfs: Option<Rootfs>,
    wanted: Vec<u8>,
    fallback: Vec<u8>,
    started: OnceLock<Result<StartedExecutor, Diagnostic>>,
}

pub struct StartedExecutor {
    pub level: SandboxLevel,
    pub executor: Executor<StoreObjects>,
    /// This field follows the executor, so that it is released only when nothing runs in it.
    _rootfs: Option<UnpackedDirectory>,
}

impl LocalSandbox {
    pub fn new(store: Arc<Store>, settings: RunnerSettings, log: Arc<dyn Log>) -> Result<Self> {
        let host_files =
            HostFiles::seen_from(store.clone(), settings.for_executor(settings.level, &store));
        let host_files = Arc::new(host_files?.accepting(settings.accepted_marks()));
        let view = host_files.view();
        let launcher = settings.launcher.first().map(String::as_str);
        let view_key = view.map(|view| view.key(launcher)).unwrap_or_default();
        let rootfs = settings.rootfs.as_ref().map(|it| Rootfs::pin(it, &host_files)).transpose()?;
        let name = |level| {
            let local = || Ok(settings.confinement(level, &view_key, rootfs.as_ref()));
            settings.remote.as_ref().map_or_else(local, |remote| remote.confinement(local))
        };
        let wanted = name(settings.level)?;
        let fallback =
            if settings.may_fall_back { name(SandboxLevel::Landlock)? } else { Vec::new() };
        let objects = Arc::new(StoreObjects(store));
        Ok(Self {
            objects,
            settings,
            host_files,
            rootfs,
            log,
            wanted,
            fallback,
            started: OnceLock::new(),
        })
    }

    pub fn started(&self) -> Result<&StartedExecutor> {
        let started = self.started.get_or_init(|| {
            // What killed builds left behind takes up room, but does no other harm.
            _ = self.objects.0.sweep_scratch();
            self.start_best().map_err(|error| Diagnostic::from_error(&error))
        });
        started.as_ref().map_err(|error| error.clone().into())
    }

    /// Returns the weakest level at which a result has been made or found so far.
    pub fn level(&self) -> SandboxLevel {
        let started = self.started.get().and_then(|started| started.as_ref().ok());
        started.map_or(self.settings.level, |started| started.level)
    }

    pub fn rootfs(&self) -> Option<&Rootfs> {
        self.rootfs.as_ref()
    }

    fn start_best(&self) -> Result<StartedExecutor> {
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

    fn start(&self, level: SandboxLevel) -> Result<StartedExecutor> {
        let store = &self.objects.0;
        let rootfs = self.rootfs.as_ref().map(|it| it.unpack(store, &*self.log)).transpose()?;
        let settings = executor::ExecutorSettings {
            scratch: store.scratch_directory()?,
            rootfs: rootfs.as_ref().map(|unpacked| unpacked.path().to_owned()),
            ..self.settings.for_executor(level, store)
        };
        let host_files = self.host_files.clone();
        let executor = Executor::new(settings, self.objects.clone())
            .on_host_read(move |path| host_files.hash_ahead(path));
        Ok(StartedExecutor { level, executor, _rootfs: rootfs })
    }
}

impl ConfinementKey for LocalSandbox {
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
    /// Whether a result may be found by what its action read. Only a sandbox records that.
    pub fn keys_by_reads(&self) -> bool {
        self.key == KeyPolicy::Read && self.level != SandboxLevel::Off
    }

    fn accepted_marks(&self) -> Vec<HostQuery> {
        let origin = self.remote_cache.iter().map(RemoteCacheSettings::origin);
        origin.chain(self.keys_by_reads().then_some(HostQuery::MatchByReads)).collect()
    }

    fn for_executor(&self, level: SandboxLevel, store: &Store) -> executor::ExecutorSettings {
        executor::ExecutorSettings {
            level,
            launcher: self.launcher.clone(),
            scratch: store.path().to_owned(),
            masked: self.masked.iter().cloned().chain([store.path().to_owned()]).collect(),
            exposed: self.exposed.clone(),
            shims: self.shims.clone(),
            network: self.network,
            rootfs: self.rootfs.clone(),
            root: self.root.clone(),
            limits: self.limits,
        }
    }

    /// Encodes all that decides what an action sees, beside its own definition and the host's
    /// files. Without a sandbox nothing is promised, and as in justbuild the launcher is free to
    /// change.
    fn confinement(
        &self,
        level: SandboxLevel,
        view_key: &[u8],
        rootfs: Option<&Rootfs>,
    ) -> Vec<u8> {
        let name = match level {
            SandboxLevel::Strict => "strict",
            SandboxLevel::Landlock => "landlock",
            SandboxLevel::Off => return b"off".into(),
        };
        let key = KeyEncoder::untagged()
            .list([name.as_bytes(), view_key, &[self.network.into()]])
            .list(&self.launcher)
            // The tag sets apart the results whose facts say which of its files were read.
            .list(rootfs.iter().flat_map(|rootfs| [&rootfs.hash.0[..], b"reads"]));
        key.finish().into()
    }
}

/// Runs an interactive command in the sandbox that an action would have. Nothing that it does or
/// leaves is kept.
pub fn attach(
    store: &Arc<Store>,
    settings: RunnerSettings,
    log: Arc<dyn Log>,
    action: &ActionSpec<StagedContent>,
    wiring: AttachedStreams,
) -> Result<ActionExit> {
    let sandbox = LocalSandbox::new(store.clone(), settings, log)?;
    sandbox.started()?.executor.attach(action, wiring).map_err(|error| anyhow!("{error}"))
}

#[cfg(test)]
mod tests {
    use belljar_store::{Record, Table};

    use super::*;
    use crate::host_files::HostFacts;
    use crate::result_cache::ResultCache;

    /// Results that earlier releases made with `--sandbox=off` are hits only while these bytes stay.
    #[test]
    fn the_full_key_and_the_guard_of_an_unconfined_result_are_pinned() {
        let build_root = tempfile::tempdir().unwrap();
        let store = Arc::new(Store::open(build_root.path()).unwrap());
        let settings = RunnerSettings {
            level: SandboxLevel::Off,
            may_fall_back: false,
            ..RunnerSettings::default()
        };
        let sandbox =
            LocalSandbox::new(store.clone(), settings, Arc::new(belljar_report::Silent)).unwrap();
        let host_files = sandbox.host_files.clone();
        let cache =
            ResultCache::new(store.clone(), Arc::new(sandbox), host_files, UpwardLinks::Keep);
        let record = Record { objects: Vec::new(), data: vec![0xab] };
        cache.insert(Table::Actions, [(b"key", (record, HostFacts::none()))]).unwrap();

        let stored = store.lookup(Table::Actions, b"keyoff\x01").unwrap().unwrap();
        assert_eq!(
            hex::encode(stored.data),
            "47dc540c94ceb704a23875c11273e16bb0b8a87aed84de911f2133568115f25400ab"
        );
    }
}
