//! Waits for an action, and then leaves none of its processes alive.
//!
//! Orphans become our children, because we are their namespace's init or their subreaper. So
//! the action is over exactly when we have no child left.

use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Instant;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::process::{self, Pid, Signal, WaitOptions, WaitStatus};

use super::streams::CapturedStream;
use super::usage::{LimitMonitor, list_processes};
use crate::action::ActionExit;
use crate::incomplete::RetryReason;
use crate::protocol::WorkerRequest;
use crate::sys;
use crate::watch::Watcher;

pub struct Supervisor {
    is_init: bool,
    /// The number of each signal that arrives can be read from this socket.
    signals: UnixStream,
}

impl Supervisor {
    pub fn new(is_init: bool) -> io::Result<Self> {
        // An init gets only the signals that it handles, so its action cannot stop it.
        let signals: &[_] = if is_init {
            &[libc::SIGCHLD]
        } else {
            process::set_child_subreaper(Some(process::getpid()))?;
            &[libc::SIGCHLD, libc::SIGHUP, libc::SIGINT, libc::SIGTERM]
        };
        Ok(Self { is_init, signals: sys::forward_signals(signals)? })
    }

    /// Waits for `leader` to end, or for a reason to kill it.
    pub fn wait(
        &self,
        leader: Pid,
        request: &WorkerRequest,
        monitor: &mut LimitMonitor,
        watcher: &mut Watcher,
        executor: &UnixStream,
    ) -> io::Result<Result<ActionExit, RetryReason>> {
        let deadline = request.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        loop {
            if let Err(reason) = watcher.poll() {
                return Ok(Err(reason));
            }
            let until = deadline.map_or(monitor.next_poll, |it| it.min(monitor.next_poll));
            let event = reap(WaitOptions::NOHANG)?;
            match event {
                Some((pid, status)) if pid == leader && !status.stopped() => {
                    return Ok(Ok(exit(status)));
                }
                Some((thread, status)) => watcher.handle_event(thread, status),
                None => {}
            }
            // Traced threads can keep us busy for ever, and the executor must still be heard.
            if event.is_none() || until <= Instant::now() {
                self.sleep(until, executor, monitor.streams)?;
            }
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                return Ok(Ok(ActionExit::TimedOut));
            }
            if let Some(limit) = monitor.exceeded()? {
                return Ok(Ok(ActionExit::Exceeded(limit)));
            }
        }
    }

    /// Sleeps until a child may have ended or has printed, or the time is up. Fails if the worker
    /// has to stop.
    fn sleep(
        &self,
        until: Instant,
        executor: &UnixStream,
        streams: &[CapturedStream; 2],
    ) -> io::Result<()> {
        let limit = Timespec::try_from(until.saturating_duration_since(Instant::now())).ok();
        let [stdout, stderr] = streams.each_ref().map(|stream| stream.reader.as_fd());
        let fds = [executor.as_fd(), self.signals.as_fd(), stdout, stderr];
        let mut fds = fds.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
        match rustix::event::poll(&mut fds, limit.as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        // The executor says nothing during an action, so this is the socket closing.
        if !fds[0].revents().is_empty() {
            return Err(io::Error::other("the executor has gone"));
        }
        for (stream, fd) in streams.iter().zip(&fds[2..]) {
            if !fd.revents().is_empty() {
                stream.drain()?;
            }
        }
        let mut numbers = [0; 64];
        let count = (&self.signals).read(&mut numbers).unwrap_or(0);
        match numbers[..count].iter().find(|&&number| i32::from(number) != libc::SIGCHLD) {
            Some(number) => Err(io::Error::other(format!("it was stopped by signal {number}"))),
            None => Ok(()),
        }
    }

    pub fn kill_all(&self) -> io::Result<()> {
        loop {
            match reap(WaitOptions::NOHANG) {
                Err(Errno::CHILD) => return Ok(()),
                Err(error) => return Err(error.into()),
                Ok(Some(_)) => continue,
                Ok(None) => {}
            }
            if self.is_init {
                sys::kill_namespace();
            } else {
                kill_children()?;
            }
            reap(WaitOptions::empty())?;
        }
    }
}

fn exit(status: WaitStatus) -> ActionExit {
    let code = || ActionExit::Code(status.exit_status().unwrap_or(-1));
    status.terminating_signal().map_or_else(code, ActionExit::Signal)
}

fn reap(options: WaitOptions) -> Result<Option<(Pid, WaitStatus)>, Errno> {
    let any_kind = WaitOptions::from_bits_retain(libc::__WALL.cast_unsigned());
    rustix::io::retry_on_intr(|| process::wait(options | any_kind))
}

/// Kills our children and their process groups. We adopt any grandchildren for the next round.
fn kill_children() -> io::Result<()> {
    let (us, our_group) = (process::getpid(), process::getpgrp());
    // A child's id cannot be reused until we reap it, so these signals reach no other process.
    for child in list_processes("/proc".as_ref())?.into_iter().filter(|it| it.parent == us) {
        if let Some(group) = process::getpgid(Some(child.pid)).ok().filter(|&it| it != our_group) {
            // Killing the group catches processes that multiply faster than we can list them.
            let _ = process::kill_process_group(group, Signal::KILL);
        }
        // A child that has become another user cannot be killed, so the caller waits for it.
        let _ = process::kill_process(child.pid, Signal::KILL);
    }
    Ok(())
}
