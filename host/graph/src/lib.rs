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
    Action, ActionIndex, Artifact, ArtifactIndex, Id, Layer, LayerIndex, Origin, OriginIndex,
    Overlay, OverlayIndex, PathIndex, RepositoryId, Stage, Staged, TreeIndex,
};
pub use dump::{Origins, string_map};
pub use file::GraphFile;
pub use graph::{Counts, DescriptionKind, Graph, Readings, SavedAs};
pub use names::{Name, Names};
pub use saved::{Files, SavedPlace};
pub use walk::{Step, StepSet};
