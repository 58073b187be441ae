//! Writes the graph as JSON, in the form of justbuild's graph file.
//!
//! Fields are declared in bytewise order, because ids are hashes of this text.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use belljar_base::json::reparse;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::{
    Action, ActionIndex, Artifact, ArtifactIndex, DefinitionId, Graph, LayerIndex, Origin, Overlay,
    Staged,
};

#[derive(Serialize)]
pub struct ArtifactDescription<'a> {
    data: ArtifactData<'a>,
    r#type: &'static str,
}

#[derive(Serialize)]
#[serde(untagged)]
enum ArtifactData<'a> {
    Local { path: &'a str, repository: &'a str },
    Known { file_type: char, id: String, size: u64 },
    Output { id: DefinitionId, path: &'a str },
    Defined { id: DefinitionId },
}

/// This decides whether each action of a dumped graph lists the targets that declared it.
#[derive(Clone, Copy, PartialEq)]
pub enum OriginListing {
    Included,
    Omitted,
}

/// This map is written while it is computed, because a whole graph can be larger than memory.
struct LazyMap<F>(F);

impl<F: Fn() -> I, I: Iterator<Item = (K, V)>, K: Serialize, V: Serialize> Serialize
    for LazyMap<F>
{
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0())
    }
}

impl Graph {
    pub(super) fn describe<'a>(&'a self, artifact: &'a Artifact) -> ArtifactDescription<'a> {
        let (r#type, data) = match artifact {
            Artifact::Local { repository, path } => (
                "LOCAL",
                ArtifactData::Local {
                    path,
                    repository: &self.repository_names[repository.index()],
                },
            ),
            Artifact::Known(object) => {
                let (file_type, id) = (object.kind.letter(), object.hash.to_string());
                ("KNOWN", ArtifactData::Known { file_type, id, size: object.size })
            }
            Artifact::Output { action, output } => (
                "ACTION",
                ArtifactData::Output {
                    id: self.action_id(*action),
                    path: self.action(*action).output(*output),
                },
            ),
            Artifact::Tree(tree) => {
                ("TREE", ArtifactData::Defined { id: self.trees.keys()[tree.index()] })
            }
            Artifact::Overlay(overlay) => {
                ("TREE_OVERLAY", ArtifactData::Defined { id: self.overlay_id(*overlay) })
            }
        };
        ArtifactDescription { data, r#type }
    }

    pub fn describe_artifact(&self, index: ArtifactIndex) -> ArtifactDescription<'_> {
        self.describe(self.artifact(index))
    }

    pub fn describe_staged(&self, staged: &Staged) -> Value {
        staged
            .iter()
            .map(|(path, artifact)| (path, json!(self.describe_artifact(*artifact))))
            .collect()
    }

    pub(super) fn describe_stage(&self, stage: &[LayerIndex]) -> impl Serialize {
        let entry = |(path, artifact)| (&**self.path(path), self.describe_artifact(artifact));
        LazyMap(move || self.flatten(stage).into_iter().map(entry))
    }

    pub(super) fn describe_overlay(&self, overlay: &Overlay) -> Value {
        let trees: Vec<_> =
            overlay.trees.iter().map(|tree| self.describe_artifact(*tree)).collect();
        json!({"disjoint": overlay.disjoint, "trees": trees})
    }

    pub fn describe_action(&self, index: ActionIndex) -> Value {
        let action = self.action(index);
        let mut entry = optional_settings(action);
        entry["command"] = json!(action.command);
        let collections = [
            ("env", string_map(&action.environment)),
            ("input", json!(self.describe_stage(&action.inputs))),
            ("output", json!(action.output_files)),
            ("output_dirs", json!(action.output_directories)),
        ];
        for (key, value) in
            collections.into_iter().filter(|(_, value)| *value != json!([]) && *value != json!({}))
        {
            entry[key] = value;
        }
        entry
    }

    /// Returns what `--request-action-input` provides: all of an action but its inputs.
    pub fn describe_settings(&self, index: ActionIndex) -> Value {
        let action = self.action(index);
        let mut settings = optional_settings(action);
        settings["cmd"] = json!(action.command);
        settings["env"] = string_map(&action.environment);
        settings["output"] = json!(action.output_files);
        settings["output_dirs"] = json!(action.output_directories);
        settings
    }

    pub fn describe_trees_of(&self, origin: &Origin) -> Value {
        let entry = |index: usize| {
            (self.trees.keys()[index].to_string(), json!(self.describe_stage(&self.trees[index])))
        };
        origin.trees.iter().map(|tree| entry(tree.index())).collect()
    }

    /// Writes the whole graph, sorted by id, so that equal graphs give equal files.
    pub fn write_all(&self, origins: OriginListing, mut out: impl io::Write) -> io::Result<()> {
        #[derive(Serialize)]
        struct GraphDump<'a, A, T> {
            actions: A,
            blobs: BTreeSet<&'a String>,
            #[serde(skip_serializing_if = "BTreeMap::is_empty")]
            tree_overlays: BTreeMap<&'a DefinitionId, Value>,
            trees: T,
        }
        let requests = self.requests();
        let action = |(id, index): (DefinitionId, usize)| {
            let mut entry = self.describe_action(ActionIndex(index as u32));
            if origins == OriginListing::Included {
                entry["origins"] = describe_requests(&requests[index]);
            }
            (id, entry)
        };
        let tree =
            |(id, index): (DefinitionId, usize)| (id, self.describe_stage(&self.trees[index]));
        let file = GraphDump {
            actions: LazyMap(|| sorted(self.actions.keys()).map(action)),
            blobs: self.blobs.values().collect(),
            tree_overlays: self
                .overlays
                .iter()
                .map(|(id, overlay)| (id, self.describe_overlay(overlay)))
                .collect(),
            trees: LazyMap(|| sorted(self.trees.keys()).map(tree)),
        };
        serde_json::to_writer_pretty(&mut out, &file)?;
        writeln!(out)
    }

    /// Returns, for each action, the targets that declared it, each with the action's number there.
    fn requests(&self) -> Vec<Vec<(&Origin, usize)>> {
        let mut requests = vec![Vec::new(); self.actions.len()];
        for origin in &self.origins {
            for (subtask, action) in origin.actions.iter().enumerate() {
                requests[action.index()].push((origin, subtask));
            }
        }
        requests
    }
}

/// Returns the ids in order, each with its index.
fn sorted<'a>(
    ids: impl Iterator<Item = &'a DefinitionId>,
) -> impl Iterator<Item = (DefinitionId, usize)> {
    ids.copied().zip(0..).collect::<BTreeMap<_, _>>().into_iter()
}

fn describe_requests(requests: &[(&Origin, usize)]) -> Value {
    let mut requests = requests.to_vec();
    requests.sort_by_key(|(origin, subtask)| (&origin.target, *subtask, &origin.configuration));
    let describe = |(origin, subtask): (&Origin, usize)| {
        let (config, target) = (reparse(&origin.configuration), reparse(&origin.target));
        json!({"config": config, "subtask": subtask, "target": target})
    };
    requests.into_iter().map(describe).collect()
}

/// Returns the settings that are written only where they are not the default.
fn optional_settings(action: &Action) -> Value {
    let properties = &action.execution_properties;
    let settings = [
        (!action.cwd.is_empty()).then(|| ("cwd", json!(action.cwd))),
        (!properties.is_empty()).then(|| ("execution properties", string_map(properties))),
        action.may_fail.as_ref().map(|message| ("may_fail", json!(message))),
        action.no_cache.then_some(("no_cache", json!(true))),
        (action.timeout_scale != 1.0).then(|| ("timeout scaling", json!(action.timeout_scale))),
    ];
    settings.into_iter().flatten().collect()
}

pub fn string_map(entries: &[(String, String)]) -> Value {
    entries.iter().cloned().collect()
}
