//! The action graph: what analysis declares and the build carries out.
//!
//! Invariants: equal definitions have equal indices, and a definition can refer only to
//! what was declared before it, so there is no cycle.

mod critical_path;
mod dump;
mod file;
mod ids;
mod names;
mod readings;
mod saved;
mod walk;

use std::collections::BTreeMap;
use std::sync::Arc;

use belljar_report::Place;
use belljar_store::{Hash, Kind, Object, Scheme};
use indexmap::{IndexMap, IndexSet};
use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};

pub use critical_path::critical_path;
pub use dump::{Origins, string_map};
pub use file::GraphFile;
pub use ids::Id;
pub use names::{Name, Names};
pub use readings::{DescriptionKind, Readings};
pub use saved::{Files, SavedAs, SavedPlace};
pub use walk::{Step, StepSet};

macro_rules! index_types {
    ($($name:ident),*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u32);

        impl $name {
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }
    )*};
}

index_types!(
    RepositoryId,
    ArtifactIndex,
    LayerIndex,
    ActionIndex,
    TreeIndex,
    OverlayIndex,
    OriginIndex,
    PathIndex
);

/// A file, link or tree, by how it is defined.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Artifact {
    /// In a workspace root on the file system.
    Local {
        repository: RepositoryId,
        path: Box<str>,
    },
    Known(Object),
    /// `output` counts the action's files, then its directories.
    Output {
        action: ActionIndex,
        output: u32,
    },
    Tree(TreeIndex),
    Overlay(OverlayIndex),
}

/// Artifacts at paths, sorted bytewise by path.
pub type Layer = Box<[(PathIndex, ArtifactIndex)]>;

/// Layers on top of each other: at equal paths the last one wins.
pub type Stage = Box<[LayerIndex]>;

/// Artifacts by the paths under which a user sees them.
pub type Staged = BTreeMap<String, ArtifactIndex>;

#[derive(Debug, Serialize, Deserialize)]
pub struct Action {
    pub command: Vec<String>,
    pub cwd: String,
    pub environment: Vec<(String, String)>,
    pub inputs: Stage,
    /// Sorted, as are the directories.
    pub output_files: Vec<String>,
    pub output_directories: Vec<String>,
    pub may_fail: Option<String>,
    pub no_cache: bool,
    pub timeout_scale: f64,
    pub execution_properties: Vec<(String, String)>,
}

impl Action {
    pub fn outputs(&self) -> impl Iterator<Item = &String> {
        self.output_files.iter().chain(&self.output_directories)
    }

    pub fn find_output(&self, path: &String) -> Option<u32> {
        let directory = || self.output_directories.binary_search(path).ok();
        let file = self.output_files.binary_search(path).ok();
        file.or_else(|| Some(self.output_files.len() + directory()?)).map(|number| number as u32)
    }

    pub fn output(&self, number: u32) -> &str {
        let number = number as usize;
        self.output_files
            .get(number)
            .unwrap_or_else(|| &self.output_directories[number - self.output_files.len()])
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Overlay {
    pub trees: Vec<ArtifactIndex>,
    pub disjoint: bool,
}

/// A configured target, and what it declared, in order.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Origin {
    /// JSON, as is the configuration.
    pub target: String,
    pub configuration: String,
    #[serde(skip)]
    pub definition: Option<Place>,
    pub actions: Vec<ActionIndex>,
    pub trees: Vec<TreeIndex>,
    pub overlays: Vec<OverlayIndex>,
    pub blobs: Vec<Hash>,
}

type Table<K, V> = IndexMap<K, V, FxBuildHasher>;

/// Each artifact and path is kept with its hash, which enters the id of every action that has it.
pub struct Graph {
    /// Empty in a graph that was restored.
    pub readings: Readings,
    /// Set if a later build can have this very graph, numbers included.
    pub saved_as: Option<SavedAs>,
    repository_names: Vec<String>,
    scheme: Scheme,
    artifacts: Table<Artifact, Id>,
    paths: Table<Arc<str>, Id>,
    layers: IndexSet<Layer, FxBuildHasher>,
    actions: Table<Id, Action>,
    trees: Table<Id, Stage>,
    overlays: Table<Id, Overlay>,
    blobs: Table<Hash, String>,
    origins: Vec<Origin>,
}

impl Graph {
    pub fn new(repository_names: Vec<String>, scheme: Scheme) -> Self {
        Self {
            readings: Readings::default(),
            saved_as: None,
            repository_names,
            scheme,
            artifacts: Table::default(),
            paths: Table::default(),
            layers: IndexSet::default(),
            actions: Table::default(),
            trees: Table::default(),
            overlays: Table::default(),
            blobs: Table::default(),
            origins: Vec::new(),
        }
    }

    /// How known artifacts are named.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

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

    pub fn add_blob(&mut self, kind: Kind, content: String) -> ArtifactIndex {
        let object = self.scheme.object(kind, content.as_bytes());
        self.blobs.entry(object.hash).or_insert(content);
        self.credit(|origin| origin.blobs.push(object.hash));
        self.add_artifact(Artifact::Known(object))
    }

    /// The paths must be in normal form, with `.` for the top, and each may occur once.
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
            index.unwrap_or_else(|| self.paths.insert_full(path.into(), Id::of(path)).0) as u32
        )
    }

    fn credit(&mut self, record: impl FnOnce(&mut Origin)) {
        self.origins.last_mut().map(record);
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

    pub fn action_id(&self, index: ActionIndex) -> Id {
        self.actions.keys()[index.index()]
    }

    pub fn find_action(&self, id: &str) -> Option<ActionIndex> {
        self.actions.get_index_of(&Id::parse(id)?).map(|index| ActionIndex(index as u32))
    }

    pub fn tree(&self, index: TreeIndex) -> &Stage {
        &self.trees[index.index()]
    }

    pub fn overlay(&self, index: OverlayIndex) -> &Overlay {
        &self.overlays[index.index()]
    }

    pub fn overlay_id(&self, index: OverlayIndex) -> Id {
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

    /// What a stage amounts to, sorted bytewise by path.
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

    pub fn counts(&self) -> Counts {
        Counts {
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
pub struct Counts {
    pub artifacts: usize,
    pub layers: usize,
    pub actions: usize,
    pub overlays: usize,
    pub trees: usize,
    pub blobs: usize,
}

/// The index of `id`, which is given `definition` unless it has one.
fn insert_new<T>(id: Id, definition: T, table: &mut Table<Id, T>) -> u32 {
    let entry = table.entry(id);
    let index = entry.index();
    entry.or_insert(definition);
    index as u32
}
