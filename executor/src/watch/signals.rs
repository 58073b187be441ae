//! Keeps signals from making held calls fail.
//!
//! A thread that waits for the listener sleeps interruptibly. If a signal wakes it, its call
//! returns `ERESTARTSYS`, which the kernel turns into `EINTR` for a handler without `SA_RESTART`.
//! No real `stat` fails like that, and a shell with background jobs would take an existing file for
//! missing. The tracer sees the signal first, and changes the result to `ERESTARTNOINTR`, so that
//! the kernel repeats the call after the handler.
//!
//! `SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV` is no cure. It does nothing for a call that the listener
//! has yet to receive, and before Linux 6.17 it misses a signal that races with the answer.

use std::io;

use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP, SIGXCPU, SIGXFSZ};
use rustix::fs::FileType;
use rustix::process;

use super::caller::HeldThread;
use super::calls::{self, HeldCall};
use crate::sys::trace;

/// These signals report what the thread itself did, so they do not arrive while it waits. The last
/// two belong to the C library, whose handlers have `SA_RESTART`.
const HARMLESS: [i32; 11] =
    [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP, SIGXCPU, SIGXFSZ, 32, 33];

/// Has a thread that is stopped with a signal repeat its call, if that was interrupted while held.
pub fn repeat_interrupted_call(caller: HeldThread) -> io::Result<()> {
    match trace::interrupted_call(caller.thread)?.as_ref().and_then(calls::decode) {
        Some(call) if !may_block(caller, call).unwrap_or(false) => {
            trace::repeat_call(caller.thread)
        }
        _ => Ok(()),
    }
}

/// Whether the call itself may have been waiting. It must then stay interruptible, or an `alarm`
/// could not end it, and its caller has to expect `EINTR` anyway.
fn may_block(caller: HeldThread, call: HeldCall) -> io::Result<bool> {
    Ok(match call {
        HeldCall::Open(path) | HeldCall::OpenHow(path, _) => {
            caller.type_of(path)? == FileType::Fifo
        }
        HeldCall::Reach { socket, .. } | HeldCall::Send { socket, .. } => {
            caller.is_blocking(socket)?
        }
        HeldCall::Socketcall => true,
        _ => false,
    })
}

/// Whether a signal could make this thread's held calls fail. That takes a handler, and a thread
/// that we do not trace. LeakSanitizer's threads have no such handler, but a debugger's do.
pub fn is_unprotected(caller: HeldThread) -> io::Result<bool> {
    let status = caller.status()?;
    if status.number("TracerPid", 10)? == process::getpid().as_raw_pid() as u64 {
        return Ok(false);
    }
    let harmless = HARMLESS.iter().fold(0, |set, signal| set | 1_u64 << (signal - 1));
    Ok(status.number("SigCgt", 16)? & !status.number("SigBlk", 16)? & !harmless != 0)
}
