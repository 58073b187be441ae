//! Holds calls through seccomp's user notification: a thread of the worker answers each one.
//!
//! The worker's main thread runs under the filter too, which saves installing it for each action.
//! That thread would therefore deadlock if it named a path while it has locked the recorder.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use rustix::process::{self, Pid, Signal};

use super::calls::{self, HeldCall};
use super::recorder::FootprintRecorder;
use super::spin::Spinner;
use crate::bpf;
use crate::sys::{self, trace};

/// The recorder of the current action, if there is one.
pub type SharedRecorder = Arc<Mutex<Option<FootprintRecorder>>>;

/// A held call by which the action wants to trace one of its own threads. Only the main thread can
/// make way for that, because it is the tracer, so the call stays held until it has.
pub struct AttachRequest {
    pub target: Pid,
    call: u64,
}

pub struct SeccompListener {
    handle: Arc<OwnedFd>,
    attach_requests: mpsc::Receiver<AttachRequest>,
}

impl SeccompListener {
    /// Returns `None` if there can be no listener, as when a container's runtime has the only one.
    pub fn new(recorder: SharedRecorder) -> Option<Self> {
        let (handles, first_handle) = mpsc::channel::<(Arc<OwnedFd>, _)>();
        let (requests, attach_requests) = mpsc::channel();
        // The listening thread starts before the filter is installed, so it is not subject to it.
        let serve = move || {
            first_handle.recv().map(|(it, spinner)| listen(&it, spinner, &recorder, &requests))
        };
        let thread = std::thread::Builder::new().spawn(serve).ok()?;
        let filter = bpf::compile(&calls::rules(&bpf::answer(libc::SECCOMP_RET_USER_NOTIF)));
        let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
        let Ok(Some(handle)) = sys::install_filter(&filter, flags) else {
            drop(handles);
            let _ = thread.join();
            return None;
        };
        let wakes_in_place =
            !sys::poses_as_old_kernel() && trace::enable_sync_wake_up(&handle).is_ok();
        let listener = Self { handle: Arc::new(handle), attach_requests };
        handles.send((listener.handle.clone(), (!wakes_in_place).then(Spinner::default))).ok()?;
        listener.flush();
        Some(listener)
    }

    pub fn next_attach_request(&self) -> Option<AttachRequest> {
        self.attach_requests.try_recv().ok()
    }

    pub fn grant(&self, request: AttachRequest) {
        release(&self.handle, request.call);
    }

    /// Waits until the listening thread has dealt with all earlier calls, whose callers must be
    /// dead. It then holds no lock, and needs none before an action makes a call.
    pub fn flush(&self) {
        // This call is held too, and calls are answered in order.
        let _ = rustix::fs::stat("");
        while self.next_attach_request().is_some() {}
    }
}

fn listen(
    handle: &OwnedFd,
    mut spinner: Option<Spinner>,
    recorder: &SharedRecorder,
    requests: &mpsc::Sender<AttachRequest>,
) {
    let worker = process::getpid();
    let wake_main_thread = || _ = process::kill_process(worker, Signal::CHILD);
    loop {
        if let Some(spinner) = &mut spinner {
            spinner.wait(handle);
        }
        let held = match trace::next_held_call(handle) {
            Ok(held) => held,
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EINTR)) => {
                continue;
            }
            // Without a listener, every held call would hang from now on.
            Err(_) => std::process::exit(1),
        };
        let thread = Pid::from_raw(held.pid.cast_signed()).filter(|thread| *thread != worker);
        if let Some(thread) = thread
            && let Some(call) = calls::decode(&held.data)
            && let Some(recorder) = &mut *recorder.lock()
        {
            recorder.observe(thread, call, &held.data);
            if recorder.retry_reason.is_some() {
                wake_main_thread();
            } else if let HeldCall::Attach(target) = call {
                let target = target.unwrap_or(thread);
                let _ = requests.send(AttachRequest { target, call: held.id });
                wake_main_thread();
                continue;
            }
        }
        release(handle, held.id);
    }
}

/// Lets a call go on. That fails if its thread has been killed, or will make the call again.
fn release(handle: &OwnedFd, call: u64) {
    let is_interrupted = |error: io::Error| error.kind() == io::ErrorKind::Interrupted;
    while trace::release_call(handle, call).is_err_and(is_interrupted) {}
}
