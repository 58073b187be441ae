//! The executor's handle on one worker process and its directory.
//!
//! Invariant: a slot serves again only after `stage`, `run` and `clean` have all succeeded. After
//! an error it is dropped, which ends the worker and removes the directory.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Weak};

use cap_std::fs::Dir;
use rustix::fs::Timestamps;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::During;
use crate::inputs::{Source, Stage, Tree};
use crate::protocol::{
    self, Mode, Reply, Request, Seen, Setup, Staging, Unavailable, Unfit, WORKER_NAME, names,
};
use crate::sweeper::Sweeper;
use crate::view::{Identity, View};
use crate::{
    ActionExit, ActionOutcome, ActionSpec, AttachedStreams, ExecutorError, MissedPaths,
    ObjectStore, collect, files, sys,
};

/// This path works even if the program's file has been replaced since it started.
const THIS_PROGRAM: &str = "/proc/self/exe";

pub struct Slot<Id> {
    path: PathBuf,
    dir: Dir,
    pub mode: Mode,
    /// The worker's view of the host, and the identities of its files when they were mounted.
    mounted: Option<(Vec<Identity>, View)>,
    stage: Stage<Id>,
    /// How many actions the worker has run.
    runs: u64,
    process: Child,
    socket: Arc<UnixStream>,
}

pub type Attempt<Id> = Result<ActionOutcome<Id>, Unfit>;

impl<Id: Clone + Eq> Slot<Id> {
    pub fn start(dir: Dir, setup: &Setup) -> Result<Self, ExecutorError> {
        let view = setup.confinement.as_ref().map(View::new).transpose()?;
        let mounted = view.map(|view| (view.identities(), view));
        let (process, socket) = spawn_worker().during("start a worker from", THIS_PROGRAM)?;
        let (path, mode) = (PathBuf::from(&setup.directory), setup.mode);
        let stage = match mode.staging {
            Staging::Overlay => Stage::of_links(names::INPUTS),
            Staging::Copies => Stage::of_copies(names::INPUTS, input_date(mode)),
        };
        let socket = Arc::new(socket);
        let mut slot = Self { path, dir, mode, mounted, stage, runs: 0, process, socket };
        slot.ask::<Result<(), Unavailable>>(setup, &[])?.0?;
        if mode.staging == Staging::Overlay {
            files::create_directory(&slot.dir, names::WORK).during("prepare", &slot.path)?;
        }
        Ok(slot)
    }

    /// Whether the worker still shows the host's current files. A bind mount keeps showing a file
    /// that has been replaced, as the loader's cache is whenever a package is installed.
    pub fn is_current(&self) -> bool {
        self.mounted.as_ref().is_none_or(|(then, view)| *then == view.identities())
    }

    pub fn socket(&self) -> Weak<UnixStream> {
        Arc::downgrade(&self.socket)
    }

    pub fn distance(&self, layer: &Tree<Id>) -> usize {
        self.stage.distance(layer)
    }

    pub fn stage<O: ObjectStore<Id = Id>>(
        &mut self,
        layer: &Arc<Tree<Id>>,
        source: &Source<O>,
    ) -> Result<(), ExecutorError> {
        self.stage.update(&self.dir, layer, source)
    }

    /// Runs an action whose inputs, `tree`, are staged.
    pub fn run(
        &mut self,
        action: &ActionSpec<Id>,
        tree: &Tree<Id>,
        request: &Request,
        objects: &impl ObjectStore<Id = Id>,
    ) -> Result<Attempt<Id>, ExecutorError> {
        self.prepare(action, tree)?;
        match self.ask(request, &[])? {
            (Reply::Ended(exit, seen), fds) => {
                self.outcome(action, exit, seen, fds, objects).map(Ok)
            }
            (Reply::Unfit(unfit), _) if unfit.remedy(self.mode) != self.mode => Ok(Err(unfit)),
            (Reply::Unfit(unfit), _) => Err(self.broken(format!("it reports {unfit:?} in vain"))),
            (Reply::CannotStart { errno }, _) => Err(cannot_start(request, errno)),
            (Reply::Broken(cause), _) => Err(self.broken(cause)),
        }
    }

    /// Runs an interactive command whose inputs are staged. Its outputs are not collected.
    pub fn attach(
        &mut self,
        action: &ActionSpec<Id>,
        tree: &Tree<Id>,
        request: &Request,
        wiring: &AttachedStreams,
    ) -> Result<ActionExit, ExecutorError> {
        self.prepare(action, tree)?;
        match self.ask(request, &wiring.ends())?.0 {
            Reply::Ended(exit, _) => Ok(exit),
            Reply::Unfit(unfit) => Err(self.broken(format!("it reports {unfit:?} in vain"))),
            Reply::CannotStart { errno } => Err(cannot_start(request, errno)),
            Reply::Broken(cause) => Err(self.broken(cause)),
        }
    }

    /// Creates the directories that the action may count on.
    fn prepare(&self, action: &ActionSpec<Id>, tree: &Tree<Id>) -> Result<(), ExecutorError> {
        let root = match self.mode.staging {
            Staging::Overlay => files::create_directory(&self.dir, names::UPPER),
            Staging::Copies => files::open_directory(&self.dir, names::INPUTS),
        };
        let root = root.during("prepare", &self.path)?;
        // An output directory may be an input that is a link.
        let outputs = action.output_directories.iter().map(Path::new);
        let outputs = outputs.filter(|path| tree.obstacle(path).is_none());
        let mut paths: Vec<_> = action.needed_directories().chain(outputs).collect();
        paths.sort_unstable();
        paths.dedup();
        let times = files::dated(input_date(self.mode));
        for path in paths {
            create_path(&root, path, &times).during("create the directory", path)?;
        }
        rustix::fs::futimens(&root, &times).during("prepare", &self.path)
    }

    fn outcome(
        &self,
        action: &ActionSpec<Id>,
        exit: ActionExit,
        Seen { footprint, missed, unapplied, reordered }: Seen,
        fds: Vec<OwnedFd>,
        objects: &impl ObjectStore<Id = Id>,
    ) -> Result<ActionOutcome<Id>, ExecutorError> {
        let Ok([root, stdout, stderr]) = <[OwnedFd; 3]>::try_from(fds) else {
            return Err(self.broken("too many files are open to receive its results".into()));
        };
        collect::check_room(&stderr).during("finish the action in", &self.path)?;
        let stdout = collect::stream(objects, stdout.into(), "stdout")?;
        let stderr = collect::stream(objects, stderr.into(), "stderr")?;
        let outputs = collect::outputs(objects, &root.into(), action)?;
        let went_well = exit == ActionExit::Code(0) && outputs.iter().all(Result::is_ok);
        let missed = if went_well { MissedPaths::default() } else { missed };
        Ok(ActionOutcome { exit, stdout, stderr, outputs, footprint, missed, unapplied, reordered })
    }

    /// Undoes everything that the last action wrote, so that the next one cannot see it.
    pub fn clean(
        &mut self,
        objects: &impl ObjectStore<Id = Id>,
        sweeper: &Sweeper,
    ) -> Result<(), ExecutorError> {
        self.runs += 1;
        if self.mode.staging == Staging::Copies {
            self.stage.discard_changes(&self.dir, objects);
            return Ok(());
        }
        // A volatile overlay refuses to mount while the last one's `work/work` is there.
        for used in [names::UPPER, &format!("{}/work", names::WORK)] {
            let aside = format!("{used}-{}", self.runs);
            self.dir.rename(used, &self.dir, &aside).during("clean up", &self.path)?;
            sweeper.remove(self.path.join(aside));
        }
        Ok(())
    }

    fn ask<T: DeserializeOwned>(
        &mut self,
        message: &impl Serialize,
        fds: &[BorrowedFd],
    ) -> Result<(T, Vec<OwnedFd>), ExecutorError> {
        let sent = protocol::send(&self.socket, message, fds);
        sent.and_then(|()| protocol::receive(&self.socket)).map_err(|error| {
            let cause = match self.stop() {
                Ok(status) if !status.success() => format!("it ended with {status}"),
                _ => format!("it stopped answering ({error})"),
            };
            self.broken(cause)
        })
    }

    fn broken(&self, cause: String) -> ExecutorError {
        let step = "run the action with the worker in".into();
        ExecutorError::Io { step, path: self.path.clone(), cause: io::Error::other(cause) }
    }
}

impl<Id> Slot<Id> {
    fn stop(&mut self) -> io::Result<std::process::ExitStatus> {
        // The shutdown fails only if the worker is gone already.
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
        self.process.wait()
    }
}

impl<Id> Drop for Slot<Id> {
    fn drop(&mut self) {
        // Errors can be ignored, because the executor removes the parent directory in the end.
        let _ = self.stop();
        let _ = files::remove_tree(&self.path);
    }
}

fn input_date(mode: Mode) -> i64 {
    mode.variations.unwrap_or_default().machine_profile().input_mtime
}

fn spawn_worker() -> io::Result<(Child, UnixStream)> {
    let (ours, theirs) = UnixStream::pair()?;
    let process = Command::new(THIS_PROGRAM)
        .arg0(WORKER_NAME)
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    Ok((process, ours))
}

/// Creates the missing directories of `path`, and sets the times of all its directories.
fn create_path(root: &Dir, path: &Path, times: &Timestamps) -> io::Result<()> {
    let mut current: Option<Dir> = None;
    for name in path {
        let dir = current.as_ref().unwrap_or(root);
        let child = match files::create_directory(dir, name) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                files::open_directory(dir, name)
            }
            created => created,
        };
        if let Some(parent) = current.replace(child?) {
            rustix::fs::futimens(parent, times)?;
        }
    }
    current.map_or(Ok(()), |last| Ok(rustix::fs::futimens(last, times)?))
}

fn cannot_start(request: &Request, errno: i32) -> ExecutorError {
    if errno != libc::E2BIG {
        let cause = io::Error::from_raw_os_error(errno);
        return ExecutorError::CannotStart {
            program: request.words().next().cloned().unwrap_or_default(),
            cause,
        };
    }
    let words = request.words().map(String::len);
    let variables = request.environment.iter().map(|(name, value)| name.len() + 1 + value.len());
    let lengths: Vec<_> = words.chain(variables).collect();
    let limits = sys::argument_limits();
    match lengths.iter().copied().max() {
        Some(length) if length > limits.each => {
            ExecutorError::ArgumentTooLong { length, limit: limits.each }
        }
        _ => {
            // The kernel also counts each string's terminator and its pointer.
            let length = lengths.iter().map(|length| length + 1 + size_of::<usize>()).sum();
            ExecutorError::CommandTooLong { length, limit: limits.total }
        }
    }
}
