//! Isolates actions from the machine. This code runs in the worker, and uses namespaces (`strict`)
//! or, where those are denied, `landlock`.

mod fence;
mod filter;
mod identity;
mod layout;
mod made_up;
mod network;
mod rootfs;
mod steps;
mod strict;
mod temporary;

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::Mode;
use rustix::process::{self, Resource, Rlimit};

use crate::error::Context;
use crate::protocol::{Confinement, Request, Setup, Unavailable, names};
use crate::view::View;
use crate::watch::{Region, Territory};
use crate::{SandboxLevel, UnappliedVariation};
use fence::Fence;
use strict::Strict;

pub enum Sandbox {
    Strict(Strict),
    Fence(Fence),
}

/// The paths by which a worker finds things after it has entered its sandbox.
pub struct Places {
    /// The worker's directory.
    pub own: PathBuf,
    /// The action's root, as the action sees it.
    pub root: PathBuf,
    /// A `/proc` that hides nothing of the action's processes.
    pub proc: PathBuf,
    /// The mount points of the action's own in-memory file systems.
    pub temporary: &'static [&'static str],
}

impl Places {
    /// The paths for a worker that shares the host's mounts.
    pub fn on_host(directory: &Path) -> Self {
        let root = directory.join(names::INPUTS);
        Self { own: directory.into(), root, proc: "/proc".into(), temporary: &[] }
    }
}

impl Sandbox {
    /// Confines a worker, which must not have started a thread. This may return in a child process,
    /// in which case the parent waits for the child and exits.
    pub fn enter(
        setup: &Setup,
        confinement: &Confinement,
        view: &View,
    ) -> Result<(Self, Places), Unavailable> {
        if setup.level == SandboxLevel::Strict {
            let strict = Strict::enter(setup, confinement, view)?;
            let places = strict.places();
            return Ok((Self::Strict(strict), places));
        }
        let places = Places::on_host(Path::new(&setup.directory));
        Ok((Self::Fence(Fence::new(&places, confinement, view)?), places))
    }

    /// Builds the classifier for the paths that an action in this sandbox can name.
    pub fn territory(&self, places: &Places, view: &View) -> Territory {
        let mut territory = match self {
            Self::Strict(_) => Territory::new(Region::MadeUp, view),
            Self::Fence(_) => Territory::new(Region::Denied, view),
        };
        territory.assign(&places.root, Region::Inputs);
        for path in ["/proc", "/dev"] {
            territory.assign(Path::new(path), Region::Own);
        }
        for path in places.temporary {
            territory.assign(Path::new(path), Region::Temporary);
        }
        if let Self::Fence(_) = self {
            territory.assign(&places.own, Region::Own);
        }
        territory
    }

    /// Prepares the sandbox for one action, whose inputs are staged and which prints to `streams`.
    /// Returns the lower layers of the overlay, which are none for copies, or why it must be
    /// retried.
    pub fn begin(
        &mut self,
        request: &Request,
        streams: &[File; 2],
    ) -> io::Result<Option<Vec<PathBuf>>> {
        match self {
            Self::Strict(strict) => strict.begin(request),
            Self::Fence(fence) => fence.begin(streams).map(|()| Some(Vec::new())),
        }
    }

    /// Applies to a command those restrictions that the worker cannot take on itself.
    pub fn confine(&self, command: &mut Command) -> io::Result<()> {
        match self {
            Self::Strict(_) => Ok(()),
            Self::Fence(fence) => fence.confine(command),
        }
    }

    /// Cleans up after an action whose processes are all dead.
    pub fn end(&mut self) -> io::Result<()> {
        match self {
            Self::Strict(strict) => strict.end(),
            Self::Fence(fence) => fence.end(),
        }
    }

    pub fn unapplied(&self) -> &[UnappliedVariation] {
        match self {
            Self::Strict(strict) => &strict.unapplied,
            Self::Fence(_) => &[],
        }
    }
}

/// Sets the umask and the core limit, which actions inherit from the worker in either sandbox.
fn set_defaults(umask: u32) -> io::Result<()> {
    process::umask(Mode::from_raw_mode(umask));
    let no_core = Rlimit { current: Some(0), ..process::getrlimit(Resource::Core) };
    process::setrlimit(Resource::Core, no_core).context("turn off core dumps")
}
