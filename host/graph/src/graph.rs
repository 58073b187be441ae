//! Holds the tables of a graph, and looks things up in them.

use std::collections::BTreeMap;
use std::sync::Arc;

use belljar_store::{Hash, Kind, Scheme};
use indexmap::{IndexMap, IndexSet};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use sha2::{Digest, Sha256};

use crate::definitions::{
    Action, ActionIndex, Artifact, ArtifactIndex, DefinitionId, Layer, LayerIndex, Origin,
    OriginIndex, Overlay, OverlayIndex, PathIndex, Pool, RepositoryId, Stage, Staged, TreeIndex,
};

pub(crate) type FxIndexMap<K, V> = IndexMap<K, V, FxBuildHasher>;

/// Each artifact and path is kept with its hash, which enters the id of every action that has it.
pub struct Graph {
    /// This is empty in a graph that was restored from the store.
    pub analysis_inputs: AnalysisInputs,
    /// This is set if a later build may have this very graph, with the same indices.
    pub saved_as: Option<SnapshotId>,
    /// Pools only decide when an action runs, so they are no part of its definition.
    pub pools: FxHashMap<ActionIndex, Pool>,
    pub(crate) repository_names: Vec<String>,
    pub(crate) scheme: Scheme,
    pub(crate) artifacts: FxIndexMap<Artifact, DefinitionId>,
    pub(crate) paths: FxIndexMap<Arc<str>, DefinitionId>,
    pub(crate) layers: IndexSet<Layer, FxBuildHasher>,
    pub(crate) actions: FxIndexMap<DefinitionId, Action>,
    pub(crate) trees: FxIndexMap<DefinitionId, Stage>,
    pub(crate) overlays: FxIndexMap<DefinitionId, Overlay>,
    pub(crate) blobs: FxIndexMap<Hash, String>,
    pub(crate) origins: Vec<Origin>,
}

impl Graph {
    pub fn new(repository_names: Vec<String>, scheme: Scheme) -> Self {
        Self {
            analysis_inputs: AnalysisInputs::default(),
            saved_as: None,
            pools: FxHashMap::default(),
            repository_names,
            scheme,
            artifacts: FxIndexMap::default(),
            paths: FxIndexMap::default(),
            layers: IndexSet::default(),
            actions: FxIndexMap::default(),
            trees: FxIndexMap::default(),
            overlays: FxIndexMap::default(),
            blobs: FxIndexMap::default(),
            origins: Vec::new(),
        }
    }

    /// Returns the hashing scheme that names known artifacts.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    pub fn artifact(&self, index: ArtifactIndex) -> &Artifact {
        self.artifacts.get_index(index.index()).expect("the graph issued this index").0
    }

    pub fn path(&self, index: PathIndex) -> &Arc<str> {
        self.paths.get_index(index.index()).expect("the graph issued this index").0
    }

    pub fn layer(&self, index: LayerIndex) -> &Layer {
        &self.layers[index.index()]
    }

    pub fn action(&self, index: ActionIndex) -> &Action {
        &self.actions[index.index()]
    }

    pub fn action_id(&self, index: ActionIndex) -> DefinitionId {
        self.actions.keys()[index.index()]
    }

    pub fn find_action(&self, id: &str) -> Option<ActionIndex> {
        self.actions.get_index_of(&DefinitionId::parse(id)?).map(|index| ActionIndex(index as u32))
    }

    pub fn tree(&self, index: TreeIndex) -> &Stage {
        &self.trees[index.index()]
    }

    pub fn overlay(&self, index: OverlayIndex) -> &Overlay {
        &self.overlays[index.index()]
    }

    pub fn overlay_id(&self, index: OverlayIndex) -> DefinitionId {
        self.overlays.keys()[index.index()]
    }

    pub fn blob(&self, hash: Hash) -> Option<&str> {
        self.blobs.get(&hash).map(String::as_str)
    }

    pub fn origin(&self, index: OriginIndex) -> &Origin {
        &self.origins[index.index()]
    }

    pub fn origins(&self) -> &[Origin] {
        &self.origins
    }

    pub fn is_tree(&self, index: ArtifactIndex) -> bool {
        match self.artifact(index) {
            Artifact::Local { .. } => false,
            Artifact::Known(object) => object.kind == Kind::Tree,
            Artifact::Output { action, output } => {
                *output as usize >= self.action(*action).output_files.len()
            }
            Artifact::Tree(_) | Artifact::Overlay(_) => true,
        }
    }

    /// Returns the entries of a stage that no later layer hides, sorted bytewise by path.
    pub fn flatten(&self, stage: &[LayerIndex]) -> Vec<(PathIndex, ArtifactIndex)> {
        // The sort is stable and merges sorted runs, so the last layer's entry comes first.
        let mut entries: Vec<_> =
            stage.iter().rev().flat_map(|layer| self.layer(*layer).iter().copied()).collect();
        if stage.len() > 1 {
            entries.sort_by_key(|(path, _)| self.path(*path));
            entries.dedup_by_key(|(path, _)| *path);
        }
        entries
    }

    pub fn staged(&self, stage: &[LayerIndex]) -> Staged {
        self.flatten(stage)
            .into_iter()
            .map(|(path, artifact)| (self.path(path).to_string(), artifact))
            .collect()
    }

    /// Returns a hash that is the same only for a graph with the same artifacts and actions at the
    /// same indices.
    pub fn fingerprint(&self) -> [u8; 32] {
        let ids = self.artifacts.values().chain(self.actions.keys());
        ids.fold(Sha256::new(), |hasher, id| hasher.chain_update(id.0)).finalize().into()
    }

    pub fn counts(&self) -> GraphCounts {
        GraphCounts {
            artifacts: self.artifacts.len(),
            layers: self.layers.len(),
            actions: self.actions.len(),
            overlays: self.overlays.len(),
            trees: self.trees.len(),
            blobs: self.blobs.len(),
        }
    }
}

#[derive(Clone, Copy)]
pub struct GraphCounts {
    pub artifacts: usize,
    pub layers: usize,
    pub actions: usize,
    pub overlays: usize,
    pub trees: usize,
    pub blobs: usize,
}

/// This identifies a graph across builds. Graphs that succeed each other have the same name, and
/// only equal ones the same checksum.
#[derive(Clone)]
pub struct SnapshotId {
    pub name: Vec<u8>,
    pub checksum: [u8; 32],
}

/// These are the files that an analysis read, as far as the graph would not show them. Provenance
/// lists them.
#[derive(Default)]
pub struct AnalysisInputs {
    /// This maps each description file to the SHA-256 of what was read.
    pub descriptions: BTreeMap<(RepositoryId, DescriptionKind, String), [u8; 32]>,
    /// These are the paths of sources in roots that are trees, whose artifacts tell only their
    /// content.
    pub known_sources: FxHashSet<(ArtifactIndex, RepositoryId, Box<str>)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum DescriptionKind {
    Targets,
    Rules,
    Expressions,
}
