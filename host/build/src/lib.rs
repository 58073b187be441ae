//! Carries out an action graph: hashes sources, runs actions or finds them in the cache, and
//! assembles trees.
//!
//! Invariant: an artifact that counts as built is in the store, or at the default endpoint of a
//! remote build, or deferred by a remote cache. An action's key is made of the content of its inputs, so a change stops spreading
//! where an output comes out the same.

mod action_cache;
mod action_run;
mod build;
pub mod cas;
mod events;
mod finished;
pub mod host_files;
pub mod install;
mod job_slots;
mod last_build;
mod memo;
mod overlay;
pub mod reads;
mod recovery;
mod remote;
mod remote_cache;
pub mod result_cache;
mod rootfs;
mod runner;
mod sandbox;
pub mod scheduler;
mod sources;
mod staging;
mod steps;
mod store_objects;
mod upward_links;

pub use action_cache::action_key;
pub use action_run::{ActionRun, RunConditions, RunError, RunRemark};
pub use build::build;
pub use events::{ActionVisit, BuildFailure, Event, Observer, Progress, StopReason};
pub use finished::FinishedBuild;
pub use overlay::OverlayConflict;
pub use remote::{RemoteBackend, RemoteExecutor};
pub use remote_cache::{RemoteCache, RemoteCacheSettings};
pub use rootfs::Rootfs;
pub use runner::Runner;
pub use sandbox::{RunnerSettings, attach};
pub use staging::StagedContent;
pub use steps::BuiltArtifact;
pub use upward_links::RefusedLink;
