//! The process that spawns actions.
//!
//! The worker is small, so spawning is cheap however large the build is, and it adopts every orphan
//! of an action. It depends on no thread of the executor. When the executor ends, even by SIGKILL,
//! the worker notices that its socket has closed.

mod command;
mod processes;
mod table;
mod usage;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::Dir;
use rustix::fs::{Mode, OFlags};

use crate::error::Context;
use crate::protocol::{self, Reply, Request, Setup, Unavailable, Unfit, WORKER_NAME};
use crate::sandbox::{Places, Sandbox};
use crate::view::{self, View};
use crate::watch::{Aborted, Proc, Recorder, Territory, Watch};
use crate::{ActionExit, ActionLimits, LimitedResource, SandboxLevel, files, sys};
use processes::Processes;
use usage::Usage;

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
    sys::forget_inheritance()?;
    // We leave the terminal and its signals behind, because the executor decides when actions end.
    rustix::process::setsid()?;
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;

    let (setup, _): (Setup, _) = protocol::receive(&socket)?;
    let mut worker = match Worker::new(&setup)? {
        Ok(worker) => worker,
        Err(unavailable) => return protocol::send(&socket, &Err::<(), _>(unavailable), &[]),
    };
    protocol::send(&socket, &Ok::<_, Unavailable>(()), &[])?;
    loop {
        let (request, wiring) = protocol::receive(&socket)?;
        let result = worker.run(&request, &wiring, &socket);
        let (reply, fds) =
            result.unwrap_or_else(|error| (Reply::Broken(error.to_string()), vec![]));
        let fds: Vec<_> = fds.iter().map(AsFd::as_fd).collect();
        protocol::send(&socket, &reply, &fds)?;
    }
}

struct Worker {
    dir: Dir,
    places: Places,
    search_path: Vec<PathBuf>,
    limits: ActionLimits,
    processes: Processes,
    confined: Option<Confined>,
    watch: Result<Watch, Unfit>,
}

struct Confined {
    sandbox: Sandbox,
    territory: Arc<Territory>,
    proc: Proc,
}

impl Worker {
    fn new(setup: &Setup) -> io::Result<Result<Self, Unavailable>> {
        let (confined, places, search_path) = match &setup.confinement {
            None => {
                (None, Places::on_host(Path::new(&setup.directory)), view::search_path(|_| true))
            }
            Some(confinement) => {
                let enter = |view| Ok((Sandbox::enter(setup, confinement, &view)?, view));
                let ((sandbox, places), view) = match View::new(confinement).and_then(enter) {
                    Ok(entered) => entered,
                    Err(unavailable) => return Ok(Err(unavailable)),
                };
                let territory = Arc::new(sandbox.territory(&places, &view));
                let confined = Confined { sandbox, territory, proc: Proc::open(&places.proc)? };
                (Some(confined), places, view.search_path())
            }
        };
        Ok(Ok(Self {
            dir: Dir::from_std_file(File::open(&places.own)?),
            places,
            search_path,
            limits: setup.limits,
            processes: Processes::new(setup.level == SandboxLevel::Strict)?,
            confined,
            watch: Watch::new(setup.mode),
        }))
    }

    fn run(
        &mut self,
        request: &Request,
        wiring: &[OwnedFd],
        socket: &UnixStream,
    ) -> io::Result<(Reply, Vec<OwnedFd>)> {
        let streams = [capture(&self.dir, "stdout")?, capture(&self.dir, "stderr")?];
        let begun = self.confined.as_mut().map(|it| it.sandbox.begin(request, &streams));
        let Some(layers) = begun.unwrap_or(Ok(Some(Vec::new())))? else {
            return Ok((Reply::Unfit(Unfit::NoOverlay), vec![]));
        };
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let root = rustix::fs::open(&self.places.root, flags, Mode::empty());
        let root = root.context("open its root")?;
        let mut reply = match self.execute(request, layers, &streams, wiring, socket)? {
            Ok(ended) => ended,
            Err(Aborted::Unfit(unfit)) => Reply::Unfit(unfit),
            Err(Aborted::CannotStart(error)) => {
                Reply::CannotStart { errno: error.raw_os_error().unwrap_or(libc::EINVAL) }
            }
        };
        if let Some(Confined { sandbox, .. }) = &mut self.confined {
            sandbox.end()?;
            if let Reply::Ended(_, seen) = &mut reply {
                seen.unapplied.extend_from_slice(sandbox.unapplied());
            }
        }
        Ok((reply, [root].into_iter().chain(streams.map(OwnedFd::from)).collect()))
    }

    /// Runs the command until none of its processes is left.
    fn execute(
        &mut self,
        request: &Request,
        layers: Vec<PathBuf>,
        streams: &[File; 2],
        wiring: &[OwnedFd],
        socket: &UnixStream,
    ) -> io::Result<Result<Reply, Aborted>> {
        let watch = match &mut self.watch {
            Ok(watch) => watch,
            Err(unfit) => return Ok(Err(Aborted::Unfit(*unfit))),
        };
        let confined = self.confined.as_ref();
        let recorder =
            confined.map(|it| Recorder::new(it.proc.clone(), it.territory.clone(), layers));
        let started = watch.start(recorder, |launch| {
            let confined = |program, words: &[&String]| {
                let mut command =
                    command::new(program, words, request, &self.places.root, streams, wiring)?;
                confined.map(|it| it.sandbox.confine(&mut command)).transpose()?;
                launch(command)
            };
            command::start(request, &self.search_path, confined)
        });
        let leader = match started {
            Ok(leader) => leader,
            Err(failure) => return Ok(Err(failure)),
        };
        let mut usage = Usage::new(self.limits, &self.places, streams);
        let exit = self.processes.wait(leader, request, &mut usage, watch, socket);
        let seen = watch.end(|| self.processes.kill_all())?;
        let exit = exit?.map_err(Aborted::Unfit);
        let too_long =
            usage.trim_output()?.then_some(ActionExit::Exceeded(LimitedResource::Output));
        Ok(exit.and_then(|exit| Ok(Reply::Ended(too_long.unwrap_or(exit), seen?))))
    }
}

/// Creates the file that captures one of the action's streams.
fn capture(dir: &Dir, name: &str) -> io::Result<File> {
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    files::remove(dir, name)?;
    let file = rustix::fs::openat(dir, name, flags, Mode::RUSR | Mode::WUSR);
    Ok(file.context(format_args!("create a file for {name}"))?.into())
}
