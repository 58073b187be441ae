//! What to run, and what came of it.

use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    ExecutorError, Footprint, LimitedResource, MissedPaths, OutputError, StoredKind,
    UnappliedVariation, Variations,
};

/// A command with all that it may use.
///
/// Paths are normalised and relative to the action's root, which is the empty path.
#[derive(Clone, Debug)]
pub struct ActionSpec<'a, Id> {
    pub command: &'a [String],
    /// Created if the inputs lack it.
    pub cwd: &'a str,
    /// The whole environment.
    pub environment: &'a [(String, String)],
    /// The root directory.
    pub inputs: Id,
    /// Each must end up a file or a link. Their parents are created beforehand.
    pub output_files: &'a [String],
    /// Each must end up a directory or a link. They are created beforehand.
    pub output_directories: &'a [String],
    /// Lets an output file be a directory instead, as Remote Execution's `output_paths` may.
    pub outputs_of_any_kind: bool,
    pub timeout: Option<Duration>,
    /// Set for an audit, which only [`SandboxLevel::Strict`](crate::SandboxLevel::Strict) allows.
    pub variations: Option<Variations>,
}

/// How the command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ActionExit {
    Code(i32),
    Signal(i32),
    TimedOut,
    Exceeded(LimitedResource),
}

/// What an action left, stored after the last of its processes had died.
#[derive(Debug)]
pub struct ActionOutcome<Id> {
    pub exit: ActionExit,
    /// `None` if it is empty.
    pub stdout: Option<Id>,
    /// `None` if it is empty.
    pub stderr: Option<Id>,
    /// Files, then directories, in the action's order, however the command ended.
    pub outputs: Vec<Result<(StoredKind, Id), OutputError>>,
    /// `None` if it is not known in full, and then the result must not be cached: the action
    /// had the network, or could not be watched. Also `None` at [`SandboxLevel::Off`](crate::SandboxLevel::Off).
    pub footprint: Option<Footprint>,
    /// Empty if the command succeeded and left all its outputs.
    pub missed: MissedPaths,
    pub unapplied: Vec<UnappliedVariation>,
    /// Under variations, whether it listed a directory in which the order could matter.
    pub reordered: bool,
}

impl<Id> ActionSpec<'_, Id> {
    /// Refuses paths that could leave the root, and text that the kernel would cut short.
    pub(crate) fn check(&self) -> Result<(), ExecutorError> {
        let outputs = self.output_files.iter().chain(self.output_directories);
        for path in outputs.map(String::as_str).chain([self.cwd]) {
            if !path.is_empty() && !path.split('/').all(|name| is_name(name.as_bytes())) {
                return Err(ExecutorError::InvalidPath { path: path.into() });
            }
        }
        if let Some(index) = self.command.iter().position(|word| word.contains('\0')) {
            let place = format!("argument {index} of the command");
            return Err(ExecutorError::Nul { place });
        }
        for (name, value) in self.environment {
            if name.contains('\0') || value.contains('\0') {
                let place = format!("the environment variable {name:?}");
                return Err(ExecutorError::Nul { place });
            }
        }
        Ok(())
    }

    /// The directories that the command is run in or writes its output files to.
    pub(crate) fn needed_directories(&self) -> impl Iterator<Item = &Path> {
        let outputs = self.output_files.iter().chain(self.output_directories);
        let parents = outputs.filter_map(|path| Path::new(path).parent());
        parents.chain([Path::new(self.cwd)])
    }
}

/// Whether this names an entry of a directory, and nothing further away.
pub(crate) fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}
