//! An action as the executor takes it, and the outcome that it returns.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::error::{ExecutorError, OutputError};
use crate::incomplete::{IncompleteRecord, RetryReason};
use crate::objects::StoredKind;
use crate::process_record::ProcessRecord;
use crate::settings::LimitedResource;
use crate::sys;
use crate::variation::{UnappliedVariation, Variations};
use crate::view::ViewAccess;

/// A command, together with everything that it may use.
///
/// Paths are normalised and relative to the action's root, which is the empty path.
#[derive(Clone)]
pub struct ActionSpec<'a, Id> {
    pub command: &'a [String],
    /// The working directory, which is created if the inputs lack it.
    pub cwd: &'a str,
    /// The command gets these variables and no others.
    pub environment: &'a [(String, String)],
    /// The stored directory that becomes the action's root.
    pub inputs: Id,
    /// Each of these must end up a file or a link. Their parents are created beforehand.
    pub output_files: &'a [String],
    /// Each of these must end up a directory or a link. They are created beforehand.
    pub output_directories: &'a [String],
    /// Whether an output file may be a directory instead, as in Remote Execution's `output_paths`.
    pub outputs_of_any_kind: bool,
    pub timeout: Option<Duration>,
    /// An audit sets these. They need [`SandboxLevel::Strict`](crate::SandboxLevel::Strict).
    pub variations: Option<Variations>,
    /// With this the action finds what it would in a developer's checkout: writable inputs of this
    /// date, in seconds since 1970, and the variables `HOME`, `USER` and `LOGNAME`.
    pub checkout_date: Option<i64>,
    /// With these the only output is a directory of the files that the action has written. They are
    /// glob patterns that choose among them, relative to `cwd`, and an empty list chooses all.
    pub products: Option<&'a [String]>,
    /// This gets each line as the action prints it. Both streams then count as the standard output.
    pub echo: Option<LineSink<'a>>,
}

pub type LineSink<'a> = &'a (dyn Fn(&[u8]) + Sync);

/// The home directory of an action in a checkout, in the action's root.
pub(crate) const HOME: &str = ".home";

/// How the command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ActionExit {
    Code(i32),
    Signal(i32),
    TimedOut,
    Exceeded(LimitedResource),
}

/// The results of an action. They are stored only after the last of its processes has died.
#[derive(Debug)]
pub struct ActionOutcome<Id> {
    pub exit: ActionExit,
    /// This is `None` if the action printed nothing to its standard output.
    pub stdout: Option<Id>,
    /// This is `None` if the action printed nothing to its standard error.
    pub stderr: Option<Id>,
    /// The output files come first, then the directories, each in the order of their declaration.
    /// They are collected even if the command failed.
    pub outputs: Vec<Result<(StoredKind, Id), OutputError>>,
    /// In a sandbox, a result without a footprint must not be cached.
    pub footprint: Result<Footprint, IncompleteRecord>,
    /// Why the action was killed and started afresh, for each time that it was.
    pub restarts: Vec<RetryReason>,
    /// This is empty if the command succeeded and left all its outputs.
    pub missed: MissedPaths,
    pub unapplied: Vec<UnappliedVariation>,
    /// Only an audited action that could be traced has this.
    pub processes: Option<ProcessRecord>,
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

    /// Adds what the executor itself learns of the inputs, in preparing directories and in taking
    /// outputs. A product is compared with the input at its path, but writing it has recorded that.
    pub(crate) fn add_own_accesses(&self, accesses: &mut InputAccesses) {
        for directory in self.needed_directories() {
            accesses.entry(directory.into()).or_insert(InputAccess::Type);
        }
        if self.products.is_none() {
            let outputs = self.output_files.iter().chain(self.output_directories);
            accesses.extend(outputs.map(|path| (path.into(), InputAccess::Whole)));
        }
    }

    /// The directories that the command is run in or writes its output files to.
    pub(crate) fn needed_directories(&self) -> impl Iterator<Item = &Path> {
        let outputs = self.output_files.iter().chain(self.output_directories);
        let parents = outputs.filter_map(|path| Path::new(path).parent());
        parents.chain([Path::new(self.cwd)]).chain(self.checkout_date.map(|_| Path::new(HOME)))
    }
}

/// Whether `name` is a single path component other than `.` and `..`.
pub(crate) fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

/// Everything on the host and among the inputs that a result depends on.
///
/// The host's paths are absolute, and mean the same on the host as to the action. None leads through a
/// link: each link and directory on the way to a file is an entry of its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footprint {
    /// When the action started, by the clock that dates files. A file that has changed since then
    /// has a ctime no earlier than this.
    pub started: SystemTime,
    /// The system and exposed paths that the action used, including those that do not exist.
    pub used: BTreeMap<OsString, PathUse>,
    /// The names that the dynamic loader may have looked up in its cache. The loader's own reading
    /// of [`LOADER_CACHE`](crate::LOADER_CACHE) is not in `used`, but any other program's is.
    pub libraries: BTreeSet<OsString>,
    /// The file that the loader found as its cache, if it looked.
    pub loader_cache: Option<FoundFile>,
    /// The other places where the action looked, apart from its own directory and `/proc`.
    pub unshown: BTreeMap<OsString, ViewAccess>,
    /// The targets of the links that it found in those places, if the sandbox may have made them up.
    pub unshown_links: BTreeMap<OsString, OsString>,
    /// Whether the action asked which processor it runs on, or told a compiler to.
    pub uses_processor: bool,
    pub inputs: InputAccesses,
}

/// The paths in an action's root that it used, relative to that root and without links. They
/// include those that did not exist, and those that it made itself.
pub type InputAccesses = BTreeMap<OsString, InputAccess>;

/// How much an action has learnt of a path in its root. Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum InputAccess {
    /// It learnt whether the path exists, its type and mode, and a link's target.
    Type,
    /// It learnt a file's size, or a directory's size and link count, which depend on its entries.
    Status,
    /// It learnt a file's content, or the names and types of a directory's entries.
    Content,
    /// It may have learnt anything at or below the path.
    Whole,
    /// It has also removed the input at the path. This is noted only in a build directory.
    Removed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathUse {
    pub access: PathAccess,
    pub found: FoundFile,
}

/// What the action found at a path. The host may have something else there by now, without any
/// time showing it: a directory above may have been swapped, or the sandbox may be the older.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FoundFile {
    Nothing,
    /// The action may not enter a directory on the way.
    Denied,
    Link(OsString),
    Inode {
        device: u64,
        number: u64,
    },
}

impl FoundFile {
    /// Identifies the file to which a path leads now, after all links.
    pub fn behind(path: impl AsRef<Path>) -> Self {
        let inode = |it: rustix::fs::Stat| Self::Inode { device: it.st_dev, number: it.st_ino };
        rustix::fs::stat(path.as_ref()).map_or(Self::Nothing, inode)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum PathAccess {
    /// The action learnt whether the path exists, and its type, mode, size or link target.
    Looked,
    /// The action also read or ran the file, listed the directory, or reached the socket.
    Read,
}

/// The last few paths that a failed action looked for and did not find, in the order of its calls.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MissedPaths {
    /// Absolute paths that the sandbox hides, whether or not the host has them.
    pub hidden: Vec<OsString>,
    /// Paths that the inputs lack, relative to the action's root.
    pub inputs: Vec<OsString>,
    /// The last program in the action's root that could not be run, relative to that root.
    pub unstartable: Option<(OsString, UnstartableInput)>,
}

/// Why a file in an action's root cannot be run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum UnstartableInput {
    NotExecutable,
    /// The file names this interpreter or dynamic loader, which the action cannot find.
    MissingInterpreter(OsString),
    /// The script's first line ends in a carriage return, which becomes part of a name.
    CarriageReturn,
}

/// The standard input, output and error of an interactive command.
///
/// Invariant: only this type creates them, so none of the caller's descriptors can enter a sandbox.
/// Given the user's own terminal, a command could type into it or go on reading from it.
pub struct AttachedStreams([OwnedFd; 3]);

impl AttachedStreams {
    /// Creates a pseudo-terminal, and also returns its master side.
    pub fn terminal() -> io::Result<(Self, File)> {
        let (ours, theirs) = sys::new_terminal()?;
        Ok((Self([theirs.try_clone()?, theirs.try_clone()?, theirs]), ours))
    }

    /// Creates three pipes, and also returns the caller's ends.
    pub fn pipes() -> io::Result<(Self, PipeWriter, [PipeReader; 2])> {
        let (stdin, input) = io::pipe()?;
        let ((output, stdout), (errors, stderr)) = (io::pipe()?, io::pipe()?);
        Ok((Self([stdin.into(), stdout.into(), stderr.into()]), input, [output, errors]))
    }

    pub(crate) fn ends(&self) -> [BorrowedFd<'_>; 3] {
        self.0.each_ref().map(AsFd::as_fd)
    }
}
