//! The settings that apply to all actions of a build.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::ExecutorError;
use crate::view::{HostView, ViewSettings};

/// How strongly actions are isolated from the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum SandboxLevel {
    /// The action has namespaces, its own root, seccomp and no capabilities. This needs Linux 5.12.
    Strict,
    /// Landlock and seccomp confine the action. This needs no namespaces, but Linux 5.19.
    Landlock,
    /// The action sees the host, but its inputs are copies and none of its processes outlives it.
    Off,
}

impl SandboxLevel {
    /// Returns the value of `--sandbox` that asks for this level.
    pub fn name(self) -> &'static str {
        match self {
            Self::Strict => "strict",
            Self::Landlock => "landlock",
            Self::Off => "off",
        }
    }
}

#[derive(Clone, Debug)]
pub struct ExecutorSettings {
    pub level: SandboxLevel,
    /// These words, usually `["env", "--"]`, are put before each command. The first word of the
    /// result is looked up in the directories of our `PATH` that the action can see.
    pub launcher: Vec<String>,
    /// An existing directory, private to this build, on the store's file system.
    pub scratch: PathBuf,
    /// These paths (the workspace, file roots and store) are hidden wherever a mount contains
    /// them, unless they are shown by name.
    pub masked: Vec<PathBuf>,
    /// Host paths that a confined action may read.
    pub exposed: Vec<PathBuf>,
    /// A strict action finds, in place of each first path, a link to the second.
    pub shims: Vec<(PathBuf, PathBuf)>,
    /// Whether a confined action has the host's network.
    pub network: bool,
    /// An unpacked root file system, which a strict action sees in place of the host's.
    pub rootfs: Option<PathBuf>,
    /// A strict action has its root at this canonical path, which covers what the host has there.
    /// Its inputs are then writable, as in a build directory.
    pub root: Option<PathBuf>,
    pub limits: ActionLimits,
}

impl ExecutorSettings {
    /// Works out what actions would be shown of the host now. Without a sandbox there is no view.
    pub fn view(&self) -> Result<Option<HostView>, ExecutorError> {
        Ok(self.confinement().as_ref().map(HostView::new).transpose()?)
    }

    pub(crate) fn confinement(&self) -> Option<ViewSettings> {
        (self.level != SandboxLevel::Off).then(|| ViewSettings {
            masked: self.masked.iter().map(Into::into).collect(),
            exposed: self.exposed.iter().map(Into::into).collect(),
            shims: self.shims.iter().map(|(shim, real)| (shim.into(), real.into())).collect(),
            network: self.network,
            rootfs: self.rootfs.clone().map(Into::into),
            root: self.root.clone().map(Into::into),
        })
    }
}

/// How much one action may take before it is ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ActionLimits {
    /// The memory of all the action's processes together, plus its files in `/tmp` and `/dev/shm`.
    pub memory_bytes: Option<u64>,
    /// The number of processes and threads that may exist at one time.
    pub processes: u32,
    /// The size of the standard output and the standard error together.
    pub output_bytes: u64,
}

impl Default for ActionLimits {
    fn default() -> Self {
        Self { memory_bytes: None, processes: 4096, output_bytes: 4 << 30 }
    }
}

/// Which of the [`ActionLimits`] an action exceeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LimitedResource {
    Memory,
    Processes,
    Output,
}
