//! Relates what an action sees to the files that the user edits.
//!
//! Invariant: this is for people and their tools. Nothing here enters a key or reaches an action.

mod compiler;
mod database;
mod inputs;
mod messages;
mod mirrors;
mod source_map;

pub use database::CompilationDatabase;
pub(crate) use messages::with_own_paths;
pub use mirrors::InputMirrors;
pub use source_map::{ACTION_DIRECTORY, SourceMap};
