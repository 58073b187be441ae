//! Runs the evaluator under wasmtime, and gathers what it declares into an action graph.
//!
//! Invariant: nothing here knows how an expression is evaluated, and the evaluator gets
//! nothing but the imports of `wit/`.

mod code;
pub mod delegation;
mod evaluator;
mod export_cache;
mod export_values;
#[doc(hidden)]
pub mod export_wire;
mod files;
mod imports;
mod instance;
mod limits;
mod lookup_log;
mod name;
pub mod ninja;
mod reuse;
mod sources;
mod translate;
mod wit;

pub use delegation::ServedResult;
pub use evaluator::{AnalysisResult, Evaluator, EvaluatorSettings};
pub use export_cache::{ExportCache, ExportedResult};
pub use limits::EvaluatorLimits;
pub use name::TargetName;
pub use reuse::AnalysisRequest;
pub use translate::{read_targets, translate};
pub use wit::belljar::build::roots::DescriptionKind;
pub use wit::exports::belljar::build::analysis::{
    ExportCounts, Format as DescribeFormat, Goal as TranslationGoal, Report as ReportKind,
    Subject as DescribeSubject,
};

/// A thread needs this much stack to run the evaluator.
pub const THREAD_STACK_BYTES: usize = 2 * belljar_engine::STACK_BYTES;

/// Provenance refers to the evaluator's component by this hash.
pub const EVALUATOR_SHA256: &str = env!("EVALUATOR_SHA256");
