//! Errors in running an action and in collecting its outputs.
//!
//! Each message includes its cause, so no error has a `source`.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use belljar_base::fs::MAX_TREE_DEPTH;
use serde::{Deserialize, Serialize};

/// Why an action has no outcome. A command that fails is not an error.
#[derive(Debug, thiserror::Error)]
pub enum ExecutorError {
    #[error("the sandbox is not available: {cause}; {remedy}")]
    Unavailable { cause: String, remedy: String },
    #[error("the action was cancelled")]
    Cancelled,
    #[error("the command is empty")]
    EmptyCommand,
    #[error("{place} contains a NUL character")]
    Nul { place: String },
    #[error("{path:?} is not a normalised path inside the action's directory")]
    InvalidPath { path: PathBuf },
    #[error(
        "the input `{}` is not a directory, but an output or the working directory needs one there",
        shown(.path)
    )]
    InputInTheWay { path: PathBuf },
    #[error(
        "an argument or environment variable is {length} bytes long, \
         and the kernel's limit is {limit}; pass it in a file"
    )]
    ArgumentTooLong { length: usize, limit: usize },
    #[error(
        "the command and its environment take {length} bytes, \
         and the kernel's limit is {limit}; pass arguments in a file"
    )]
    CommandTooLong { length: usize, limit: usize },
    #[error("cannot start `{program}`: {cause}")]
    CannotStart { program: String, cause: io::Error },
    /// The cause may come from the [`ObjectStore`](crate::ObjectStore).
    #[error("cannot stage the input `{}`: {cause}", shown(.path))]
    Staging { path: PathBuf, cause: io::Error },
    #[error("cannot {step} `{}`: {cause}", shown(.path))]
    Io { step: String, path: PathBuf, cause: io::Error },
}

/// Why a worker cannot enter its sandbox, and what the user can do about that.
#[derive(Debug, Serialize, Deserialize)]
pub struct SandboxUnavailable {
    pub cause: String,
    pub remedy: String,
}

impl From<SandboxUnavailable> for ExecutorError {
    fn from(SandboxUnavailable { cause, remedy }: SandboxUnavailable) -> Self {
        Self::Unavailable { cause, remedy }
    }
}

/// What is wrong with an output. Paths are relative to the action's root.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OutputError {
    #[error("it was not created")]
    Missing,
    #[error("`{}` is a directory, but was declared as a file", shown(.path))]
    NotAFile { path: PathBuf },
    #[error("`{}` is a file, but was declared as a directory", shown(.path))]
    NotADirectory { path: PathBuf },
    #[error("it lies behind the symlink `{}`, which is not followed", shown(.path))]
    BehindLink { path: PathBuf },
    #[error("`{}` is not a file, directory or symlink", shown(.path))]
    Special { path: PathBuf },
    #[error("`{}` is more than {} directories deep", shown(.path), MAX_TREE_DEPTH)]
    TooDeep { path: PathBuf },
    #[error("the pattern `{pattern}` matches none of the files that it wrote, {}", listed(.written))]
    Unmatched { pattern: String, written: Vec<PathBuf> },
    #[error("it wrote `{}` both in its directory and above, and only one can have that name", shown(.path))]
    Ambiguous { path: PathBuf },
}

/// Lists the first paths, as the end of a sentence.
fn listed(paths: &[PathBuf]) -> String {
    const SHOWN: usize = 20;
    if paths.is_empty() {
        return "since it wrote none".into();
    }
    let mut text = String::from("which are");
    text.extend(paths.iter().take(SHOWN).map(|path| format!("\n  {}", path.display())));
    text.extend((paths.len() > SHOWN).then(|| format!("\n  and {} more", paths.len() - SHOWN)));
    text
}

fn shown(path: &Path) -> std::path::Display<'_> {
    let is_root = path.as_os_str().is_empty();
    if is_root { Path::new(".") } else { path }.display()
}

/// Adds the step and the path to the error of a failed operation in the executor's process.
pub(crate) trait PathContext<T> {
    fn during(self, step: &str, path: impl AsRef<Path>) -> Result<T, ExecutorError>;
    fn staging(self, path: impl AsRef<Path>) -> Result<T, ExecutorError>;
}

impl<T, E: Into<io::Error>> PathContext<T> for Result<T, E> {
    fn during(self, step: &str, path: impl AsRef<Path>) -> Result<T, ExecutorError> {
        self.map_err(|cause| ExecutorError::Io {
            step: step.into(),
            path: path.as_ref().into(),
            cause: cause.into(),
        })
    }

    fn staging(self, path: impl AsRef<Path>) -> Result<T, ExecutorError> {
        self.map_err(|cause| ExecutorError::Staging {
            path: path.as_ref().into(),
            cause: cause.into(),
        })
    }
}

/// Adds the step to the error of a failed operation in a worker.
pub(crate) trait StepContext<T> {
    fn context(self, step: impl fmt::Display) -> io::Result<T>;
}

impl<T, E: Into<io::Error>> StepContext<T> for Result<T, E> {
    fn context(self, step: impl fmt::Display) -> io::Result<T> {
        self.map_err(|error| {
            let error = error.into();
            io::Error::new(error.kind(), format!("cannot {step}: {error}"))
        })
    }
}
