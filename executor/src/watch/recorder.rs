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

use super::caller::{self, Caller, Proc};
use super::calls::{self, Call, Name};
use super::paths::{End, Node, Paths};
use super::programs;
use super::territory::{Region, Territory};
use crate::bpf::ABIS;
use crate::protocol::{Seen, Unfit};
use crate::{Footprint, LOADER_CACHE, MissedPaths, sys};

/// This many hidden paths are remembered, and as many missing inputs.
const MISSES_KEPT: usize = 200;
/// The kernel follows a shorter chain of interpreters than this.
const MAX_INTERPRETERS: usize = 8;

pub struct Recorder {
    proc: Proc,
    paths: Paths,
    /// The lower layers of the overlay that holds the inputs.
    layers: Vec<PathBuf>,
    started: SystemTime,
    /// The names of all opened files that might be shared libraries.
    libraries: BTreeSet<OsString>,
    uses_loader_cache: bool,
    hidden: VecDeque<OsString>,
    missing_inputs: VecDeque<OsString>,
    /// Whether every call was understood.
    is_whole: bool,
    pub unfit: Option<Unfit>,
}

impl Recorder {
    pub fn new(proc: Proc, territory: Arc<Territory>, layers: Vec<PathBuf>) -> Self {
        let now = rustix::time::clock_gettime(ClockId::RealtimeCoarse);
        Self {
            proc,
            paths: Paths::new(territory),
            layers,
            started: SystemTime::UNIX_EPOCH + Duration::try_from(now).unwrap_or_default(),
            libraries: BTreeSet::new(),
            uses_loader_cache: false,
            hidden: VecDeque::new(),
            missing_inputs: VecDeque::new(),
            is_whole: true,
            unfit: None,
        }
    }

    /// Records a call that is being held.
    pub fn observe(&mut self, thread: Pid, data: &seccomp_data) {
        let Some(call) = calls::decode(data) else { return };
        let proc = self.proc.clone();
        let caller = Caller { thread, proc: &proc };
        let noted = match call {
            Call::Look(name) => self.named(caller, name).map(drop),
            Call::Open(name) => self.open(caller, name, data),
            Call::OpenHow(name, how) => {
                check_root(thread, how).and_then(|()| self.open(caller, name, data))
            }
            Call::Run(name) => self.run(caller, name),
            Call::Move(name, other) => {
                [name].into_iter().chain(other).try_for_each(|name| self.rename(caller, name))
            }
            Call::Watch => {
                self.unfit = Some(Unfit::Watches);
                Ok(())
            }
        };
        if noted.is_err_and(|error| !is_futile(&error)) {
            self.is_whole = false;
            if matches!(call, Call::Move(..)) && !self.layers.is_empty() {
                self.unfit = Some(Unfit::RenamesInput);
            }
        }
    }

    pub fn finish(self) -> Result<Seen, Unfit> {
        let libraries = if self.uses_loader_cache { self.libraries } else { BTreeSet::new() };
        let footprint = Footprint { started: self.started, used: self.paths.used(), libraries };
        let missed = MissedPaths { hidden: self.hidden.into(), inputs: self.missing_inputs.into() };
        let seen =
            Seen { footprint: self.is_whole.then_some(footprint), missed, ..Seen::default() };
        self.unfit.map_or(Ok(seen), Err)
    }

    /// Resolves a path argument. An empty one means a descriptor, which was recorded when opened.
    fn named(&mut self, caller: Caller, name: Name) -> io::Result<Option<End>> {
        match &caller.text(name.address)?[..] {
            [] => Ok(None),
            path => self.follow(caller, name.start, path),
        }
    }

    fn follow(&mut self, caller: Caller, start: i32, path: &[u8]) -> io::Result<Option<End>> {
        let from = if path.starts_with(b"/") { Ok(Vec::new()) } else { caller.path_of(start) };
        let end = match from.and_then(|from| self.paths.follow(&from, path, caller.thread)) {
            Err(error) if error.raw_os_error() == Some(libc::ENAMETOOLONG) => {
                return check_stays_near(caller, start, path).map(|()| None);
            }
            end => end?,
        };
        if let Some(end) = end.as_ref().filter(|end| end.node == Node::Missing) {
            self.miss(end);
        }
        Ok(end)
    }

    fn open(&mut self, caller: Caller, name: Name, data: &seccomp_data) -> io::Result<()> {
        let path = caller.text(name.address)?;
        if path == LOADER_CACHE.as_bytes() {
            let word = ABIS.iter().find(|abi| abi.arch == data.arch).map_or(8, |abi| abi.word);
            if caller.is_in_loader(data.instruction_pointer, word)? {
                self.uses_loader_cache = self.paths.territory.locate(&path).0 == Region::Host;
                return Ok(());
            }
        }
        let last = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        if last.windows(3).any(|part| part == b".so") {
            self.libraries.insert(OsStr::from_bytes(last).into());
        }
        let end = self.follow(caller, name.start, &path)?;
        end.iter().for_each(|end| self.read(end));
        Ok(())
    }

    fn run(&mut self, caller: Caller, name: Name) -> io::Result<()> {
        let mut program = self.follow(caller, name.start, &caller.text(name.address)?)?;
        for _ in 0..MAX_INTERPRETERS {
            let Some(end) = program.take().filter(|end| end.node == Node::File) else { break };
            self.read(&end);
            if end.region != Region::Denied
                && let Some(interpreter) = programs::interpreter(&end.path)?
            {
                program = self.follow(caller, AT_FDCWD, &interpreter)?;
            }
        }
        Ok(())
    }

    fn rename(&mut self, caller: Caller, name: Name) -> io::Result<()> {
        if let Some(End { path, node: Node::Directory, region: Region::Inputs }) =
            self.named(caller, name)?
        {
            let inner = OsStr::from_bytes(self.paths.territory.locate(&path).1);
            let lacks = |layer: &PathBuf| {
                matches!(fs::lstat(layer.join(inner)), Err(Errno::NOENT | Errno::NOTDIR))
            };
            if !self.layers.iter().all(lacks) {
                self.unfit = Some(Unfit::RenamesInput);
            }
        }
        Ok(())
    }

    fn read(&mut self, end: &End) {
        self.paths.read(end);
        if end.region == Region::Denied && end.node != Node::Missing {
            self.miss(end);
        }
    }

    fn miss(&mut self, end: &End) {
        let (list, path) = match end.region {
            Region::MadeUp | Region::Denied | Region::Temporary => {
                (&mut self.hidden, &end.path[..])
            }
            Region::Inputs => (&mut self.missing_inputs, self.paths.territory.locate(&end.path).1),
            Region::Host | Region::Own => return,
        };
        if list.len() == MISSES_KEPT {
            list.pop_front();
        }
        list.push_back(OsStr::from_bytes(path).into());
    }
}

/// Whether an error in inspecting a call shows that the call itself will fail, because it has a bad
/// address or descriptor, or its thread is dead.
fn is_futile(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EFAULT | libc::ENOENT | libc::ESRCH))
}

/// Fails if an `open_how` makes the kernel resolve the path in another root than we do.
fn check_root(thread: Pid, how: u64) -> io::Result<()> {
    let mut fields = [0; 24];
    sys::read_memory(thread, how, &mut fields)?;
    let has_own_root = caller::number(&fields[16..]) & libc::RESOLVE_IN_ROOT != 0;
    if has_own_root { Err(io::ErrorKind::Unsupported.into()) } else { Ok(()) }
}

/// Handles a directory whose path exceeds `PATH_MAX`, as configure scripts create to test `getcwd`.
/// Only the action creates those, so a path from there that meets no link or mount needs no record.
fn check_stays_near(caller: Caller, start: i32, path: &[u8]) -> io::Result<()> {
    let (flags, near) = (OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::NO_XDEV);
    let start = caller.reopen(start)?;
    match fs::openat2(start, path, flags, Mode::empty(), near | ResolveFlags::NO_SYMLINKS) {
        Ok(_) | Err(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
