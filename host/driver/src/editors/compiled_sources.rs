//! Leads from the paths that are compiled into a program back to the user's files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use belljar_base::path;
use belljar_graph::{ArtifactIndex, BuildStep, Graph, Staged};
use belljar_roots::Repositories;

use super::{compiler, inputs};

/// The strict sandbox has an action's inputs here, so debug information names this directory.
pub const ACTION_DIRECTORY: &str = "/action";

/// The inputs of the compiles behind a program, by the paths under which they were staged.
#[derive(Default)]
pub struct CompiledSources {
    /// These are the user's files, each with what messages call it and with its absolute path.
    pub own: BTreeMap<String, (String, PathBuf)>,
    /// These are generated, or come from an archive or a commit.
    pub stored: Staged,
    /// Several files were compiled under each of these paths, one of them the user's.
    pub ambiguous: BTreeSet<String>,
    pub has_sanitizer: bool,
}

impl CompiledSources {
    pub fn behind(
        starts: impl IntoIterator<Item = BuildStep>,
        graph: &Graph,
        repositories: &Repositories,
    ) -> Self {
        let (mut map, mut layers) = (Self::default(), BTreeSet::new());
        for action in graph.walk(starts, |_| true).into_iter().filter_map(BuildStep::action) {
            let action = graph.action(action);
            for call in compiler::calls(&action.command) {
                map.has_sanitizer |= call.words.iter().any(|it| it.starts_with("-fsanitize="));
                if call.sources().next().is_some() {
                    layers.extend(action.inputs.iter().copied());
                }
            }
        }
        let mut staged = BTreeMap::<String, BTreeSet<ArtifactIndex>>::new();
        for (path, artifact) in layers.iter().flat_map(|it| inputs::expand(graph, graph.layer(*it)))
        {
            if let Some(artifact) = artifact {
                staged.entry(path).or_default().insert(artifact);
            }
        }
        let own_file = |artifact: &ArtifactIndex| {
            let (root, path) = inputs::source(graph, repositories, *artifact)?;
            Some((root.name_of(path), root.directory()?.path().join(path)))
        };
        for (path, artifacts) in &staged {
            // One directory cannot have both a file and something below it.
            if path.is_empty() || path::ancestors(path).any(|above| staged.contains_key(above)) {
                continue;
            }
            match (artifacts.iter().find_map(own_file), &Vec::from_iter(artifacts)[..]) {
                (Some(file), [_]) => _ = map.own.insert(path.clone(), file),
                (None, [only]) => _ = map.stored.insert(path.clone(), **only),
                (Some(_), _) => _ = map.ambiguous.insert(path.clone()),
                (None, _) => {}
            }
        }
        map
    }

    /// Puts the user's paths into each `PATH:LINE` of what the program has printed.
    pub fn rewrite(&self, output: &str) -> String {
        let rewrite_word = |word: &str| {
            let (used, rest) = word.split_once(':')?;
            rest.chars().next().filter(char::is_ascii_digit)?;
            let inside = used.strip_prefix(ACTION_DIRECTORY).and_then(|it| it.strip_prefix('/'));
            let (name, _) = self.own.get(&path::inside(inside.unwrap_or(used))?)?;
            Some(format!("{name}:{rest}"))
        };
        let words = output.split_inclusive(|it: char| it.is_whitespace() || it == '(');
        words.map(|word| rewrite_word(word).unwrap_or_else(|| word.into())).collect()
    }
}
