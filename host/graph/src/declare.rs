//! Adds definitions to a graph. One that the graph already has keeps its index.

use belljar_store::{Kind, Object};

use crate::definitions::{
    Action, ActionIndex, Artifact, ArtifactIndex, DefinitionId, Layer, LayerIndex, Origin,
    OriginIndex, Overlay, OverlayIndex, PathIndex, RepositoryId, Stage, TreeIndex,
};
use crate::graph::{FxIndexMap, Graph};
use crate::ids;

impl Graph {
    /// Starts a target. The actions, overlays, trees and blobs added next are its own.
    pub fn add_origin(&mut self, origin: Origin) -> OriginIndex {
        self.origins.push(origin);
        OriginIndex(self.origins.len() as u32 - 1)
    }

    pub fn add_artifact(&mut self, artifact: Artifact) -> ArtifactIndex {
        let index = self.artifacts.get_index_of(&artifact).unwrap_or_else(|| {
            let hash = ids::of_artifact(self, &artifact);
            self.artifacts.insert_full(artifact, hash).0
        });
        ArtifactIndex(index as u32)
    }

    /// Adds a source from a root that is a tree, and notes its path for provenance.
    pub fn add_known_source(
        &mut self,
        repository: RepositoryId,
        path: &str,
        object: Object,
    ) -> ArtifactIndex {
        let artifact = self.add_artifact(Artifact::Known(object));
        self.analysis_inputs.known_sources.insert((artifact, repository, path.into()));
        artifact
    }

    pub fn add_blob(&mut self, kind: Kind, content: String) -> ArtifactIndex {
        let object = self.scheme.object(kind, content.as_bytes());
        self.blobs.entry(object.hash).or_insert(content);
        self.credit(|origin| origin.blobs.push(object.hash));
        self.add_artifact(Artifact::Known(object))
    }

    /// Adds a layer. The paths must be in normal form, with `.` for the top, and each may occur
    /// once.
    pub fn add_layer<'a>(
        &mut self,
        entries: impl IntoIterator<Item = (&'a str, ArtifactIndex)>,
    ) -> LayerIndex {
        let mut layer: Layer =
            entries.into_iter().map(|(path, artifact)| (self.add_path(path), artifact)).collect();
        layer.sort_by_key(|(path, _)| self.path(*path));
        LayerIndex(self.layers.insert_full(layer).0 as u32)
    }

    pub fn add_action(&mut self, action: Action) -> ActionIndex {
        let index =
            ActionIndex(insert_new(ids::of_action(self, &action), action, &mut self.actions));
        self.credit(|origin| origin.actions.push(index));
        index
    }

    pub fn add_tree(&mut self, content: Stage) -> ArtifactIndex {
        let (tree, artifact) = self.add_source_tree(content);
        self.credit(|origin| origin.trees.push(tree));
        artifact
    }

    /// Adds a tree that belongs to no target.
    pub fn add_source_tree(&mut self, content: Stage) -> (TreeIndex, ArtifactIndex) {
        let index = TreeIndex(insert_new(ids::of_tree(self, &content), content, &mut self.trees));
        (index, self.add_artifact(Artifact::Tree(index)))
    }

    pub fn add_overlay(&mut self, overlay: Overlay) -> ArtifactIndex {
        let index =
            OverlayIndex(insert_new(ids::of_overlay(self, &overlay), overlay, &mut self.overlays));
        self.credit(|origin| origin.overlays.push(index));
        self.add_artifact(Artifact::Overlay(index))
    }

    fn add_path(&mut self, path: &str) -> PathIndex {
        let index = self.paths.get_index_of(path);
        PathIndex(
            index.unwrap_or_else(|| self.paths.insert_full(path.into(), DefinitionId::of(path)).0)
                as u32,
        )
    }

    /// Records a definition with the target that is being declared, if there is one.
    fn credit(&mut self, record: impl FnOnce(&mut Origin)) {
        if let Some(origin) = self.origins.last_mut() {
            record(origin);
        }
    }
}

/// Returns the index of `id`, which is given `definition` unless it has one.
fn insert_new<T>(id: DefinitionId, definition: T, table: &mut FxIndexMap<DefinitionId, T>) -> u32 {
    let entry = table.entry(id);
    let index = entry.index();
    entry.or_insert(definition);
    index as u32
}
