//! Remembers what the actions of a workspace were like when a build last looked at them, and what
//! made those of the last build run.
//!
//! Invariant: no build's result depends on anything here. An action that a build does not visit
//! costs nothing, and one that it finds as it was costs one query.

mod changes;
mod entry;
mod explain;
mod history;
mod inputs;
mod migration;
mod recorder;
mod report;
mod sandbox;
mod title;

pub use entry::ActionRecord;
pub use history::History;
pub use inputs::LayerCache;
pub use recorder::HistoryRecorder;
pub use report::{ChangeSubject, Consequences, RerunCause, RerunReport, ValueChange};
pub use sandbox::SandboxRecord;
pub use title::{ActionTitle, ActionTitles};
