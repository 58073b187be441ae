//! Watches through `ptrace`: a held call stops its thread, and no signal can interrupt it there.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;

use libc::{seccomp_data, sock_filter};
use rustix::process::{self, DumpableBehavior, Pid, Signal, WaitOptions, WaitStatus};

use super::disguise::Disguise;
use super::{Aborted, Launch, Recorder, calls};
use crate::protocol::{Seen, Unfit};
use crate::sys::{self, Order};
use crate::{Variations, bpf};

const OPTIONS: i32 = libc::PTRACE_O_TRACESECCOMP
    | libc::PTRACE_O_TRACECLONE
    | libc::PTRACE_O_TRACEFORK
    | libc::PTRACE_O_TRACEVFORK
    | libc::PTRACE_O_TRACEEXEC
    | libc::PTRACE_O_TRACESYSGOOD
    | libc::PTRACE_O_EXITKILL;

/// A traced thread stops with this signal when a system call returns.
const RETURNS: i32 = libc::SIGTRAP | 0x80;

pub struct Tracer {
    filter: Vec<sock_filter>,
    disguise: Option<Disguise>,
    /// The current action's recorder, and the socket on which its process reports a failure to
    /// start.
    action: Option<(Recorder, UnixStream)>,
}

impl Tracer {
    pub fn new(variations: Option<Variations>) -> Self {
        let hold = bpf::answer(libc::SECCOMP_RET_TRACE);
        let disguise = variations.map(Disguise::new);
        let mut rules = calls::rules(&hold, true);
        rules.extend(disguise.iter().flat_map(|disguise| disguise.rules(&hold)));
        Self { filter: bpf::compile(&rules), disguise, action: None }
    }

    /// The worker must have only one thread.
    pub fn start(
        &mut self,
        recorder: Recorder,
        start: impl FnOnce(Launch) -> io::Result<Pid>,
    ) -> Result<Pid, Aborted> {
        let (mut ours, theirs) = UnixStream::pair().map_err(Aborted::CannotStart)?;
        let Some(child) = sys::fork().map_err(Aborted::CannotStart)? else {
            drop(ours);
            self.become_action(theirs, start);
        };
        drop(theirs);
        let seized =
            ours.read_exact(&mut [0]).and_then(|()| sys::order(child, Order::Seize(OPTIONS)));
        if seized.and_then(|()| ours.write_all(&[0])).is_err() {
            let _ = process::kill_process(child, Signal::KILL);
            let _ =
                rustix::io::retry_on_intr(|| process::waitpid(Some(child), WaitOptions::empty()));
            return Err(Aborted::Unfit(Unfit::NoTracer));
        }
        self.action = Some((recorder, ours));
        Ok(child)
    }

    /// Runs in the child. It waits to be traced, because a held call fails if there is no tracer.
    fn become_action(
        &self,
        mut worker: UnixStream,
        start: impl FnOnce(Launch) -> io::Result<Pid>,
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

    pub fn attend(&mut self, thread: Pid, status: WaitStatus) {
        let (signal, event) = (status.stopping_signal().unwrap_or(0), status.as_raw() >> 16);
        let order = match (event, signal) {
            (libc::PTRACE_EVENT_SECCOMP, _) => self.held(thread),
            (libc::PTRACE_EVENT_STOP, libc::SIGTRAP) => Order::Continue(0),
            (libc::PTRACE_EVENT_STOP, _) => Order::Listen,
            (0, RETURNS) | (libc::PTRACE_EVENT_EXEC, _) => {
                if let Some((disguise, stop)) =
                    self.disguise.as_mut().zip(sys::stop_of(thread).ok())
                {
                    match event {
                        0 => disguise.returned(thread, stop.value),
                        _ => disguise.executed(thread, &stop),
                    }
                }
                Order::Continue(0)
            }
            (0, _) => Order::Continue(signal),
            _ => Order::Continue(0),
        };
        // The request fails only if the thread has been killed since it stopped.
        let _ = sys::order(thread, order);
    }

    fn held(&mut self, thread: Pid) -> Order {
        let (Some((recorder, _)), Ok(stop)) = (&mut self.action, sys::stop_of(thread)) else {
            return Order::Continue(0);
        };
        let call = seccomp_data {
            nr: stop.value as i32,
            arch: stop.arch,
            instruction_pointer: stop.instruction_pointer,
            args: stop.arguments,
        };
        recorder.observe(thread, &call);
        let wants_result = self.disguise.as_mut().is_some_and(|it| it.called(thread, &call));
        if wants_result { Order::Finish } else { Order::Continue(0) }
    }

    pub fn unfit(&self) -> Option<Unfit> {
        self.action.as_ref()?.0.unfit
    }

    /// Returns what was observed of an action whose processes are all dead.
    pub fn end(&mut self) -> Result<Seen, Aborted> {
        let (unapplied, reordered) = self.disguise.as_mut().map(Disguise::end).unwrap_or_default();
        let Some((recorder, mut child)) = self.action.take() else { return Ok(Seen::default()) };
        let mut errno = [0; 4];
        if child.read_exact(&mut errno).is_ok() {
            return Err(Aborted::CannotStart(io::Error::from_raw_os_error(i32::from_ne_bytes(
                errno,
            ))));
        }
        recorder.finish().map(|seen| Seen { unapplied, reordered, ..seen }).map_err(Aborted::Unfit)
    }
}
