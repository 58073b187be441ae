//! Runs the actions of a finished build again, to find those whose results depend on more
//! than their inputs, and on what.
//!
//! Invariants: each action is rerun on the inputs that it had in the build, so a flaw is found
//! where it starts and nowhere else. No rerun enters the action cache.
//!
//! `rerun` comes to a `verdict` on each action: `search` chooses the runs, which `trials` keeps,
//! and their records give the `culprit`. `describe` then makes the `report`, which `page` can draw.

mod allow;
mod cause;
mod culprit;
mod describe;
mod markup;
mod page;
pub mod report;
mod rerun;
mod routes;
mod sample;
mod search;
mod selection;
mod subject;
mod trials;
mod verdict;

pub use allow::AllowList;
pub use describe::ReportBuilder;
pub use page::page;
pub use report::save_differences;
pub use rerun::{ActionVerdicts, Auditor};
pub use selection::{CauseSelection, SearchSettings};
