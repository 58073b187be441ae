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
mod footprint;
mod inputs;
mod limits;
mod objects;
mod protocol;
mod sandbox;
mod settings;
mod slot;
mod sweeper;
mod sys;
mod variation;
mod view;
mod watch;
mod wiring;
mod worker;

pub use action::{ActionExit, ActionOutcome, ActionSpec};
use belljar_base::parallel;
pub use error::{ExecutorError, OutputError};
pub use executor::Executor;
pub use footprint::{Footprint, LOADER_CACHE, MissedPaths, PathAccess};
pub use limits::{ActionLimits, LimitedResource};
pub use objects::{ObjectStore, StoredEntry, StoredKind};
pub use settings::{ExecutorSettings, SandboxLevel};
pub use variation::{MachineProfile, UnappliedVariation, Variation, Variations};
pub use wiring::AttachedStreams;
pub use worker::serve_if_worker;

/// How many directories deep an input or output tree may be.
pub const MAX_DEPTH: usize = 500;

/// Locks even after a panic elsewhere, since cancelling and cleaning up must still work then.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
