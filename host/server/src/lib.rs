//! The two services: `execute` runs actions for other machines, and `serve` builds export targets
//! for machines that do not have their sources.
//!
//! Invariant: the protocols are `belljar_remote`'s and the builds are the driver's. This crate only
//! joins them.

pub mod execute;
pub mod serve;
