//! Holds the utilities that every part of the host needs, and that belong to none of them.
//!
//! Invariant: nothing here knows of the store, of targets or of actions.

pub mod bisimulation;
pub mod checksum;
pub mod fs;
pub mod heap;
pub mod host_directory;
pub mod json;
pub mod key;
pub mod parallel;
pub mod path;
pub mod size;
pub mod sparse;
pub mod stamp;
pub mod text;
