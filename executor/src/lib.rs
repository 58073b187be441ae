//! Runs one action: stages its inputs, confines it, runs it and collects its outputs.
//!
//! Invariant: nothing here knows of targets, git, wasm or the terminal. Content comes and
//! goes through [`ObjectStore`], and no action can change it.
//!
//! The work is split between two processes. The caller's process stages `inputs` and `collect`s
//! outputs. A small `worker`, which is this program started again, spawns the command and outlives
//! everything that it starts. The worker's `sandbox` confines the action to a `view` of the host,
//! and `watch` records what the action uses of that view. A `slot` is the caller's handle on one
//! worker and its directory, and the two processes talk by the `protocol`.

mod action;
mod bpf;
mod collect;
mod error;
mod executor;
mod files;
mod incomplete;
mod inputs;
mod objects;
mod process_record;
mod products;
mod protocol;
mod remover;
mod sandbox;
mod settings;
mod slot;
mod sys;
mod variation;
mod view;
mod watch;
mod worker;

pub use action::{
    ActionExit, ActionOutcome, ActionSpec, AttachedStreams, Footprint, FoundFile, InputAccess,
    InputAccesses, MissedPaths, PathAccess, PathUse, UnstartableInput,
};
pub use error::{ExecutorError, OutputError};
pub use executor::Executor;
pub use incomplete::{IncompleteRecord, RetryReason, UnwatchedReason};
pub use objects::{ObjectStore, StoredEntry, StoredKind};
pub use process_record::{Channel, ProcessRecord, RecordedProcess, RecordedWrite, Tick};
pub use settings::{ActionLimits, ExecutorSettings, LimitedResource, SandboxLevel};
pub use variation::{MachineProfile, UnappliedVariation, Variation, Variations};
pub use view::{Appearance, HOST_PATHS, HostPathTable, HostView, LOADER_CACHE, ViewAccess};
// Only the fuzz targets need this from outside.
#[doc(hidden)]
pub use watch::interpreter_of;
pub use worker::serve_if_worker;
