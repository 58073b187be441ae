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

use super::announcer::ReadAnnouncer;
use super::caller::{HeldThread, ProcFs};
use super::calls::{HeldCall, PathArgument, SocketAddress};
use super::interpreter::{interpreter_of, why_unstartable};
use super::paths::{PathClass, PathClassifier, PathResolver, PathTarget, ResolvedPath};
use super::signals;
use crate::action::{Footprint, FoundFile, InputAccess, MissedPaths, UnstartableInput};
use crate::bpf::ABIS;
use crate::incomplete::{IncompleteRecord, RetryReason};
use crate::protocol::Observations;
use crate::view::LOADER_CACHE;

/// This many hidden paths are remembered, and as many missing inputs.
const MAX_MISSES: usize = 200;
/// The kernel follows a shorter chain of interpreters than this.
const MAX_INTERPRETERS: usize = 8;
/// The kernel sends no more messages than this in one call.
const MAX_MESSAGES: u32 = 1024;

/// With one of these options, a compiler asks the processor what it is. That takes no system call.
const NATIVE_OPTIONS: [&str; 5] =
    ["-march=native", "-mcpu=native", "-mtune=native", "target-cpu=native", "-xHost"];

pub struct FootprintRecorder {
    proc: ProcFs,
    paths: PathResolver,
    announcer: Arc<ReadAnnouncer>,
    /// The lower layers of the overlay that holds the inputs.
    layers: Vec<PathBuf>,
    started: SystemTime,
    /// The names of all opened files that might be shared libraries.
    libraries: BTreeSet<OsString>,
    loader_cache: Option<FoundFile>,
    uses_processor: bool,
    hidden: VecDeque<OsString>,
    missing_inputs: VecDeque<OsString>,
    unstartable: Option<(OsString, UnstartableInput)>,
    /// The first error that kept a call from being recorded.
    failure: Option<io::Error>,
    /// Whether the action has taken a thread from our tracer, or kept one from it.
    has_untraced_threads: bool,
    pub retry_reason: Option<RetryReason>,
}

impl FootprintRecorder {
    pub fn new(
        proc: ProcFs,
        classifier: Arc<PathClassifier>,
        announcer: Arc<ReadAnnouncer>,
        layers: Vec<PathBuf>,
    ) -> Self {
        let now = rustix::time::clock_gettime(ClockId::RealtimeCoarse);
        Self {
            proc,
            paths: PathResolver::new(classifier),
            announcer,
            layers,
            started: SystemTime::UNIX_EPOCH + Duration::try_from(now).unwrap_or_default(),
            libraries: BTreeSet::new(),
            loader_cache: None,
            uses_processor: false,
            hidden: VecDeque::new(),
            missing_inputs: VecDeque::new(),
            unstartable: None,
            failure: None,
            has_untraced_threads: false,
            retry_reason: None,
        }
    }

    /// Records a call that is being held.
    pub fn observe(&mut self, thread: Pid, call: HeldCall, data: &seccomp_data) {
        let proc = self.proc.clone();
        let caller = HeldThread { thread, proc: &proc };
        if self.has_untraced_threads && signals::is_unprotected(caller).unwrap_or(false) {
            self.retry_reason = Some(RetryReason::WatchesItself);
        }
        if let Err(error) = self.record(caller, call, data)
            && !call_fails_anyway(&error)
        {
            self.failure.get_or_insert(error);
            if matches!(call, HeldCall::Move { .. }) && !self.layers.is_empty() {
                self.retry_reason = Some(RetryReason::RenamesInput);
            }
        }
    }

    pub fn finish(mut self) -> Result<Observations, RetryReason> {
        let libraries = if self.loader_cache.is_some() { self.libraries } else { BTreeSet::new() };
        let unshown = std::mem::take(&mut self.paths.unshown).finish();
        let unshown_links = std::mem::take(&mut self.paths.unshown_links);
        let inputs = std::mem::take(&mut self.paths.inputs).finish();
        let (started, uses_processor) = (self.started, self.uses_processor);
        let footprint = match self.failure {
            None => Ok(Footprint {
                started,
                used: self.paths.used(),
                libraries,
                loader_cache: self.loader_cache,
                unshown,
                unshown_links,
                uses_processor,
                inputs,
            }),
            Some(error) => Err(IncompleteRecord::UnrecordedCall(error.to_string())),
        };
        let missed = MissedPaths {
            hidden: self.hidden.into(),
            inputs: self.missing_inputs.into(),
            unstartable: self.unstartable,
        };
        let observed = Observations { footprint, missed, unapplied: Vec::new(), processes: None };
        self.retry_reason.map_or(Ok(observed), Err)
    }

    fn record(
        &mut self,
        caller: HeldThread,
        call: HeldCall,
        data: &seccomp_data,
    ) -> io::Result<()> {
        match call {
            HeldCall::Probe(name) => {
                let end = self.resolve_argument(caller, name)?;
                self.note_if_missing(end.as_ref());
            }
            HeldCall::Look(name) => self.look(caller, name)?,
            // A changed file keeps some of its content, and only an empty directory can be removed.
            HeldCall::Change(name) => {
                let end = self.resolve_argument(caller, name)?;
                self.paths.use_input(end.as_ref(), InputAccess::Content);
                self.paths.expect_change(end.as_ref());
            }
            HeldCall::Link([from, to]) => {
                let from = self.resolve_argument(caller, from)?;
                self.paths.use_input(from.as_ref(), InputAccess::Content);
                self.resolve_argument(caller, to)?;
            }
            HeldCall::Move { paths: [from, to], exchanges } => {
                let from = self.resolve_argument(caller, from)?;
                let to = self.resolve_argument(caller, to)?;
                self.paths.use_input(to.as_ref(), InputAccess::Content);
                self.paths.expect_change(from.as_ref());
                self.paths.expect_change(to.as_ref());
                let to = to.filter(|_| exchanges);
                self.paths.use_input(from.as_ref(), InputAccess::Whole);
                self.paths.use_input(to.as_ref(), InputAccess::Whole);
                self.note_if_missing(from.as_ref());
                if from.iter().chain(&to).any(|moved| self.is_lower_directory(moved)) {
                    self.retry_reason = Some(RetryReason::RenamesInput);
                }
            }
            HeldCall::Open(name) => self.open(caller, name, data)?,
            HeldCall::OpenHow(name, how) => {
                check_root(caller, how)?;
                self.open(caller, name, data)?;
            }
            HeldCall::Run(name, argv) => self.run(caller, name, argv, word_size(data))?,
            HeldCall::Bind(socket) => _ = self.resolve_socket(caller, socket)?,
            HeldCall::Reach { peer, .. } => self.reach(caller, peer)?,
            HeldCall::Send { headers, count, .. } => {
                // An `mmsghdr` is eight words long, and starts like a `msghdr`, with the address.
                let word = word_size(data);
                for index in 0..count.min(MAX_MESSAGES) as usize {
                    let header = headers.wrapping_add((8 * word * index) as u64);
                    let address = caller.read_number(header, word)?;
                    if address != 0 {
                        let length = caller.read_number(header + word as u64, 4)? as u32;
                        self.reach(caller, SocketAddress { address, length })?;
                    }
                }
            }
            HeldCall::Socketcall => return Err(io::Error::other("it is a `socketcall`")),
            HeldCall::Attach(_) | HeldCall::CloneUntraced => self.has_untraced_threads = true,
            HeldCall::Listen => self.retry_reason = Some(RetryReason::WatchesItself),
        }
        Ok(())
    }

    fn look(&mut self, caller: HeldThread, name: PathArgument) -> io::Result<()> {
        // With `AT_EMPTY_PATH`, the path may be null.
        let path = if name.address == 0 { Vec::new() } else { caller.read_string(name.address)? };
        // A descriptor was recorded when it was opened, but the working directory never is opened.
        if !path.is_empty() || name.start == AT_FDCWD {
            let end = self.follow(caller, name.start, &path)?;
            // Every shell takes the status of a build directory, and every test run adds a file to
            // it. So there, as on the host, a directory's size and link count are no facts.
            let is_directory = end.as_ref().is_some_and(|end| end.node == PathTarget::Directory);
            let is_type_only = is_directory && self.paths.classifier.is_in_place;
            let access = if is_type_only { InputAccess::Type } else { InputAccess::Status };
            self.paths.use_input(end.as_ref(), access);
        }
        Ok(())
    }

    /// Resolves a path argument. An empty one means a descriptor, which was recorded when opened.
    fn resolve_argument(
        &mut self,
        caller: HeldThread,
        name: PathArgument,
    ) -> io::Result<Option<ResolvedPath>> {
        match &caller.read_string(name.address)?[..] {
            [] => Ok(None),
            path => self.resolve(caller, name.start, path),
        }
    }

    fn resolve_socket(
        &mut self,
        caller: HeldThread,
        socket: SocketAddress,
    ) -> io::Result<Option<ResolvedPath>> {
        match &caller.read_socket_path(socket)?[..] {
            [] => Ok(None),
            path => self.resolve(caller, AT_FDCWD, path),
        }
    }

    fn resolve(
        &mut self,
        caller: HeldThread,
        start: i32,
        path: &[u8],
    ) -> io::Result<Option<ResolvedPath>> {
        let from = if path.starts_with(b"/") { Ok(Vec::new()) } else { caller.path_of(start) };
        match from.and_then(|from| self.paths.follow(&from, path, caller.thread)) {
            Err(error) if error.raw_os_error() == Some(libc::ENAMETOOLONG) => {
                self.paths.inputs.record_too_deep(path);
                check_stays_on_mount(caller, start, path).map(|()| None)
            }
            end => end,
        }
    }

    /// Resolves a path at which the action hopes to find something.
    fn follow(
        &mut self,
        caller: HeldThread,
        start: i32,
        path: &[u8],
    ) -> io::Result<Option<ResolvedPath>> {
        let end = self.resolve(caller, start, path)?;
        self.note_if_missing(end.as_ref());
        Ok(end)
    }

    fn note_if_missing(&mut self, end: Option<&ResolvedPath>) {
        if let Some(end) = end.filter(|end| end.node == PathTarget::Missing) {
            self.miss(end);
        }
    }

    fn open(
        &mut self,
        caller: HeldThread,
        name: PathArgument,
        data: &seccomp_data,
    ) -> io::Result<()> {
        let path = caller.read_string(name.address)?;
        if path == LOADER_CACHE.as_bytes()
            && self.paths.classifier.locate(&path).0 == PathClass::Host
            && caller.is_in_loader(data.instruction_pointer, word_size(data))?
        {
            self.loader_cache.get_or_insert_with(|| FoundFile::behind(LOADER_CACHE));
            return Ok(());
        }
        let last = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        if last.windows(3).any(|part| part == b".so") {
            self.libraries.insert(OsStr::from_bytes(last).into());
        }
        let end = self.follow(caller, name.start, &path)?;
        if let Some(end) = end {
            self.uses_processor |= end.path == b"/proc/cpuinfo";
            self.read(&end);
        }
        Ok(())
    }

    fn run(
        &mut self,
        caller: HeldThread,
        name: PathArgument,
        argv: u64,
        word: usize,
    ) -> io::Result<()> {
        let mut program = self.follow(caller, name.start, &caller.read_string(name.address)?)?;
        if !self.uses_processor && program.as_ref().is_some_and(|it| it.node == PathTarget::File) {
            self.uses_processor = has_native_option(caller, argv, word);
        }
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
            if end.class == PathClass::Inputs
                && let Some(cause) = why_unstartable(&end.path, program.as_ref())
            {
                let inner = self.paths.classifier.locate(&end.path).1;
                self.unstartable = Some((OsStr::from_bytes(inner).into(), cause));
            }
        }
        Ok(())
    }

    fn reach(&mut self, caller: HeldThread, peer: SocketAddress) -> io::Result<()> {
        let end = self.resolve_socket(caller, peer)?;
        if let Some(end) = end.filter(|end| end.node == PathTarget::Special) {
            self.read(&end);
        }
        Ok(())
    }

    /// Whether a path is a directory that the overlay has from one of its lower layers.
    fn is_lower_directory(&self, end: &ResolvedPath) -> bool {
        let has_it = |layer: &PathBuf| {
            let inner = OsStr::from_bytes(self.paths.classifier.locate(&end.path).1);
            !matches!(fs::lstat(layer.join(inner)), Err(Errno::NOENT | Errno::NOTDIR))
        };
        end.node == PathTarget::Directory
            && end.class == PathClass::Inputs
            && self.layers.iter().any(has_it)
    }

    fn read(&mut self, end: &ResolvedPath) {
        self.paths.read(end);
        if (end.class, &end.node) == (PathClass::Host, &PathTarget::File) {
            self.announcer.announce(&end.path);
        }
        if end.class == PathClass::Denied && end.node != PathTarget::Missing {
            self.miss(end);
        }
    }

    fn miss(&mut self, end: &ResolvedPath) {
        let (list, path) = match end.class {
            PathClass::Synthetic | PathClass::Denied | PathClass::Temporary => {
                (&mut self.hidden, end.wanted())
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

/// The size of the caller's pointers.
fn word_size(call: &seccomp_data) -> usize {
    ABIS.iter().find(|abi| abi.arch == call.arch).map_or(8, |abi| abi.word)
}

fn has_native_option(caller: HeldThread, argv: u64, word: usize) -> bool {
    let pointers = (argv..).step_by(word).map(|place| caller.read_number(place, word));
    let pointers = pointers.map_while(|pointer| pointer.ok().filter(|it| *it != 0));
    // An argument that is too long to read is a script, whose commands we see when they run.
    pointers.flat_map(|pointer| caller.read_string(pointer)).any(|argument| {
        let argument = String::from_utf8_lossy(&argument);
        NATIVE_OPTIONS.iter().any(|option| argument.contains(option))
    })
}

/// Fails if an `open_how` makes the kernel resolve the path in another root than we do.
fn check_root(caller: HeldThread, how: u64) -> io::Result<()> {
    let resolve = how.wrapping_add(std::mem::offset_of!(libc::open_how, resolve) as u64);
    if caller.read_number(resolve, 8)? & libc::RESOLVE_IN_ROOT != 0 {
        return Err(io::Error::other("it is an `openat2` with a root of its own"));
    }
    Ok(())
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
