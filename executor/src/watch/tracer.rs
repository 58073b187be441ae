//! Follows every thread of an action with `ptrace`.
//!
//! Beside a listener, a thread stops only when it gets a signal or starts another. Without one, it
//! also stops at each held call, where no signal can interrupt it.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use libc::{seccomp_data, sock_filter};
use rustix::process::{self, DumpableBehavior, Pid, Signal, WaitOptions, WaitStatus};

use super::audit::AuditTracer;
use super::caller::{HeldThread, ProcFs};
use super::calls::{self, HeldCall};
use super::listener::{AttachRequest, SeccompListener, SharedRecorder};
use super::recorder::FootprintRecorder;
use super::signals;
use crate::incomplete::{RetryReason, UnwatchedReason};
use crate::protocol::{AbortReason, Observations};
use crate::sys::trace::{self, PtraceRequest};
use crate::variation::Variations;
use crate::{bpf, sys};

/// Runs a command, either in a new process or in place of the current one.
pub type LaunchFn = fn(Command) -> io::Result<Pid>;

const FOLLOW_THREADS: i32 = libc::PTRACE_O_TRACECLONE
    | libc::PTRACE_O_TRACEFORK
    | libc::PTRACE_O_TRACEVFORK
    | libc::PTRACE_O_EXITKILL;
const STOP_AT_CALLS: i32 =
    libc::PTRACE_O_TRACESECCOMP | libc::PTRACE_O_TRACEEXEC | libc::PTRACE_O_TRACESYSGOOD;

pub struct Tracer {
    proc: ProcFs,
    holder: CallHolder,
    audit: Option<AuditTracer>,
    recorder: SharedRecorder,
    /// The current action reports a failure to start on this socket.
    child: Option<UnixStream>,
    /// The targets of these requests are let go at their next stop.
    leaving: Vec<AttachRequest>,
}

/// Who holds the calls.
enum CallHolder {
    Listener(SeccompListener),
    /// The tracer does, through this filter, which each action installs.
    Tracer(Vec<sock_filter>),
}

impl Tracer {
    pub fn new(proc: ProcFs, variations: Option<Variations>, root: &Path) -> Self {
        let recorder = SharedRecorder::default();
        let audit =
            variations.map(|it| AuditTracer::new(proc.clone(), it, &root.to_string_lossy()));
        let can_listen = trace::CAN_REPEAT_CALLS && audit.is_none();
        let holder = match can_listen.then(|| SeccompListener::new(recorder.clone())).flatten() {
            Some(listener) => CallHolder::Listener(listener),
            None => {
                let hold = bpf::answer(libc::SECCOMP_RET_TRACE);
                let mut rules = calls::rules(&hold);
                rules.extend(audit.iter().flat_map(|audit| audit.rules(&hold)));
                CallHolder::Tracer(bpf::compile(&rules))
            }
        };
        Self { proc, holder, audit, recorder, child: None, leaving: Vec::new() }
    }

    /// Forks and traces the first process of an action.
    pub fn start(
        &mut self,
        recorder: FootprintRecorder,
        start: impl FnOnce(LaunchFn) -> io::Result<Pid>,
    ) -> Result<Pid, AbortReason> {
        let (mut ours, theirs) = UnixStream::pair().map_err(AbortReason::CannotStart)?;
        // The only other thread is the listener's, which is idle between actions.
        let Some(child) = sys::fork().map_err(AbortReason::CannotStart)? else {
            drop(ours);
            self.become_action(theirs, start);
        };
        drop(theirs);
        *self.recorder.lock() = Some(recorder);
        let options = match self.holder {
            CallHolder::Listener(_) => FOLLOW_THREADS,
            CallHolder::Tracer(_) => FOLLOW_THREADS | STOP_AT_CALLS,
        };
        let seized = ours
            .read_exact(&mut [0])
            .and_then(|()| trace::ptrace(child, PtraceRequest::Seize(options)));
        if seized.and_then(|()| ours.write_all(&[0])).is_err() {
            let _ = process::kill_process(child, Signal::KILL);
            let _ =
                rustix::io::retry_on_intr(|| process::waitpid(Some(child), WaitOptions::empty()));
            return Err(AbortReason::Retry(RetryReason::NoTracer));
        }
        self.child = Some(ours);
        Ok(child)
    }

    /// Runs in the child. It waits to be traced, or the processes that it starts would not be.
    fn become_action(
        &self,
        mut worker: UnixStream,
        start: impl FnOnce(LaunchFn) -> io::Result<Pid>,
    ) -> ! {
        let run = || {
            process::set_dumpable_behavior(DumpableBehavior::Dumpable)?;
            (&worker).write_all(&[0])?;
            (&worker).read_exact(&mut [0])?;
            if let CallHolder::Tracer(filter) = &self.holder {
                sys::install_filter(filter, 0)?;
            }
            start(|mut command| Err(command.exec()))
        };
        let errno = run().err().and_then(|error| error.raw_os_error()).unwrap_or(libc::EINVAL);
        let _ = worker.write_all(&errno.to_ne_bytes());
        std::process::exit(127)
    }

    /// Stops the threads that the action wants to trace, since a thread can have only one tracer
    /// and can be let go only while it is stopped. Fails if the action has to be retried.
    pub fn poll(&mut self) -> Result<(), RetryReason> {
        while let CallHolder::Listener(listener) = &self.holder
            && let Some(request) = listener.next_attach_request()
        {
            // A first thread that has ended before the others never stops again.
            let target = HeldThread { thread: request.target, proc: &self.proc };
            let is_alive = target.status().is_ok_and(|status| !status.is_zombie());
            if is_alive && trace::ptrace(request.target, PtraceRequest::Interrupt).is_ok() {
                self.leaving.push(request);
            } else {
                listener.grant(request);
            }
        }
        self.recorder.lock().as_ref().and_then(|it| it.retry_reason).map_or(Ok(()), Err)
    }

    pub fn handle_event(&mut self, thread: Pid, status: WaitStatus) {
        let waiting: Vec<_> = self.leaving.extract_if(.., |it| it.target == thread).collect();
        if let Some(signal) = status.stopping_signal() {
            let request = match self.handle_stop(thread, status.as_raw() >> 16, signal) {
                request if waiting.is_empty() => request,
                PtraceRequest::Continue(signal) => PtraceRequest::Detach(signal),
                _ => PtraceRequest::Detach(0),
            };
            // The request fails only if the thread has been killed since it stopped.
            let _ = trace::ptrace(thread, request);
        } else if let Some(audit) = &mut self.audit {
            audit.on_exit(thread);
        }
        if let CallHolder::Listener(listener) = &self.holder {
            for request in waiting {
                listener.grant(request);
            }
        }
    }

    /// Deals with a stopped thread, and returns how it is to go on.
    fn handle_stop(&mut self, thread: Pid, event: i32, signal: i32) -> PtraceRequest {
        if self.audit.as_mut().is_some_and(|audit| audit.on_stop(thread, event, signal)) {
            return PtraceRequest::Continue(0);
        }
        match (event, signal) {
            (libc::PTRACE_EVENT_SECCOMP, _) => self.handle_held_call(thread),
            (libc::PTRACE_EVENT_STOP, libc::SIGTRAP) => PtraceRequest::Continue(0),
            (libc::PTRACE_EVENT_STOP, _) => PtraceRequest::Listen,
            (0, trace::SYSCALL_TRAP) => PtraceRequest::Continue(0),
            (0, _) => {
                if let CallHolder::Listener(_) = self.holder {
                    // This too fails only if the thread has been killed.
                    let _ =
                        signals::repeat_interrupted_call(HeldThread { thread, proc: &self.proc });
                }
                PtraceRequest::Continue(signal)
            }
            _ => PtraceRequest::Continue(0),
        }
    }

    fn handle_held_call(&mut self, thread: Pid) -> PtraceRequest {
        let Ok(stop) = trace::syscall_stop(thread) else { return PtraceRequest::Continue(0) };
        let data = seccomp_data {
            nr: stop.value as i32,
            arch: stop.arch,
            instruction_pointer: stop.instruction_pointer,
            args: stop.arguments,
        };
        match (calls::decode(&data), &mut *self.recorder.lock()) {
            // Every held call of a thread that we do not trace would fail.
            (Some(HeldCall::Attach(_) | HeldCall::CloneUntraced), Some(recorder)) => {
                recorder.retry_reason = Some(RetryReason::WatchesItself);
            }
            (Some(call), Some(recorder)) => recorder.observe(thread, call, &data),
            _ => {}
        }
        let wants_result =
            self.audit.as_mut().is_some_and(|it| it.on_call(thread, &data, stop.stack_pointer));
        if wants_result { PtraceRequest::Finish } else { PtraceRequest::Continue(0) }
    }

    /// Returns what was observed of an action whose processes are all dead.
    pub fn end(&mut self) -> Result<Observations, AbortReason> {
        if let CallHolder::Listener(listener) = &self.holder {
            listener.flush();
        }
        self.leaving.clear();
        let audit = self.audit.as_mut().map(AuditTracer::end);
        let Some((recorder, mut child)) = self.recorder.lock().take().zip(self.child.take()) else {
            return Ok(Observations::unwatched(UnwatchedReason::NotRequested));
        };
        let mut errno = [0; 4];
        if child.read_exact(&mut errno).is_ok() {
            let cause = io::Error::from_raw_os_error(i32::from_ne_bytes(errno));
            return Err(AbortReason::CannotStart(cause));
        }
        let observed = recorder.finish().map_err(AbortReason::Retry)?;
        Ok(match audit {
            Some(audit) => audit.add_to(observed),
            None => observed,
        })
    }
}
