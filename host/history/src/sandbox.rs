//! Records the settings that an action ran under.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use belljar_build::host_files::{HostFiles, Sha256};
use belljar_build::{Rootfs, Runner, RunnerSettings};
use belljar_executor::{ActionLimits, SandboxLevel};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct SandboxRecord {
    level: SandboxLevel,
    pub is_remote: bool,
    launcher: Vec<String>,
    exposed: Vec<OsString>,
    masked: Vec<OsString>,
    network: bool,
    rootfs: Option<(OsString, Sha256)>,
    limits: ActionLimits,
    /// This is the part of the cache key that these settings make, unless the level is a fallback.
    pub(super) confinement: Option<Vec<u8>>,
    #[serde(deserialize_with = "crate::migration::added_later")]
    shims: Vec<(OsString, OsString)>,
    #[serde(deserialize_with = "crate::migration::added_later")]
    root: Option<OsString>,
}

impl SandboxRecord {
    pub fn of(runner: &Runner) -> Self {
        let settings = runner.settings();
        let absolute = |path: &PathBuf| std::path::absolute(path).unwrap_or(path.clone()).into();
        Self {
            level: runner.level(),
            is_remote: settings.remote.as_ref().is_some_and(|remote| remote.takes_all()),
            launcher: settings.launcher.clone(),
            exposed: settings.exposed.iter().map(absolute).collect(),
            masked: settings.masked.iter().map(absolute).collect(),
            network: settings.network,
            rootfs: settings.rootfs.as_ref().map(absolute).zip(runner.rootfs()),
            limits: settings.limits,
            root: settings.root.clone().map(Into::into),
            confinement: runner.cache().confinement().map(Vec::from),
            shims: settings.shims.iter().map(|(shim, real)| (shim.into(), real.into())).collect(),
        }
    }

    /// Returns the same settings for a runner, with one job and no timeout.
    pub fn settings(&self, host_files: &HostFiles) -> Result<RunnerSettings> {
        if let Some((archive, hash)) = &self.rootfs {
            let about = || format!("the action's root file system, {}", archive.display());
            let now = Rootfs::pin(Path::new(archive), host_files);
            let now = now.with_context(|| format!("cannot read {}", about()))?;
            ensure!(now.hash == *hash, "{}, has changed since", about());
        }
        Ok(RunnerSettings {
            level: self.level,
            may_fall_back: false,
            launcher: self.launcher.clone(),
            exposed: self.exposed.iter().map(Into::into).collect(),
            masked: self.masked.iter().map(Into::into).collect(),
            shims: self.shims.iter().map(|(shim, real)| (shim.into(), real.into())).collect(),
            network: self.network,
            rootfs: self.rootfs.as_ref().map(|(archive, _)| archive.into()),
            limits: self.limits,
            root: self.root.clone().map(Into::into),
            jobs: 1,
            ..RunnerSettings::default()
        })
    }

    /// Returns the options that have a say in what is cached, each with its value if it is given.
    pub(super) fn options(&self) -> Vec<(String, String)> {
        let exposed: Vec<_> = self.exposed.iter().map(|path| path.to_string_lossy()).collect();
        let options = [
            ("--sandbox", Some(self.level.name().into())),
            ("--local-launcher", Some(self.launcher.join(" "))),
            ("--expose", (!exposed.is_empty()).then(|| exposed.join(" "))),
            ("--allow-network", self.network.then(String::new)),
            ("--rootfs", self.rootfs.as_ref().map(|(_, hash)| format!("sha256:{hash}"))),
            ("--remote-execution-address", self.is_remote.then(String::new)),
        ];
        options.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect()
    }
}
