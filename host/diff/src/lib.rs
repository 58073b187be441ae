//! Explains how two artifacts differ: where, in what, why, and what is usually done about it.
//!
//! Invariants:
//! - The explanation is empty exactly if the artifacts are the same. Limits and damage make it
//!   less detailed, and never change that answer.
//! - Nothing is written, no other program is run, and no link inside a directory is followed.

mod archive;
mod binary;
mod clues;
mod comparison;
mod elf;
mod escape;
mod explanation;
mod limits;
mod node;
mod pairs;
mod remedy;
mod text;
mod tree;

use std::path::Path;

use anyhow::Result;
use belljar_store::{Object, Store};

use comparison::Comparison;
pub use escape::escape;
pub use explanation::{
    Clue, ClueKind, DiffLine, DiffSide, Difference, Explanation, PartKind, PathSegment,
};
pub use limits::DiffLimits;
use node::Node;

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
    /// In the first build, and in the second.
    pub values: [String; 2],
}

/// Fails only if an artifact cannot be read. What is damaged is compared byte by byte.
pub fn explain(artifacts: [DiffInput; 2], known: &[KnownVariation]) -> Result<Explanation> {
    explain_within(DiffLimits::default(), artifacts, known)
}

pub fn explain_within(
    limits: DiffLimits,
    [first, second]: [DiffInput; 2],
    known: &[KnownVariation],
) -> Result<Explanation> {
    let nodes = [Node::of(first, &limits)?, Node::of(second, &limits)?];
    let mut comparison = Comparison::new(limits, known);
    comparison.nodes(nodes.each_ref())?;
    Ok(comparison.finish())
}
