//! What an analysis read, as far as the graph would not show it. Provenance lists these.

use std::collections::BTreeMap;

use belljar_store::Object;
use rustc_hash::FxHashSet;

use super::{Artifact, ArtifactIndex, Graph, RepositoryId};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum DescriptionKind {
    Targets,
    Rules,
    Expressions,
}

#[derive(Default)]
pub struct Readings {
    /// Each with the SHA-256 of what was read.
    pub descriptions: BTreeMap<(RepositoryId, DescriptionKind, String), [u8; 32]>,
    /// The paths of sources in roots that are trees, whose artifacts tell only their content.
    pub known_sources: FxHashSet<(ArtifactIndex, RepositoryId, Box<str>)>,
}

impl Graph {
    pub fn add_known_source(
        &mut self,
        repository: RepositoryId,
        path: &str,
        object: Object,
    ) -> ArtifactIndex {
        let artifact = self.add_artifact(Artifact::Known(object));
        self.readings.known_sources.insert((artifact, repository, path.into()));
        artifact
    }
}
