//! What holds for all actions of a build.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::protocol::Confinement;
use crate::view::View;
use crate::{ActionLimits, ExecutorError};

/// How far actions are kept from the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum SandboxLevel {
    /// Namespaces, a root of its own, seccomp and no capabilities. Needs Linux 5.12.
    Strict,
    /// Landlock and seccomp, on copied inputs. Needs no namespaces, but Linux 6.2.
    Landlock,
    /// The action sees the host, but its inputs are copies and none of its processes outlives it.
    Off,
}

#[derive(Clone, Debug)]
pub struct ExecutorSettings {
    pub level: SandboxLevel,
    /// Prepended to each command; usually `["env", "--"]`. The first word of the result is
    /// looked up on our `PATH`, as far as the action can see it.
    pub launcher: Vec<String>,
    /// An existing directory, private to this build, on the store's file system.
    pub scratch: PathBuf,
    /// The workspace, file roots and store: hidden wherever a mount contains them.
    pub masked: Vec<PathBuf>,
    /// Host paths that a confined action may read.
    pub exposed: Vec<PathBuf>,
    /// Whether a confined action has the host's network.
    pub network: bool,
    /// An unpacked root file system, which a strict action sees in place of the host's.
    pub rootfs: Option<PathBuf>,
    pub limits: ActionLimits,
}

impl ExecutorSettings {
    /// Says what is exposed, what of that is masked, and which program the launcher is, with
    /// links resolved. A [`Footprint`](crate::Footprint) speaks only for builds with the same view.
    pub fn view_key(&self) -> Result<Vec<u8>, ExecutorError> {
        let view = self.confinement().as_ref().map(View::new).transpose()?;
        let launcher = self.launcher.first().map(String::as_str);
        Ok(view.map(|view| view.key(launcher)).unwrap_or_default())
    }

    pub(crate) fn confinement(&self) -> Option<Confinement> {
        (self.level != SandboxLevel::Off).then(|| Confinement {
            masked: self.masked.iter().map(Into::into).collect(),
            exposed: self.exposed.iter().map(Into::into).collect(),
            network: self.network,
            rootfs: self.rootfs.clone().map(Into::into),
        })
    }
}
