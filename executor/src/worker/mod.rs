//! The process that spawns actions.
//!
//! The worker is small, so spawning is cheap however large the build is, and it adopts every orphan
//! of an action. It depends on no thread of the executor. When the executor ends, even by SIGKILL,
//! the worker notices that its socket has closed.

mod command;
mod processes;
mod streams;
mod usage;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};

use self::processes::Supervisor;
use self::streams::CapturedStream;
use self::usage::LimitMonitor;
use crate::action::ActionExit;
use crate::error::{SandboxUnavailable, StepContext};
use crate::protocol::{self, AbortReason, WORKER_NAME, WorkerReply, WorkerRequest, WorkerSetup};
use crate::sandbox::{WorkerPaths, WorkerSandbox};
use crate::settings::{ActionLimits, LimitedResource, SandboxLevel};
use crate::sys;
use crate::view::{self, HostView};
use crate::watch::{FootprintRecorder, PathClassifier, ProcFs, ReadAnnouncer, Watcher};

/// Serves an [`Executor`](crate::Executor) and exits, if this process was started as its worker.
/// Otherwise does nothing.
///
/// Call it first in `main`, before any thread is started or any file opened.
pub fn serve_if_worker() {
    if std::env::args_os().next().is_some_and(|name| name == WORKER_NAME) {
        let hung_up = |error: io::Error| error.kind() == io::ErrorKind::UnexpectedEof;
        std::process::exit(if serve().map_or_else(hung_up, |()| true) { 0 } else { 1 });
    }
}

fn serve() -> io::Result<()> {
    sys::reset_inherited_state()?;
    // We leave the terminal and its signals behind, because the executor decides when actions end.
    rustix::process::setsid()?;
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;

    let (setup, _): (WorkerSetup, _) = protocol::receive(&socket)?;
    let mut worker = match Worker::new(&setup, &socket)? {
        Ok(worker) => worker,
        Err(unavailable) => return protocol::send(&socket, &Err::<(), _>(unavailable), &[]),
    };
    protocol::send(&socket, &Ok::<_, SandboxUnavailable>(()), &[])?;
    loop {
        let (request, attached) = protocol::receive(&socket)?;
        let result = worker.run(&request, &attached, &socket);
        let (reply, fds) =
            result.unwrap_or_else(|error| (WorkerReply::Broken(error.to_string()), vec![]));
        let fds: Vec<_> = fds.iter().map(AsFd::as_fd).collect();
        protocol::send(&socket, &reply, &fds)?;
    }
}

struct Worker {
    /// These nameless files take what each action prints.
    captures: [File; 2],
    paths: WorkerPaths,
    search_path: Vec<PathBuf>,
    limits: ActionLimits,
    /// The name of the user, if actions run in a checkout.
    login: Option<&'static str>,
    supervisor: Supervisor,
    confined: Option<Isolation>,
    watcher: Watcher,
}

/// The parts that a worker has only if it runs in a sandbox.
struct Isolation {
    sandbox: WorkerSandbox,
    classifier: Arc<PathClassifier>,
    announcer: Arc<ReadAnnouncer>,
    proc: ProcFs,
}

impl Worker {
    fn new(
        setup: &WorkerSetup,
        executor: &UnixStream,
    ) -> io::Result<Result<Self, SandboxUnavailable>> {
        let (confined, paths, search_path) = match &setup.confinement {
            None => (
                None,
                WorkerPaths::on_host(Path::new(&setup.directory)),
                view::search_path(|_| true),
            ),
            Some(confinement) => {
                let enter = |view| Ok((WorkerSandbox::enter(setup, confinement, &view)?, view));
                let ((sandbox, paths), view) = match HostView::new(confinement).and_then(enter) {
                    Ok(entered) => entered,
                    Err(unavailable) => return Ok(Err(unavailable)),
                };
                let classifier = Arc::new(sandbox.classifier(&paths, &view));
                let announcer = Arc::new(ReadAnnouncer::new(executor.try_clone()?));
                let proc = ProcFs::open(&paths.proc)?;
                let confined = Isolation { sandbox, classifier, announcer, proc };
                (Some(confined), paths, view.search_path())
            }
        };
        let machine = setup.mode.variations.unwrap_or_default().machine_profile();
        Ok(Ok(Self {
            captures: [streams::capture(&paths.own)?, streams::capture(&paths.own)?],
            search_path,
            limits: setup.limits,
            login: setup.mode.checkout_date.map(|_| machine.user),
            supervisor: Supervisor::new(setup.level == SandboxLevel::Strict)?,
            watcher: Watcher::new(setup.mode, confined.as_ref().map(|it| &it.proc), &paths.root),
            paths,
            confined,
        }))
    }

    fn run(
        &mut self,
        request: &WorkerRequest,
        attached: &[OwnedFd],
        socket: &UnixStream,
    ) -> io::Result<(WorkerReply, Vec<OwnedFd>)> {
        let [stdout, stderr] = self.captures.each_ref().map(CapturedStream::new);
        let mut streams = [stdout?, stderr?];
        if let [echo] = attached {
            streams[0].echo = Some(echo.try_clone()?.into());
        }
        let begun = self.confined.as_mut().map(|it| it.sandbox.begin(request));
        let layers = match begun.transpose()? {
            None => Vec::new(),
            Some(Ok(layers)) => layers,
            Some(Err(reason)) => return Ok((WorkerReply::Retry(reason), vec![])),
        };
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let root = rustix::fs::open(&self.paths.root, flags, Mode::empty());
        let root = root.context("open its root")?;
        let mut reply = match self.execute(request, layers, &streams, attached, socket)? {
            Ok(ended) => ended,
            Err(AbortReason::Retry(reason)) => WorkerReply::Retry(reason),
            Err(AbortReason::CannotStart(error)) => {
                WorkerReply::CannotStart { errno: error.raw_os_error().unwrap_or(libc::EINVAL) }
            }
        };
        if let Some(Isolation { sandbox, .. }) = &mut self.confined {
            sandbox.end()?;
            if let WorkerReply::Ended(_, observed) = &mut reply {
                observed.unapplied.extend_from_slice(sandbox.unapplied());
            }
        }
        Ok((reply, [root].into_iter().chain(streams.map(|it| it.file.into())).collect()))
    }

    /// Runs the command until none of its processes is left.
    fn execute(
        &mut self,
        request: &WorkerRequest,
        layers: Vec<PathBuf>,
        streams: &[CapturedStream; 2],
        attached: &[OwnedFd],
        socket: &UnixStream,
    ) -> io::Result<Result<WorkerReply, AbortReason>> {
        let (watcher, confined) = (&mut self.watcher, self.confined.as_ref());
        let recorder = confined.map(|Isolation { proc, classifier, announcer, .. }| {
            FootprintRecorder::new(proc.clone(), classifier.clone(), announcer.clone(), layers)
        });
        let started = watcher.start(recorder, |launch| {
            let launch_confined = |program, words: &[&String]| {
                let mut command =
                    command::new(program, words, request, &self.paths.root, streams, attached)?;
                if let Some(user) = self.login {
                    command::add_login(&mut command, request, &self.paths.root, user);
                }
                if let Some(confined) = confined {
                    confined.sandbox.confine(&mut command)?;
                }
                launch(command)
            };
            command::start(request, &self.search_path, launch_confined)
        });
        let leader = match started {
            Ok(leader) => leader,
            Err(failure) => return Ok(Err(failure)),
        };
        let mut monitor = LimitMonitor::new(self.limits, &self.paths, streams);
        let exit = self.supervisor.wait(leader, request, &mut monitor, watcher, socket);
        self.supervisor.kill_all()?;
        let observed = watcher.end();
        let exit = exit?.map_err(AbortReason::Retry);
        streams.iter().try_for_each(CapturedStream::drain)?;
        let too_long =
            monitor.trim_output()?.then_some(ActionExit::Exceeded(LimitedResource::Output));
        Ok(exit.and_then(|exit| Ok(WorkerReply::Ended(too_long.unwrap_or(exit), observed?.into()))))
    }
}
