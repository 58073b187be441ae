//! Relates what an action sees to the files that the user edits.
//!
//! Invariant: this is for people and their tools. Nothing here enters a key or reaches an action.

mod compiled_sources;
mod compiler;
mod database;
mod inputs;
mod messages;
mod mirrors;

pub use compiled_sources::{ACTION_DIRECTORY, CompiledSources};
pub use database::CompilationDatabase;
pub(crate) use messages::with_own_paths;
pub use mirrors::InputMirrors;
