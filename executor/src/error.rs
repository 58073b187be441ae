//! Errors in running an action and in collecting its outputs.
//!
//! Each message includes its cause, so no error has a `source`.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::collect::MAX_OUTPUT_DEPTH;
use crate::protocol::Unavailable;

/// Why there is no outcome. A command that fails is not an error.
#[derive(Debug)]
pub enum ExecutorError {
    /// The level cannot be had on this machine, or with these settings.
    Unavailable { cause: String, remedy: String },
    /// [`Executor::cancel`](crate::Executor::cancel) was called.
    Cancelled,
    /// Neither the launcher nor the command has a word in it.
    EmptyCommand,
    /// The command or its environment has a NUL character.
    Nul { place: String },
    /// The working directory or an output is not a normalised relative path.
    InvalidPath { path: PathBuf },
    /// An input file or link is where the working directory or an output needs a directory.
    InputInTheWay { path: PathBuf },
    /// One argument or environment variable is longer than the kernel takes. In bytes.
    ArgumentTooLong { length: usize, limit: usize },
    /// The arguments and the environment together are longer than the kernel takes. In bytes.
    CommandTooLong { length: usize, limit: usize },
    /// The first word of the launcher, or without one of the command, cannot be run.
    CannotStart { program: String, cause: io::Error },
    /// An input could not be put in its place. The cause may come from [`ObjectStore`](crate::ObjectStore).
    Staging { path: PathBuf, cause: io::Error },
    /// Any other step failed.
    Io { step: String, path: PathBuf, cause: io::Error },
}

impl fmt::Display for ExecutorError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unavailable { cause, remedy } => {
                write!(f, "the sandbox is not available: {cause}; {remedy}")
            }
            Self::Cancelled => write!(f, "the action was cancelled"),
            Self::EmptyCommand => write!(f, "the command is empty"),
            Self::Nul { place } => write!(f, "{place} contains a NUL character"),
            Self::InvalidPath { path } => {
                write!(f, "{path:?} is not a normalised path inside the action's directory")
            }
            Self::InputInTheWay { path } => write!(
                f,
                "the input `{}` is not a directory, but an output or the working directory needs one there",
                shown(path)
            ),
            Self::ArgumentTooLong { length, limit } => write!(
                f,
                "an argument or environment variable is {length} bytes long, and the kernel's limit is {limit}; pass it in a file"
            ),
            Self::CommandTooLong { length, limit } => write!(
                f,
                "the command and its environment take {length} bytes, and the kernel's limit is {limit}; pass arguments in a file"
            ),
            Self::CannotStart { program, cause } => write!(f, "cannot start `{program}`: {cause}"),
            Self::Staging { path, cause } => {
                write!(f, "cannot stage the input `{}`: {cause}", shown(path))
            }
            Self::Io { step, path, cause } => write!(f, "cannot {step} `{}`: {cause}", shown(path)),
        }
    }
}

impl std::error::Error for ExecutorError {}

impl From<Unavailable> for ExecutorError {
    fn from(Unavailable { cause, remedy }: Unavailable) -> Self {
        Self::Unavailable { cause, remedy }
    }
}

/// What is wrong with an output. Paths are relative to the action's root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OutputError {
    /// The action did not create it.
    Missing,
    /// A directory is where a file was declared.
    NotAFile { path: PathBuf },
    /// A file is where a directory was declared.
    NotADirectory { path: PathBuf },
    /// A link is absolute, or leads above the directory that holds it.
    UpwardLink { path: PathBuf, target: PathBuf },
    /// A parent of the output was replaced with this link.
    BehindLink { path: PathBuf },
    /// A pipe, socket or device.
    Special { path: PathBuf },
    /// This output has too many levels.
    TooDeep { path: PathBuf },
}

impl fmt::Display for OutputError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing => write!(f, "it was not created"),
            Self::NotAFile { path } => {
                write!(f, "`{}` is a directory, but was declared as a file", shown(path))
            }
            Self::NotADirectory { path } => {
                write!(f, "`{}` is a file, but was declared as a directory", shown(path))
            }
            Self::UpwardLink { path, target } => write!(
                f,
                "`{}` is a symlink to `{}`, which {}",
                shown(path),
                target.display(),
                if target.is_absolute() { "is absolute" } else { "leads upwards" }
            ),
            Self::BehindLink { path } => {
                write!(f, "it lies behind the symlink `{}`, which is not followed", shown(path))
            }
            Self::Special { path } => {
                write!(f, "`{}` is not a file, directory or symlink", shown(path))
            }
            Self::TooDeep { path } => {
                write!(f, "`{}` is more than {MAX_OUTPUT_DEPTH} directories deep", shown(path))
            }
        }
    }
}

impl std::error::Error for OutputError {}

fn shown(path: &Path) -> std::path::Display<'_> {
    let is_root = path.as_os_str().is_empty();
    if is_root { Path::new(".") } else { path }.display()
}

/// Adds the step and the path to the error of a failed operation in the executor's process.
pub(crate) trait During<T> {
    fn during(self, step: &str, path: impl AsRef<Path>) -> Result<T, ExecutorError>;
    fn staging(self, path: impl AsRef<Path>) -> Result<T, ExecutorError>;
}

impl<T, E: Into<io::Error>> During<T> for Result<T, E> {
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
pub(crate) trait Context<T> {
    fn context(self, step: impl fmt::Display) -> io::Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, step: impl fmt::Display) -> io::Result<T> {
        self.map_err(|error| {
            let error = error.into();
            io::Error::new(error.kind(), format!("cannot {step}: {error}"))
        })
    }
}
