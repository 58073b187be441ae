//! Composes repository configurations: imports other projects' repositories, pins them to
//! their content, and merges duplicates.
//!
//! Invariant: no command from a file is run unless [`belljar_repos::FetchSettings::allow_commands`]
//! is set, and nothing of the user's environment ends up in a configuration.

mod checkout;
mod clone;
mod command;
mod deduplicate;
mod import;
mod lock;
mod source;
mod trees;

pub use checkout::Importer;
pub use clone::CloneRequest;
pub use deduplicate::deduplicate;
pub use import::ImportRequest;
pub use source::{ConfigLocation, GitImport};
