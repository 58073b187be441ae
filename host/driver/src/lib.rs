//! belljar as a library: it opens a workspace, analyses, builds, installs, audits and answers
//! queries. `examples/audit.rs` shows the whole round.
//!
//! Invariant: nothing here knows of a command line, a terminal, an exit code or the process's
//! working directory, and nothing is global. Messages go to a [`Log`], the course of a build to an
//! [`Observer`], and a failure comes back as an [`Error`].
//!
//! A front end makes a [`Plan`], which is a graph with goals. No verb knows which front end that was.
//!
//! Only what `docs/library.md` lists is offered to other programs. The rest serves the command line
//! and the servers, and may change with any release.

mod analysis;
mod audit;
mod build;
mod build_log;
mod captured_log;
mod command;
mod computed;
mod doctor;
pub mod editors;
mod error;
mod execution;
pub mod exports;
mod graph_file;
mod multi_target;
pub mod ninja;
mod plan;
pub mod provenance;
pub mod queries;
pub mod rebuild;
mod recovery;
mod request;
mod rootfs;
pub mod running;
mod session;
mod settings;
pub mod shell;
pub mod targets;
pub mod testing;
pub mod tools;
mod workspace;

pub use analysis::{Analysis, Selection};
pub use audit::{AuditSettings, audit};
pub use belljar_audit::report::AuditReport;
pub use belljar_build::{Event, Observer, Progress};
pub use belljar_graph::Graph;
pub use belljar_report::{Diagnostic, Level, Log, Silent};
pub use belljar_store::Store;
pub use build::Build;
pub use captured_log::CapturedLog;
pub use command::{COMMAND_LABEL, CommandRequest};
pub use doctor::examine_sandbox;
pub use error::{Error, ErrorKind, Result};
pub use plan::Plan;
pub use recovery::retry_on_damage;
pub use request::{Request, TargetNames, merge_configurations};
pub use settings::{Caches, Endpoints, RepositorySource, Settings};
pub use workspace::{Workspace, workspace_root};

/// Runs a program that uses this library. Call it first in `main`, and do all else inside it.
///
/// Actions are started by workers, which are this same executable started again. In such a process
/// this function never returns. Otherwise it is [`with_evaluator_stack`].
pub fn run<T: Send>(program: impl FnOnce() -> T + Send) -> Result<T> {
    belljar_executor::serve_if_worker();
    with_evaluator_stack(program)
}

/// Does `work` on a thread whose stack is large enough for an analysis. A panic is passed on.
pub fn with_evaluator_stack<T: Send>(work: impl FnOnce() -> T + Send) -> Result<T> {
    let bytes = belljar_analysis::THREAD_STACK_BYTES;
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(bytes).spawn_scoped(scope, work);
        let thread = thread.map_err(|error| {
            anyhow::anyhow!("cannot start a thread with a stack of {} MiB: {error}", bytes >> 20)
        })?;
        Ok(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
