//! Watches through `ptrace`: a held call stops its thread, and no signal can interrupt it there.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use libc::{seccomp_data, sock_filter};
use rustix::process::{self, DumpableBehavior, Pid, Signal, WaitOptions, WaitStatus};

use super::calls;
use super::recorder::FootprintRecorder;
use super::rewrite::SyscallRewriter;
use crate::protocol::{AbortReason, Observations, RetryReason};
use crate::sys::trace::{self, PtraceRequest};
use crate::variation::Variations;
use crate::{bpf, sys};

/// Runs a command, either in a new process or in place of the current one.
pub type LaunchFn = fn(Command) -> io::Result<Pid>;

const OPTIONS: i32 = libc::PTRACE_O_TRACESECCOMP
    | libc::PTRACE_O_TRACECLONE
    | libc::PTRACE_O_TRACEFORK
    | libc::PTRACE_O_TRACEVFORK
    | libc::PTRACE_O_TRACEEXEC
    | libc::PTRACE_O_TRACESYSGOOD
    | libc::PTRACE_O_EXITKILL;

/// A traced thread stops with this signal when a system call returns.
const SYSCALL_TRAP: i32 = libc::SIGTRAP | 0x80;

pub struct Tracer {
    filter: Vec<sock_filter>,
    rewriter: Option<SyscallRewriter>,
    /// The current action's recorder, and the socket on which it reports a failure to start.
    action: Option<(FootprintRecorder, UnixStream)>,
}

impl Tracer {
    pub fn new(variations: Option<Variations>) -> Self {
        let hold = bpf::answer(libc::SECCOMP_RET_TRACE);
        let rewriter = variations.map(SyscallRewriter::new);
        let mut rules = calls::rules(&hold, true);
        rules.extend(rewriter.iter().flat_map(|rewriter| rewriter.rules(&hold)));
        Self { filter: bpf::compile(&rules), rewriter, action: None }
    }

    /// Forks and traces the first process of an action. The worker must have only one thread.
    pub fn start(
        &mut self,
        recorder: FootprintRecorder,
        start: impl FnOnce(LaunchFn) -> io::Result<Pid>,
    ) -> Result<Pid, AbortReason> {
        let (mut ours, theirs) = UnixStream::pair().map_err(AbortReason::CannotStart)?;
        let Some(child) = sys::fork().map_err(AbortReason::CannotStart)? else {
            drop(ours);
            self.become_action(theirs, start);
        };
        drop(theirs);
        let seized = ours
            .read_exact(&mut [0])
            .and_then(|()| trace::ptrace(child, PtraceRequest::Seize(OPTIONS)));
        if seized.and_then(|()| ours.write_all(&[0])).is_err() {
            let _ = process::kill_process(child, Signal::KILL);
            let _ =
                rustix::io::retry_on_intr(|| process::waitpid(Some(child), WaitOptions::empty()));
            return Err(AbortReason::Retry(RetryReason::NoTracer));
        }
        self.action = Some((recorder, ours));
        Ok(child)
    }

    /// Runs in the child. It waits to be traced, because a held call fails if there is no tracer.
    fn become_action(
        &self,
        mut worker: UnixStream,
        start: impl FnOnce(LaunchFn) -> io::Result<Pid>,
    ) -> ! {
        let run = || {
            process::set_dumpable_behavior(DumpableBehavior::Dumpable)?;
            (&worker).write_all(&[0])?;
            (&worker).read_exact(&mut [0])?;
            sys::install_filter(&self.filter, 0)?;
            start(|mut command| Err(command.exec()))
        };
        let errno = run().err().and_then(|error| error.raw_os_error()).unwrap_or(libc::EINVAL);
        let _ = worker.write_all(&errno.to_ne_bytes());
        std::process::exit(127)
    }

    pub fn handle_stop(&mut self, thread: Pid, status: WaitStatus) {
        let (signal, event) = (status.stopping_signal().unwrap_or(0), status.as_raw() >> 16);
        let request = match (event, signal) {
            (libc::PTRACE_EVENT_SECCOMP, _) => self.handle_held_call(thread),
            (libc::PTRACE_EVENT_STOP, libc::SIGTRAP) => PtraceRequest::Continue(0),
            (libc::PTRACE_EVENT_STOP, _) => PtraceRequest::Listen,
            (0, SYSCALL_TRAP) | (libc::PTRACE_EVENT_EXEC, _) => {
                if let Some((rewriter, stop)) =
                    self.rewriter.as_mut().zip(trace::syscall_stop(thread).ok())
                {
                    match event {
                        0 => rewriter.on_return(thread, stop.value),
                        _ => rewriter.on_exec(thread, &stop),
                    }
                }
                PtraceRequest::Continue(0)
            }
            (0, _) => PtraceRequest::Continue(signal),
            _ => PtraceRequest::Continue(0),
        };
        // The request fails only if the thread has been killed since it stopped.
        let _ = trace::ptrace(thread, request);
    }

    fn handle_held_call(&mut self, thread: Pid) -> PtraceRequest {
        let (Some((recorder, _)), Ok(stop)) = (&mut self.action, trace::syscall_stop(thread))
        else {
            return PtraceRequest::Continue(0);
        };
        let call = seccomp_data {
            nr: stop.value as i32,
            arch: stop.arch,
            instruction_pointer: stop.instruction_pointer,
            args: stop.arguments,
        };
        recorder.observe(thread, &call);
        let wants_result = self.rewriter.as_mut().is_some_and(|it| it.on_call(thread, &call));
        if wants_result { PtraceRequest::Finish } else { PtraceRequest::Continue(0) }
    }

    pub fn retry_reason(&self) -> Option<RetryReason> {
        self.action.as_ref()?.0.retry_reason
    }

    /// Returns what was observed of an action whose processes are all dead.
    pub fn end(&mut self) -> Result<Observations, AbortReason> {
        let (unapplied, reordered) =
            self.rewriter.as_mut().map(SyscallRewriter::end).unwrap_or_default();
        let Some((recorder, mut child)) = self.action.take() else {
            return Ok(Observations::default());
        };
        let mut errno = [0; 4];
        if child.read_exact(&mut errno).is_ok() {
            let cause = io::Error::from_raw_os_error(i32::from_ne_bytes(errno));
            return Err(AbortReason::CannotStart(cause));
        }
        let observed = recorder.finish().map_err(AbortReason::Retry)?;
        Ok(Observations { unapplied, reordered, ..observed })
    }
}
