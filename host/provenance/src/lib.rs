//! Records what a build made and what from, as evidence for someone who builds it again.
//!
//! Invariants:
//! - Nothing here depends on where the checkout or the store is, or on when the build ran.
//! - A statement that is read is a stranger's. Only its [`Parameters`] steer a build; the rest
//!   is compared and shown. No path in it is opened, and no setting of the sandbox taken from it.

mod collector;
mod comparison;
mod digests;
mod model;
mod statement;

pub use collector::{Ledger, Recorded};
pub use comparison::{Change, Comparison, Divergence, Reason};
pub use model::{Confinement, Parameters, Provenance, Resource, Role};
