//! The messages between the executor and a worker, which travel over the worker's standard input.
//!
//! The executor sends a [`WorkerSetup`], then one [`WorkerRequest`] at a time; each gets one final
//! answer. When the socket closes, for whatever reason, the worker kills what it runs and exits.
//! Both ends are the same program file, so messages need no version.

use std::ffi::OsString;
use std::io::{self, IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::action::{ActionExit, Footprint, MissedPaths};
use crate::incomplete::{IncompleteRecord, RetryReason, UnwatchedReason};
use crate::inputs::InputStyle;
use crate::process_record::ProcessRecord;
use crate::settings::{ActionLimits, SandboxLevel};
use crate::variation::{UnappliedVariation, Variation, Variations};
use crate::view::ViewSettings;

/// The `argv[0]` that makes a process a worker.
pub const WORKER_NAME: &str = "belljar-sandbox-worker";

/// The files of a build directory have this date, 2000-01-01, which any archive format can store.
const BUILD_DIRECTORY_DATE: i64 = 946_684_800;

/// The names of the entries in a worker's directory.
pub mod names {
    /// The staged inputs.
    pub const INPUTS: &str = "inputs";
    /// The overlay's writable layer.
    pub const UPPER: &str = "upper";
    /// The directory that the overlay needs for itself.
    pub const WORK: &str = "work";
}

/// How an action gets a directory that it can write to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StagingMethod {
    /// The action gets an overlay whose lower layers stay as they are for the next action.
    Overlay,
    Copies,
}

/// The choices that can differ between the workers of one build.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WorkerMode {
    pub staging: StagingMethod,
    /// The worker watches its actions unless there is a reason not to.
    pub unwatched: Option<UnwatchedReason>,
    pub variations: Option<Variations>,
    pub checkout_date: Option<i64>,
    /// Whether the action's root is at the path of a build directory.
    pub is_in_place: bool,
}

impl WorkerMode {
    /// The date and the permissions that the inputs get.
    pub fn input_style(self) -> InputStyle {
        let variations = self.variations.unwrap_or_default();
        let machine = variations.machine_profile();
        let Some(date) = self.checkout_date.or(self.is_in_place.then_some(BUILD_DIRECTORY_DATE))
        else {
            return InputStyle { date: machine.input_mtime, permissions: 0o555 };
        };
        // The other date is that of a fresh clone. An earlier one would escape the clamping to
        // `SOURCE_DATE_EPOCH`, and a later one than the clock's would upset `make`.
        let is_varied = variations.contains(Variation::InputMtime);
        let date = if is_varied { variations.baseline_clock() - 3723 } else { date };
        InputStyle { date, permissions: 0o777 & !machine.umask }
    }
}

/// The first message to a worker, which answers with `Result<(), SandboxUnavailable>`.
#[derive(Serialize, Deserialize)]
pub struct WorkerSetup {
    /// The canonical path of the worker's own directory. Its parent holds the base layers.
    pub directory: OsString,
    pub level: SandboxLevel,
    pub mode: WorkerMode,
    pub limits: ActionLimits,
    pub confinement: Option<ViewSettings>,
}

/// Asks a worker to run a command, and is answered with a [`WorkerReply`]. The request for an
/// interactive command comes with the descriptors of its three standard streams. A single
/// descriptor is a pipe that gets a copy of all that the command prints.
#[derive(Serialize, Deserialize)]
pub struct WorkerRequest {
    pub launcher: Vec<String>,
    pub command: Vec<String>,
    pub cwd: String,
    pub environment: Vec<(String, String)>,
    pub timeout: Option<Duration>,
    /// The name of the base layer to mount below the worker's own inputs.
    pub base: Option<String>,
}

impl WorkerRequest {
    pub fn words(&self) -> impl Iterator<Item = &String> {
        self.launcher.iter().chain(&self.command)
    }
}

/// A worker sends its last reply to a request only when no process of the action is left.
#[derive(Serialize, Deserialize)]
pub enum WorkerReply {
    /// The action has opened this large file of the host. Another reply follows.
    Reading(OsString),
    /// This reply comes with descriptors for the action's root, standard output and standard error.
    Ended(ActionExit, Box<Observations>),
    CannotStart {
        errno: i32,
    },
    Retry(RetryReason),
    /// The worker cannot be used again. The text names the step that failed and the cause.
    Broken(String),
}

/// What a worker learnt by watching an action.
#[derive(Serialize, Deserialize)]
pub struct Observations {
    pub footprint: Result<Footprint, IncompleteRecord>,
    pub missed: MissedPaths,
    pub unapplied: Vec<UnappliedVariation>,
    pub processes: Option<ProcessRecord>,
}

impl Observations {
    pub fn unwatched(reason: UnwatchedReason) -> Self {
        let (footprint, missed) = (Err(reason.into()), MissedPaths::default());
        Self { footprint, missed, unapplied: Vec::new(), processes: None }
    }
}

impl RetryReason {
    /// Whether the action had begun to run.
    pub(crate) fn is_restart(self) -> bool {
        matches!(self, Self::RenamesInput | Self::WatchesItself | Self::DamagedInputs)
    }

    /// The fastest mode, starting from `mode`, that avoids this problem.
    pub(crate) fn next_mode(self, mode: WorkerMode) -> WorkerMode {
        let unwatched = match self {
            Self::NoOverlay | Self::RenamesInput | Self::DamagedInputs => mode.unwatched,
            Self::NoTracer => Some(UnwatchedReason::NoTracer),
            Self::WatchesItself => Some(UnwatchedReason::WatchesItself),
        };
        // Without a watcher, nothing would notice that an overlay refused a rename.
        WorkerMode { staging: StagingMethod::Copies, unwatched, ..mode }
    }
}

/// Why a worker has no result for a command.
pub enum AbortReason {
    CannotStart(io::Error),
    Retry(RetryReason),
}

const MAX_DESCRIPTORS: usize = 3;
const CONTROL_SPACE: usize = rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS));

pub fn send(socket: &UnixStream, message: &impl Serialize, fds: &[BorrowedFd]) -> io::Result<()> {
    let body = postcard::to_allocvec(message).map_err(io::Error::other)?;
    let frame = [&body.len().to_ne_bytes()[..], &body].concat();
    let mut space = [MaybeUninit::uninit(); CONTROL_SPACE];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(fds));
    }
    let mut rest = &frame[..];
    while !rest.is_empty() {
        let part = [IoSlice::new(rest)];
        let send = || rustix::net::sendmsg(socket, &part, &mut control, SendFlags::NOSIGNAL);
        rest = &rest[retry_on_intr(send)?..];
        control.clear();
    }
    Ok(())
}

pub fn receive<T: DeserializeOwned>(mut socket: &UnixStream) -> io::Result<(T, Vec<OwnedFd>)> {
    let mut length = [0; size_of::<usize>()];
    let mut space = [MaybeUninit::uninit(); CONTROL_SPACE];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = retry_on_intr(|| {
        let part = &mut [IoSliceMut::new(&mut length)];
        rustix::net::recvmsg(socket, part, &mut control, RecvFlags::CMSG_CLOEXEC)
    })?;
    let mut fds = Vec::new();
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = message {
            fds.extend(rights);
        }
    }
    socket.read_exact(&mut length[received.bytes..])?;
    let mut body = vec![0; usize::from_ne_bytes(length)];
    socket.read_exact(&mut body)?;
    Ok((postcard::from_bytes(&body).map_err(io::Error::other)?, fds))
}
