//! Looks through the trees that rules arrange, at the artifacts that they are made of.

use std::collections::BTreeMap;

use belljar_base::path;
use belljar_graph::{Action, Artifact, ArtifactIndex, Graph, LayerIndex, PathIndex};
use belljar_roots::{Repositories, Root};

/// Returns the root that a source is in, and its path there.
pub fn source<'a>(
    graph: &'a Graph,
    repositories: &'a Repositories,
    artifact: ArtifactIndex,
) -> Option<(&'a Root, &'a str)> {
    let Artifact::Local { repository, path } = graph.artifact(artifact) else { return None };
    Some((&repositories[*repository].workspace, path))
}

/// Returns where among the inputs a path in the action's command leads.
pub fn resolve(action: &Action, used: &str) -> Option<String> {
    path::inside(&path::join(&action.cwd, used)).filter(|_| !used.starts_with('/'))
}

/// Returns the artifact at `path`, or the tree that it may be in once that is built.
pub fn find(graph: &Graph, stage: &[LayerIndex], path: &str) -> Option<ArtifactIndex> {
    let at = |path: &str| {
        stage.iter().rev().map(|layer| graph.layer(*layer)).find_map(|layer| {
            let found = layer.binary_search_by(|(it, _)| (**graph.path(*it)).cmp(path));
            Some(layer[found.ok()?].1)
        })
    };
    at(path).or_else(|| {
        let (above, artifact) =
            path::ancestors(path).find_map(|above| Some((above, at(path::or_dot(above))?)))?;
        match graph.artifact(artifact) {
            Artifact::Tree(tree) => {
                find(graph, graph.tree(*tree), path[above.len()..].trim_start_matches('/'))
            }
            _ => graph.is_tree(artifact).then_some(artifact),
        }
    })
}

/// Returns each artifact by its path, with `""` for the top. `None` stands for a tree that a rule
/// arranged.
pub fn expand(
    graph: &Graph,
    entries: &[(PathIndex, ArtifactIndex)],
) -> BTreeMap<String, Option<ArtifactIndex>> {
    let (mut all, mut pending) = (BTreeMap::new(), vec![(String::new(), entries.to_vec())]);
    while let Some((directory, entries)) = pending.pop() {
        for (name, artifact) in entries {
            let name = &**graph.path(name);
            let path =
                if path::is_top(name) { directory.clone() } else { path::join(&directory, name) };
            if let Artifact::Tree(tree) = graph.artifact(artifact) {
                pending.push((path.clone(), graph.flatten(graph.tree(*tree))));
                all.insert(path, None);
            } else {
                all.insert(path, Some(artifact));
            }
        }
    }
    all
}
