//! Explains how two artifacts differ: where, in what, why, and what is usually done about it.
//!
//! Invariants:
//! - The explanation is empty exactly if the artifacts are the same. Limits and damage make it
//!   less detailed, and never change that answer.
//! - Nothing is written, no other program is run, and no link inside a directory is followed.

mod clues;
mod differ;
mod escape;
mod explanation;
mod input;
mod limits;
mod remedies;

use std::path::Path;

use anyhow::Result;
use belljar_store::{Object, Store};

use differ::Differ;
pub use escape::escape;
pub use explanation::{
    Clue, ClueKind, DiffLine, DiffSide, Difference, Explanation, PartKind, PathSegment,
};
use input::InputNode;
pub use limits::DiffLimits;
pub use remedies::{Producer, particular_remedy};

#[derive(Clone, Copy)]
pub enum DiffInput<'a> {
    Stored(&'a Store, Object),
    /// A file, a directory or a pipe, or a link to one.
    Path(&'a Path),
}

/// A value that is known to have differed between the two builds, such as their directories.
/// Dates, times, paths and orders are recognised without being known.
#[derive(Clone, Debug)]
pub struct KnownVariation {
    pub meaning: ClueKind,
    /// The value in the first build, and the value in the second.
    pub values: [String; 2],
}

/// Compares two artifacts. It fails only if one cannot be read; damaged data is compared bytewise.
pub fn explain(artifacts: [DiffInput; 2], known: &[KnownVariation]) -> Result<Explanation> {
    explain_within(DiffLimits::default(), artifacts, known)
}

pub fn explain_within(
    limits: DiffLimits,
    [first, second]: [DiffInput; 2],
    known: &[KnownVariation],
) -> Result<Explanation> {
    let nodes = [InputNode::of(first, &limits)?, InputNode::of(second, &limits)?];
    let mut differ = Differ::new(limits, known);
    differ.compare_nodes(nodes.each_ref())?;
    Ok(differ.finish())
}
