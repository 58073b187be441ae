//! Isolates actions from the machine. This code runs in the worker, and uses namespaces (`strict`)
//! or, where those are denied, `landlock`.

mod filter;
mod identity;
mod landlock;
mod layout;
mod locale;
mod reusable;
mod steps;
mod strict;
mod synthetic;

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use self::landlock::LandlockSandbox;
pub use self::layout::WorkerPaths;
use self::strict::StrictSandbox;
use crate::error::SandboxUnavailable;
use crate::incomplete::RetryReason;
use crate::protocol::{WorkerRequest, WorkerSetup};
use crate::settings::SandboxLevel;
use crate::variation::UnappliedVariation;
use crate::view::{HostView, ViewSettings};
use crate::watch::{PathClass, PathClassifier};

pub enum WorkerSandbox {
    Strict(StrictSandbox),
    Landlock(LandlockSandbox),
}

impl WorkerSandbox {
    /// Confines a worker, which must not have started a thread. This may return in a child process,
    /// in which case the parent waits for the child and exits.
    pub fn enter(
        setup: &WorkerSetup,
        confinement: &ViewSettings,
        view: &HostView,
    ) -> Result<(Self, WorkerPaths), SandboxUnavailable> {
        if setup.level == SandboxLevel::Strict {
            let strict = StrictSandbox::enter(setup, confinement, view)?;
            let paths = strict.paths();
            return Ok((Self::Strict(strict), paths));
        }
        let paths = WorkerPaths::on_host(Path::new(&setup.directory));
        Ok((Self::Landlock(LandlockSandbox::new(&paths, confinement, view)?), paths))
    }

    /// Builds the classifier for the paths that an action in this sandbox can name.
    pub fn classifier(&self, paths: &WorkerPaths, view: &HostView) -> PathClassifier {
        let mut classifier = match self {
            Self::Strict(_) => PathClassifier::new(PathClass::Synthetic, view),
            Self::Landlock(_) => PathClassifier::new(PathClass::Denied, view),
        };
        classifier.assign(&paths.root, PathClass::Inputs);
        for path in ["/proc", "/dev/pts"].into_iter().chain(landlock::DEVICES) {
            classifier.assign(Path::new(path), PathClass::Own);
        }
        for path in paths.temporary {
            classifier.assign(Path::new(path), PathClass::Temporary);
        }
        if let Self::Landlock(_) = self {
            classifier.assign(&paths.own, PathClass::Own);
        }
        classifier
    }

    /// Prepares the sandbox for one action, whose inputs are staged.
    /// Returns the lower layers of its overlay, if it has one, or why it must be retried.
    pub fn begin(
        &mut self,
        request: &WorkerRequest,
    ) -> io::Result<Result<Vec<PathBuf>, RetryReason>> {
        match self {
            Self::Strict(strict) => strict.begin(request),
            Self::Landlock(landlock) => landlock.begin().map(|()| Ok(Vec::new())),
        }
    }

    /// Applies to a command those restrictions that the worker cannot take on itself.
    pub fn confine(&self, command: &mut Command) -> io::Result<()> {
        match self {
            Self::Strict(strict) => {
                strict.provide_tmpdir(command);
                strict.vary_environment(command);
                Ok(())
            }
            Self::Landlock(landlock) => landlock.confine(command),
        }
    }

    /// Cleans up after an action whose processes are all dead.
    pub fn end(&mut self) -> io::Result<()> {
        match self {
            Self::Strict(strict) => strict.end(),
            Self::Landlock(landlock) => landlock.end(),
        }
    }

    pub fn unapplied(&self) -> &[UnappliedVariation] {
        match self {
            Self::Strict(strict) => &strict.unapplied,
            Self::Landlock(_) => &[],
        }
    }
}

/// The directory that the command's `TMPDIR` names, if it sets that variable.
fn tmpdir_of(command: &Command) -> Option<&Path> {
    variable_of(command, "TMPDIR").map(Path::new)
}

fn variable_of<'a>(command: &'a Command, variable: &str) -> Option<&'a OsStr> {
    command.get_envs().find(|(name, _)| *name == variable)?.1
}
