//! What the tracer does for an audit: it passes each event to the rewriter and to the record.
//!
//! Inspecting a thread fails if the thread has been killed, or forbids it. The record then lacks
//! an entry, which it can bear, so those errors are dropped here.

use libc::{PTRACE_EVENT_CLONE, PTRACE_EVENT_FORK, PTRACE_EVENT_VFORK, seccomp_data};
use rustix::process::Pid;

use super::caller::ProcFs;
use super::calls;
use super::processes::{self, ProcessRecorder};
use super::rewrite::{RewriteSummary, SyscallRewriter};
use crate::bpf::{FilterDecision, FilterRule};
use crate::process_record::ProcessRecord;
use crate::protocol::Observations;
use crate::sys::trace;
use crate::variation::{UnappliedVariation, Variation, Variations};

pub struct AuditTracer {
    rewriter: SyscallRewriter,
    recorder: ProcessRecorder,
}

/// What an audit's tracer has learnt of one action.
pub struct AuditObservations(RewriteSummary, ProcessRecord);

impl AuditTracer {
    pub fn new(proc: ProcFs, variations: Variations, root: &str) -> Self {
        let recorder = ProcessRecorder::new(proc.clone(), root);
        Self { rewriter: SyscallRewriter::new(proc, variations, root), recorder }
    }

    pub fn rules(&self, hold: &FilterDecision) -> Vec<FilterRule> {
        self.rewriter.rules(hold).into_iter().chain(processes::rules(hold)).collect()
    }

    /// Notes the start of a call, and returns whether the thread must stop when the call returns.
    pub fn on_call(&mut self, thread: Pid, call: &seccomp_data, stack: u64) -> bool {
        if self.rewriter.postpones_call(thread) {
            return true;
        }
        let is_recorded = self.recorder.on_call(thread, calls::decode(call), call);
        self.rewriter.on_call(thread, call, stack) || is_recorded
    }

    /// Deals with any other stop. Returns whether its signal was meant for the audit alone.
    pub fn on_stop(&mut self, thread: Pid, event: i32, signal: i32) -> bool {
        let mut is_ours = false;
        match (event, signal) {
            (PTRACE_EVENT_FORK | PTRACE_EVENT_VFORK | PTRACE_EVENT_CLONE, _) => {
                _ = trace::new_thread(thread).and_then(|new| self.recorder.on_thread(new));
            }
            (libc::PTRACE_EVENT_STOP, libc::SIGTRAP) => _ = self.recorder.on_thread(thread),
            (libc::PTRACE_EVENT_EXEC, _) => {
                _ = self.recorder.on_exec(thread);
                if let Ok(stop) = trace::syscall_stop(thread) {
                    self.rewriter.on_exec(thread, &stop);
                }
            }
            (0, trace::SYSCALL_TRAP) => {
                if let Ok(stop) = trace::syscall_stop(thread) {
                    _ = self.recorder.on_return(thread, stop.value);
                    self.rewriter.on_return(thread, stop.value);
                }
            }
            (0, libc::SIGSEGV) => is_ours = self.rewriter.on_fault(thread),
            _ => {}
        }
        self.recorder.meet(thread, self.rewriter.take_met());
        is_ours
    }

    pub fn on_exit(&mut self, thread: Pid) {
        self.rewriter.on_exit(thread);
        self.recorder.on_exit(thread);
    }

    /// Returns what was learnt, and prepares for the next action.
    pub fn end(&mut self) -> AuditObservations {
        AuditObservations(self.rewriter.end(), self.recorder.end())
    }
}

impl AuditObservations {
    pub fn add_to(self, observed: Observations) -> Observations {
        let Self(RewriteSummary { mut unapplied, reordered, shows_real_processor }, record) = self;
        // Most actions never ask, and a warning for each would only teach users to overlook it.
        if shows_real_processor && observed.footprint.as_ref().is_ok_and(|it| it.uses_processor) {
            let reason = "this processor cannot be made to pose as another".into();
            unapplied.push(UnappliedVariation { variation: Variation::CpuModel, reason });
        }
        let processes = Some(ProcessRecord { reordered, ..record });
        Observations { unapplied, processes, ..observed }
    }
}
