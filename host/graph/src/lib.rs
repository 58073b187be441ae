//! Holds the action graph, which analysis declares and the build carries out.
//!
//! Invariants: equal definitions have equal indices, and a definition can refer only to
//! what was declared before it, so there is no cycle.

mod critical_path;
mod declare;
mod definitions;
mod dump;
mod file;
mod graph;
mod ids;
mod names;
mod saved;
mod walk;

pub use critical_path::critical_path;
pub use definitions::{
    Action, ActionIndex, Artifact, ArtifactIndex, DefinitionId, Layer, LayerIndex, Origin,
    OriginIndex, Overlay, OverlayIndex, PathIndex, Pool, RepositoryId, Setting, Stage, Staged,
    TreeIndex,
};
pub use dump::{OriginListing, string_map};
pub use file::GraphFile;
pub use graph::{AnalysisInputs, DescriptionKind, Graph, GraphCounts, SnapshotId};
pub use names::{ActionName, ActionNames};
pub use saved::{PlaceTable, SavedPlace};
pub use walk::{BuildStep, StepSet};
