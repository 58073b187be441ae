//! Records what a build made and what from, as evidence for someone who builds it again.
//!
//! Invariants:
//! - Nothing here depends on where the checkout or the store is, or on when the build ran. Only the
//!   name that an SBOM is given for its product may.
//! - A statement that is read is a stranger's. Only its [`BuildParameters`] steer a build; the rest
//!   is compared and shown. No path in it is opened, and no setting of the sandbox taken from it.

mod collector;
mod comparison;
mod digests;
mod envelope;
mod keys;
mod local_files;
mod model;
mod sbom;
mod statement;

pub use collector::{ProvenanceCollector, RecordedProvenance};
pub use comparison::{Divergence, DivergenceReason, ProvenanceComparison, ResourceChange};
pub use envelope::Envelope;
pub use keys::{PublicKeys, SigningKey};
pub use local_files::{FileCheck, FileVerdict, check_files};
pub use model::{
    BuildParameters, CommandParameters, DependencyRole, Provenance, ResourceDescriptor,
    SandboxParameters,
};
pub use sbom::Sbom;
