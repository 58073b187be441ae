//! Turns the calls of one action into its footprint.

use std::collections::{BTreeSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use libc::{AT_FDCWD, seccomp_data};
use rustix::fs::{self, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use rustix::process::Pid;
use rustix::time::ClockId;

use super::caller::{self, HeldThread, ProcFs};
use super::calls::{self, HeldCall, PathArgument};
use super::interpreter::interpreter_of;
use super::paths::{PathClass, PathClassifier, PathResolver, PathTarget, ResolvedPath};
use crate::action::{Footprint, MissedPaths};
use crate::bpf::ABIS;
use crate::protocol::{Observations, RetryReason};
use crate::sys::trace;
use crate::view::LOADER_CACHE;

/// This many hidden paths are remembered, and as many missing inputs.
const MAX_MISSES: usize = 200;
/// The kernel follows a shorter chain of interpreters than this.
const MAX_INTERPRETERS: usize = 8;

pub struct FootprintRecorder {
    proc: ProcFs,
    paths: PathResolver,
    /// The lower layers of the overlay that holds the inputs.
    layers: Vec<PathBuf>,
    started: SystemTime,
    /// The names of all opened files that might be shared libraries.
    libraries: BTreeSet<OsString>,
    uses_loader_cache: bool,
    hidden: VecDeque<OsString>,
    missing_inputs: VecDeque<OsString>,
    /// Whether every call was understood.
    is_complete: bool,
    pub retry_reason: Option<RetryReason>,
}

impl FootprintRecorder {
    pub fn new(proc: ProcFs, classifier: Arc<PathClassifier>, layers: Vec<PathBuf>) -> Self {
        let now = rustix::time::clock_gettime(ClockId::RealtimeCoarse);
        Self {
            proc,
            paths: PathResolver::new(classifier),
            layers,
            started: SystemTime::UNIX_EPOCH + Duration::try_from(now).unwrap_or_default(),
            libraries: BTreeSet::new(),
            uses_loader_cache: false,
            hidden: VecDeque::new(),
            missing_inputs: VecDeque::new(),
            is_complete: true,
            retry_reason: None,
        }
    }

    /// Records a call that is being held.
    pub fn observe(&mut self, thread: Pid, data: &seccomp_data) {
        let Some(call) = calls::decode(data) else { return };
        let proc = self.proc.clone();
        let caller = HeldThread { thread, proc: &proc };
        let recorded = match call {
            HeldCall::Look(name) => self.resolve_argument(caller, name).map(drop),
            HeldCall::Open(name) => self.open(caller, name, data),
            HeldCall::OpenHow(name, how) => {
                check_root(thread, how).and_then(|()| self.open(caller, name, data))
            }
            HeldCall::Run(name) => self.run(caller, name),
            HeldCall::Move(name, other) => {
                [name].into_iter().chain(other).try_for_each(|name| self.rename(caller, name))
            }
            HeldCall::Watch => {
                self.retry_reason = Some(RetryReason::WatchesItself);
                Ok(())
            }
        };
        if recorded.is_err_and(|error| !call_fails_anyway(&error)) {
            self.is_complete = false;
            if matches!(call, HeldCall::Move(..)) && !self.layers.is_empty() {
                self.retry_reason = Some(RetryReason::RenamesInput);
            }
        }
    }

    pub fn finish(self) -> Result<Observations, RetryReason> {
        let libraries = if self.uses_loader_cache { self.libraries } else { BTreeSet::new() };
        let footprint = Footprint { started: self.started, used: self.paths.used(), libraries };
        let missed = MissedPaths { hidden: self.hidden.into(), inputs: self.missing_inputs.into() };
        let observed = Observations {
            footprint: self.is_complete.then_some(footprint),
            missed,
            ..Observations::default()
        };
        self.retry_reason.map_or(Ok(observed), Err)
    }

    /// Resolves a path argument. An empty one means a descriptor, which was recorded when opened.
    fn resolve_argument(
        &mut self,
        caller: HeldThread,
        name: PathArgument,
    ) -> io::Result<Option<ResolvedPath>> {
        match &caller.read_string(name.address)?[..] {
            [] => Ok(None),
            path => self.follow(caller, name.start, path),
        }
    }

    fn follow(
        &mut self,
        caller: HeldThread,
        start: i32,
        path: &[u8],
    ) -> io::Result<Option<ResolvedPath>> {
        let from = if path.starts_with(b"/") { Ok(Vec::new()) } else { caller.path_of(start) };
        let end = match from.and_then(|from| self.paths.follow(&from, path, caller.thread)) {
            Err(error) if error.raw_os_error() == Some(libc::ENAMETOOLONG) => {
                return check_stays_on_mount(caller, start, path).map(|()| None);
            }
            end => end?,
        };
        if let Some(end) = end.as_ref().filter(|end| end.node == PathTarget::Missing) {
            self.miss(end);
        }
        Ok(end)
    }

    fn open(
        &mut self,
        caller: HeldThread,
        name: PathArgument,
        data: &seccomp_data,
    ) -> io::Result<()> {
        let path = caller.read_string(name.address)?;
        if path == LOADER_CACHE.as_bytes() {
            let word = ABIS.iter().find(|abi| abi.arch == data.arch).map_or(8, |abi| abi.word);
            if caller.is_in_loader(data.instruction_pointer, word)? {
                self.uses_loader_cache = self.paths.classifier.locate(&path).0 == PathClass::Host;
                return Ok(());
            }
        }
        let last = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        if last.windows(3).any(|part| part == b".so") {
            self.libraries.insert(OsStr::from_bytes(last).into());
        }
        let end = self.follow(caller, name.start, &path)?;
        if let Some(end) = end {
            self.read(&end);
        }
        Ok(())
    }

    fn run(&mut self, caller: HeldThread, name: PathArgument) -> io::Result<()> {
        let mut program = self.follow(caller, name.start, &caller.read_string(name.address)?)?;
        for _ in 0..MAX_INTERPRETERS {
            let Some(end) = program.take().filter(|end| end.node == PathTarget::File) else {
                break;
            };
            self.read(&end);
            if end.class != PathClass::Denied
                && let Some(interpreter) = interpreter_of(&end.path)?
            {
                program = self.follow(caller, AT_FDCWD, &interpreter)?;
            }
        }
        Ok(())
    }

    fn rename(&mut self, caller: HeldThread, name: PathArgument) -> io::Result<()> {
        if let Some(ResolvedPath { path, node: PathTarget::Directory, class: PathClass::Inputs }) =
            self.resolve_argument(caller, name)?
        {
            let inner = OsStr::from_bytes(self.paths.classifier.locate(&path).1);
            let lacks = |layer: &PathBuf| {
                matches!(fs::lstat(layer.join(inner)), Err(Errno::NOENT | Errno::NOTDIR))
            };
            if !self.layers.iter().all(lacks) {
                self.retry_reason = Some(RetryReason::RenamesInput);
            }
        }
        Ok(())
    }

    fn read(&mut self, end: &ResolvedPath) {
        self.paths.read(end);
        if end.class == PathClass::Denied && end.node != PathTarget::Missing {
            self.miss(end);
        }
    }

    fn miss(&mut self, end: &ResolvedPath) {
        let (list, path) = match end.class {
            PathClass::Synthetic | PathClass::Denied | PathClass::Temporary => {
                (&mut self.hidden, &end.path[..])
            }
            PathClass::Inputs => {
                (&mut self.missing_inputs, self.paths.classifier.locate(&end.path).1)
            }
            PathClass::Host | PathClass::Own => return,
        };
        if list.len() == MAX_MISSES {
            list.pop_front();
        }
        list.push_back(OsStr::from_bytes(path).into());
    }
}

/// Whether an error in inspecting a call shows that the call itself will fail, because it has a bad
/// address or descriptor, or its thread is dead.
fn call_fails_anyway(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EFAULT | libc::ENOENT | libc::ESRCH))
}

/// Fails if an `open_how` makes the kernel resolve the path in another root than we do.
fn check_root(thread: Pid, how: u64) -> io::Result<()> {
    let mut fields = [0; 24];
    trace::read_memory(thread, how, &mut fields)?;
    let has_own_root = caller::decode_word(&fields[16..]) & libc::RESOLVE_IN_ROOT != 0;
    if has_own_root { Err(io::ErrorKind::Unsupported.into()) } else { Ok(()) }
}

/// Handles a directory whose path exceeds `PATH_MAX`, as configure scripts create to test `getcwd`.
/// Only the action creates those, so a path from there that meets no link or mount needs no record.
fn check_stays_on_mount(caller: HeldThread, start: i32, path: &[u8]) -> io::Result<()> {
    let (flags, near) = (OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::NO_XDEV);
    let start = caller.reopen(start)?;
    match fs::openat2(start, path, flags, Mode::empty(), near | ResolveFlags::NO_SYMLINKS) {
        Ok(_) | Err(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
