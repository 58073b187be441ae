//! Watches through seccomp's user notification: a thread of the worker answers each held call.
//!
//! A signal can interrupt a call that we have not picked up yet. The call then fails with `EINTR`,
//! which no real `stat` does, and a shell with background jobs takes an existing file for missing.
//! The kernel numbers the held calls, so we notice such a call by the gap that it leaves.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use rustix::process::{self, Pid, Signal};

use super::calls;
use super::recorder::FootprintRecorder;
use crate::bpf;
use crate::protocol::{Observations, RetryReason};
use crate::sys::{self, trace};

/// Before this release of Linux, an interrupted call could fail without leaving a gap.
const SOUND_SINCE: [u32; 2] = [6, 17];

/// The worker's main thread runs under the filter too, which saves installing it for each action.
/// That thread would therefore deadlock if it named a path while holding the lock.
pub struct SeccompListener {
    shared: Arc<Mutex<ListenerState>>,
}

#[derive(Default)]
struct ListenerState {
    recorder: Option<FootprintRecorder>,
    has_gap: bool,
}

impl SeccompListener {
    pub fn new() -> Option<Self> {
        if kernel_release() < SOUND_SINCE {
            return None;
        }
        let shared = Arc::<Mutex<ListenerState>>::default();
        let (theirs, (sender, receiver)) = (shared.clone(), mpsc::channel());
        // The listening thread starts before the filter is installed, so it is not subject to it.
        let serve = move || receiver.recv().map(|handle| listen(&handle, &theirs));
        std::thread::Builder::new().spawn(serve).ok()?;
        let hold = bpf::answer(libc::SECCOMP_RET_USER_NOTIF);
        let flags =
            libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
        let handle =
            sys::install_filter(&bpf::compile(&calls::rules(&hold, false)), flags).ok()??;
        // If the kernel lacks this, held calls are merely slower.
        let _ = trace::enable_sync_wake_up(&handle);
        sender.send(handle).ok()?;
        flush_notifications();
        Some(Self { shared })
    }

    pub fn begin(&self, recorder: FootprintRecorder) {
        *self.shared.lock() = ListenerState { recorder: Some(recorder), has_gap: false };
    }

    pub fn retry_reason(&self) -> Option<RetryReason> {
        self.shared.lock().retry_reason()
    }

    pub fn end(
        &self,
        kill: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Result<Observations, RetryReason>> {
        // Killing leaves gaps that do not count, so we look for gaps beforehand.
        flush_notifications();
        let retry_reason = self.retry_reason();
        kill()?;
        flush_notifications();
        let recorder = self.shared.lock().recorder.take();
        let observed = recorder.map_or(Ok(Observations::default()), FootprintRecorder::finish);
        Ok(retry_reason.map_or(observed, Err))
    }
}

impl ListenerState {
    fn retry_reason(&self) -> Option<RetryReason> {
        self.recorder.as_ref()?.retry_reason.or(self.has_gap.then_some(RetryReason::Interrupted))
    }
}

fn listen(handle: &OwnedFd, shared: &Mutex<ListenerState>) {
    let mut expected = None;
    loop {
        let call = match trace::next_held_call(handle) {
            Ok(call) => call,
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EINTR)) => {
                continue;
            }
            // Without a listener, every held call would hang from now on.
            Err(_) => std::process::exit(1),
        };
        let mut shared = shared.lock();
        let needed_no_retry = shared.retry_reason().is_none();
        shared.has_gap |= expected.replace(call.id.wrapping_add(1)).is_some_and(|id| id != call.id);
        let thread = Pid::from_raw(call.pid.cast_signed());
        if let Some((recorder, thread)) = shared.recorder.as_mut().zip(thread) {
            recorder.observe(thread, &call.data);
        }
        if needed_no_retry && shared.retry_reason().is_some() {
            let _ = process::kill_process(process::getpid(), Signal::CHILD);
        }
        drop(shared);
        release(handle, call.id);
    }
}

/// Lets a call go on. A call that we have picked up waits for this unless its thread is killed.
fn release(handle: &OwnedFd, id: u64) {
    let is_interrupted = |error: io::Error| error.kind() == io::ErrorKind::Interrupted;
    while trace::release_call(handle, id).is_err_and(is_interrupted) {}
}

/// Makes a held call of our own. When it returns, the listener has dealt with all earlier calls.
fn flush_notifications() {
    let _ = sys::without_signals(|| rustix::fs::stat(""));
}

fn kernel_release() -> [u32; 2] {
    let names = rustix::system::uname();
    let release = names.release().to_string_lossy();
    let mut numbers = release.split(|it: char| !it.is_ascii_digit()).map(str::parse);
    [(); 2].map(|()| numbers.next().and_then(Result::ok).unwrap_or(0))
}
