//! The executor's handle on one worker process and its directory.
//!
//! Invariant: a slot serves again only after `stage`, `run` and `clean` have all succeeded. After
//! an error it is dropped, which ends the worker and removes the directory.

use std::ffi::OsString;
use std::io::{self, BufRead, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Weak, mpsc};
use std::thread::Builder;

use cap_std::fs::Dir;
use parking_lot::Mutex;
use rustix::fs::Timestamps;

use crate::action::{
    ActionExit, ActionOutcome, ActionSpec, AttachedStreams, LineSink, MissedPaths,
};
use crate::error::{ExecutorError, PathContext, SandboxUnavailable};
use crate::incomplete::RetryReason;
use crate::inputs::{InputSource, InputStage, InputTree};
use crate::objects::ObjectStore;
use crate::products::{ProductCollector, mark_removed};
use crate::protocol::{
    self, Observations, StagingMethod, WORKER_NAME, WorkerMode, WorkerReply, WorkerRequest,
    WorkerSetup, names,
};
use crate::remover::BackgroundRemover;
use crate::view::{FileIdentity, HostView};
use crate::{collect, files, sys};

/// This path works even if the program's file has been replaced since it started.
const THIS_PROGRAM: &str = "/proc/self/exe";

pub struct WorkerSlot<Id> {
    path: PathBuf,
    dir: Dir,
    pub mode: WorkerMode,
    /// The worker's view of the host, and the identities of its files when they were mounted.
    mounted: Option<(Vec<FileIdentity>, HostView)>,
    stage: InputStage<Id>,
    /// How many actions the worker has run.
    runs: u64,
    process: Child,
    socket: Arc<UnixStream>,
}

/// A tool has few large files, so more threads for one action would not help.
const READ_AHEAD_THREADS: usize = 4;

pub type HostReadHook = dyn Fn(&Path) + Send + Sync;
pub type RunAttempt<Id> = Result<ActionOutcome<Id>, RetryReason>;

impl<Id: Clone + Eq> WorkerSlot<Id> {
    pub fn start(dir: Dir, setup: &WorkerSetup) -> Result<Self, ExecutorError> {
        let view = setup.confinement.as_ref().map(HostView::new).transpose()?;
        let mounted = view.map(|view| (view.identities(), view));
        let (process, socket) = spawn_worker().during("start a worker from", THIS_PROGRAM)?;
        let (path, mode) = (PathBuf::from(&setup.directory), setup.mode);
        let stage = match mode.staging {
            StagingMethod::Overlay => InputStage::of_layer(names::INPUTS, mode.input_style()),
            StagingMethod::Copies => InputStage::of_copies(names::INPUTS, mode.input_style()),
        };
        let socket = Arc::new(socket);
        let mut slot = Self { path, dir, mode, mounted, stage, runs: 0, process, socket };
        let entered: Result<(), SandboxUnavailable> = slot.talk(|socket| {
            protocol::send(socket, setup, &[])?;
            Ok(protocol::receive(socket)?.0)
        })?;
        entered?;
        if mode.staging == StagingMethod::Overlay {
            files::create_directory(&slot.dir, names::WORK).during("prepare", &slot.path)?;
        }
        Ok(slot)
    }

    /// Whether the worker still shows the host's current files. A bind mount keeps showing a file
    /// that has been replaced, as the loader's cache is whenever a package is installed.
    pub fn is_current(&self) -> bool {
        self.mounted.as_ref().is_none_or(|(mounted, view)| *mounted == view.identities())
    }

    pub fn socket(&self) -> Weak<UnixStream> {
        Arc::downgrade(&self.socket)
    }

    pub fn distance(&self, layer: &InputTree<Id>) -> usize {
        self.stage.distance(layer)
    }

    pub fn stage<O: ObjectStore<Id = Id>>(
        &mut self,
        layer: &Arc<InputTree<Id>>,
        source: &InputSource<O>,
    ) -> Result<(), ExecutorError> {
        self.stage.update(&self.dir, layer, source)
    }

    /// Runs an action whose inputs, `tree`, are staged.
    pub fn run(
        &mut self,
        action: &ActionSpec<Id>,
        tree: &InputTree<Id>,
        request: &WorkerRequest,
        objects: &impl ObjectStore<Id = Id>,
        on_read: &HostReadHook,
    ) -> Result<RunAttempt<Id>, ExecutorError> {
        self.prepare(action, tree)?;
        let reply = match action.echo {
            Some(echo) => self.round_trip_with_echo(request, echo, on_read)?,
            None => self.round_trip(request, &[], on_read)?,
        };
        match reply {
            (WorkerReply::Ended(exit, observed), fds) => {
                self.outcome(action, tree, exit, *observed, fds, objects).map(Ok)
            }
            (WorkerReply::Retry(reason), _) if reason.next_mode(self.mode) != self.mode => {
                Ok(Err(reason))
            }
            (reply, _) => Err(self.failure(request, reply)),
        }
    }

    /// Runs an interactive command whose inputs are staged. Its outputs are not collected.
    pub fn attach(
        &mut self,
        action: &ActionSpec<Id>,
        tree: &InputTree<Id>,
        request: &WorkerRequest,
        attached: &AttachedStreams,
    ) -> Result<ActionExit, ExecutorError> {
        self.prepare(action, tree)?;
        match self.round_trip(request, &attached.ends(), &|_| {})?.0 {
            WorkerReply::Ended(exit, _) => Ok(exit),
            reply => Err(self.failure(request, reply)),
        }
    }

    fn failure(&self, request: &WorkerRequest, reply: WorkerReply) -> ExecutorError {
        match reply {
            WorkerReply::CannotStart { errno } => cannot_start(request, errno),
            WorkerReply::Broken(cause) => self.worker_error(cause),
            WorkerReply::Retry(reason) => {
                self.worker_error(format!("it reports {reason:?} in vain"))
            }
            _ => self.worker_error("it answers out of turn".into()),
        }
    }

    /// Creates the directories that the action may count on.
    fn prepare(&self, action: &ActionSpec<Id>, tree: &InputTree<Id>) -> Result<(), ExecutorError> {
        let root = match self.mode.staging {
            StagingMethod::Overlay => files::create_directory(&self.dir, names::UPPER),
            StagingMethod::Copies => files::open_directory(&self.dir, names::INPUTS),
        };
        let root = root.during("prepare", &self.path)?;
        // An output directory may be an input that is a link.
        let outputs = action.output_directories.iter().map(Path::new);
        let outputs = outputs.filter(|path| tree.non_directory_prefix(path).is_none());
        let mut paths: Vec<_> = action.needed_directories().chain(outputs).collect();
        paths.sort_unstable();
        paths.dedup();
        let times = files::timestamps(self.mode.input_style().date);
        for path in paths {
            create_path(&root, path, &times).during("create the directory", path)?;
        }
        rustix::fs::futimens(&root, &times).during("prepare", &self.path)
    }

    fn outcome(
        &self,
        action: &ActionSpec<Id>,
        inputs: &InputTree<Id>,
        exit: ActionExit,
        Observations { mut footprint, missed, unapplied, processes }: Observations,
        fds: Vec<OwnedFd>,
        objects: &impl ObjectStore<Id = Id>,
    ) -> Result<ActionOutcome<Id>, ExecutorError> {
        let Ok([root, stdout, stderr]) = <[OwnedFd; 3]>::try_from(fds) else {
            return Err(self.worker_error("too many files are open to receive its results".into()));
        };
        collect::check_disk_space(&stderr).during("finish the action in", &self.path)?;
        let stdout = collect::stream(objects, stdout.into(), "stdout")?;
        let stderr = collect::stream(objects, stderr.into(), "stderr")?;
        let root = Dir::from(root);
        if let Some(footprint) = footprint.as_mut().ok().filter(|_| self.mode.is_in_place) {
            mark_removed(&root, inputs, &mut footprint.inputs);
        }
        let outputs = match action.products {
            Some(patterns) => {
                let collector = ProductCollector::new(objects, action.cwd, patterns)?;
                // An overlay's writable layer has all that was written, and little else to look at.
                let root = match self.mode.staging {
                    StagingMethod::Overlay => {
                        files::open_directory(&self.dir, names::UPPER).during("open", &self.path)?
                    }
                    StagingMethod::Copies => root,
                };
                vec![collector.collect(&root, inputs, self.mode.input_style().date)?]
            }
            None => collect::outputs(objects, &root, action)?,
        };
        let succeeded = exit == ActionExit::Code(0) && outputs.iter().all(Result::is_ok);
        let missed = if succeeded { MissedPaths::default() } else { missed };
        Ok(ActionOutcome {
            exit,
            stdout,
            stderr,
            outputs,
            footprint,
            restarts: Vec::new(),
            missed,
            unapplied,
            processes,
        })
    }

    /// Undoes everything that the last action wrote, so that the next one cannot see it.
    pub fn clean(
        &mut self,
        objects: &impl ObjectStore<Id = Id>,
        remover: &BackgroundRemover,
    ) -> Result<(), ExecutorError> {
        self.runs += 1;
        if self.mode.staging == StagingMethod::Copies {
            self.stage.discard_changes(&self.dir, objects);
            return Ok(());
        }
        // A volatile overlay refuses to mount while the last one's `work/work` is there.
        for used in [names::UPPER, &format!("{}/work", names::WORK)] {
            let discarded = format!("{used}-{}", self.runs);
            self.dir.rename(used, &self.dir, &discarded).during("clean up", &self.path)?;
            remover.remove(self.path.join(discarded));
        }
        Ok(())
    }

    /// Sends a request, and returns the last reply to it.
    fn round_trip(
        &mut self,
        request: &WorkerRequest,
        fds: &[BorrowedFd],
        on_read: &HostReadHook,
    ) -> Result<(WorkerReply, Vec<OwnedFd>), ExecutorError> {
        self.talk(|socket| {
            protocol::send(socket, request, fds)?;
            let (announce, announced) = mpsc::channel::<OsString>();
            let announced = Mutex::new(announced);
            let next = || announced.lock().recv().ok();
            let read_ahead = || std::iter::from_fn(next).for_each(|path| on_read(path.as_ref()));
            std::thread::scope(|scope| {
                let mut threads = 0..READ_AHEAD_THREADS;
                let last = loop {
                    match protocol::receive(socket) {
                        Ok((WorkerReply::Reading(path), _)) => _ = announce.send(path),
                        last => break last,
                    }
                    // The hook only works ahead, so it can be left out if no thread starts.
                    _ = threads.next().map(|_| Builder::new().spawn_scoped(scope, read_ahead));
                };
                drop(announce);
                // A cancelled build does not wait for what is left.
                while last.is_err() && next().is_some() {}
                last
            })
        })
    }

    fn talk<T>(
        &mut self,
        exchange: impl FnOnce(&UnixStream) -> io::Result<T>,
    ) -> Result<T, ExecutorError> {
        exchange(&self.socket).map_err(|error| {
            let cause = match self.stop() {
                Ok(status) if !status.success() => format!("it ended with {status}"),
                _ => format!("it stopped answering ({error})"),
            };
            self.worker_error(cause)
        })
    }

    fn round_trip_with_echo(
        &mut self,
        request: &WorkerRequest,
        echo: LineSink,
        on_read: &HostReadHook,
    ) -> Result<(WorkerReply, Vec<OwnedFd>), ExecutorError> {
        let (reader, writer) = io::pipe().during("create a pipe for", &self.path)?;
        std::thread::scope(|scope| {
            scope.spawn(|| for_each_line(reader, echo));
            let reply = self.round_trip(request, &[writer.as_fd()], on_read);
            // The thread ends once the worker has closed its copy too.
            drop(writer);
            reply
        })
    }

    fn worker_error(&self, cause: String) -> ExecutorError {
        let step = "run the action with the worker in".into();
        ExecutorError::Io { step, path: self.path.clone(), cause: io::Error::other(cause) }
    }
}

impl<Id> WorkerSlot<Id> {
    fn stop(&mut self) -> io::Result<std::process::ExitStatus> {
        // The shutdown fails only if the worker is gone already.
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
        self.process.wait()
    }
}

impl<Id> Drop for WorkerSlot<Id> {
    fn drop(&mut self) {
        // Errors can be ignored, because the executor removes the parent directory in the end.
        let _ = self.stop();
        let _ = files::remove_tree(&self.path);
    }
}

/// Passes on each line without its end, and an endless one in pieces.
fn for_each_line(pipe: io::PipeReader, echo: LineSink) {
    const LONGEST_LINE: u64 = 64 << 10;
    let (mut pipe, mut line) = (io::BufReader::new(pipe), Vec::new());
    while let Ok(1..) = (&mut pipe).take(LONGEST_LINE).read_until(b'\n', &mut line) {
        echo(line.strip_suffix(b"\n").unwrap_or(&line));
        line.clear();
    }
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

fn cannot_start(request: &WorkerRequest, errno: i32) -> ExecutorError {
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
