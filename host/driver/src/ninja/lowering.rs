//! Makes an action graph of the steps of a manifest.
//!
//! An action's inputs are one tree: the plain files of the build directory, with the results of all
//! the steps that it needs laid over them in order. Its output is one tree too, of all that it has
//! written. The sources are no inputs but a part of the host, so only what is read of them counts.

use std::sync::Arc;

use belljar_base::path;
use belljar_graph::{
    Action, ActionIndex, Artifact, ArtifactIndex, Graph, Origin, Overlay, Pool, RepositoryId,
    Setting,
};
use belljar_report::Diagnostic;
use belljar_roots::Repositories;
use belljar_store::{Kind, Object, Scheme};
use rustc_hash::FxHashMap;
use serde_json::json;

use super::manifest::{Manifest, StepId};
use super::survey::Survey;
use crate::build_log::unconfined_remedy;

/// Steps get these variables from our environment, because they steer compilers and linkers. A name
/// that ends in `_` is a prefix.
const PASSED_VARIABLES: [&str; 19] = [
    "COMPILER_PATH",
    "CPATH",
    "CPLUS_INCLUDE_PATH",
    "C_INCLUDE_PATH",
    "GCC_",
    "LANG",
    "LANGUAGE",
    "LC_",
    "LD_LIBRARY_PATH",
    "LD_RUN_PATH",
    "LIBRARY_PATH",
    "OBJC_INCLUDE_PATH",
    "PATH",
    "PERL5LIB",
    "PKG_CONFIG_",
    "PYTHONHASHSEED",
    "PYTHONPATH",
    "SOURCE_DATE_EPOCH",
    "TZ",
];

/// Whether steps get this variable without the user asking for it.
pub fn is_passed(variable: &str) -> bool {
    let matches = |it: &&str| variable == *it || (it.ends_with('_') && variable.starts_with(it));
    PASSED_VARIABLES.iter().any(matches)
}

/// The confined steps of a graph, each after those that it needs.
#[derive(Default)]
pub struct LoweredSteps {
    pub all: Vec<LoweredStep>,
    pub positions: FxHashMap<StepId, Position>,
    /// Each action has the position of its step. A step that has a result already has no action.
    pub of_actions: Vec<Position>,
}

/// A position in [`LoweredSteps::all`].
pub type Position = usize;

pub struct LoweredStep {
    pub id: StepId,
    /// The step sees the results of the steps at these positions, which are sorted.
    pub visible: Arc<[Position]>,
}

impl LoweredSteps {
    pub fn of_action(&self, action: ActionIndex) -> &LoweredStep {
        &self.all[self.of_actions[action.index()]]
    }
}

pub struct StepLowering<'a> {
    manifest: &'a Manifest,
    survey: &'a Survey,
    environment: &'a [(String, String)],
    repository_name: &'a str,
    graph: Graph,
    plain_files: ArtifactIndex,
    empty_directory: ArtifactIndex,
    steps: LoweredSteps,
    /// Each step has its result at its own position.
    results: Vec<ArtifactIndex>,
    /// The compiles of one library mostly need the same steps, which are walked only once.
    visible: FxHashMap<Vec<StepId>, Arc<[Position]>>,
    /// Steps that see the same results share their inputs, even if their edges differ.
    inputs: FxHashMap<Arc<[Position]>, ArtifactIndex>,
}

impl<'a> StepLowering<'a> {
    /// The main one of the `repositories` is the build directory.
    pub fn new(
        manifest: &'a Manifest,
        survey: &'a Survey,
        environment: &'a [(String, String)],
        repositories: &'a Repositories,
        scheme: Scheme,
    ) -> Self {
        let mut graph = Graph::new(repositories.names(), scheme);
        let empty_directory = tree(&mut graph, Vec::new());
        let plain_files = plain_files(&mut graph, survey, repositories.main, empty_directory);
        let (steps, results, visible, inputs) = Default::default();
        Self {
            manifest,
            survey,
            environment,
            repository_name: &repositories[repositories.main].name,
            graph,
            plain_files,
            empty_directory,
            steps,
            results,
            visible,
            inputs,
        }
    }

    /// Adds a step, after all the confined ones that it needs.
    pub fn add(&mut self, id: StepId) -> Result<(), Diagnostic> {
        let (manifest, step) = (self.manifest, &self.manifest.steps[id]);
        let visible = self.visible_to(id);
        let shared = self.shared_inputs(&visible);
        self.graph.add_origin(Origin {
            target: json!(["@", self.repository_name, "", manifest.name(id)]).to_string(),
            configuration: "{}".into(),
            definition: manifest.place(id),
            ..Origin::default()
        });
        let own = self.own_inputs(id)?;
        let inputs = self.overlay([shared].into_iter().chain(own).collect());
        let inputs = [self.graph.add_layer([(".", inputs)])].into();
        // A phony target that has no inputs and is no file is the way to say "always".
        let is_forced = manifest.prerequisites(id).into_iter().any(|input| {
            manifest.producer(input).is_some_and(|it| manifest.is_phony(it))
                && !manifest.exists(input)
        });
        let action = self.graph.add_action(Action {
            environment: self.environment.into(),
            inputs,
            output_directories: vec![".".into()],
            no_cache: is_forced,
            setting: Setting::BuildDirectory { step: manifest.name(id).into() },
            ..Action::shell(&step.command)
        });
        let pool = |number| {
            Some(Pool { number, depth: manifest.pools[number as usize].depth.try_into().ok()? })
        };
        self.graph.pools.extend(step.pool.and_then(pool).map(|pool| (action, pool)));
        self.steps.of_actions.push(self.steps.all.len());
        self.push(LoweredStep { id, visible }, Artifact::Output { action, output: 0 });
        Ok(())
    }

    /// Works like [`Self::add`] for a step that is not to be taken again.
    pub fn add_finished(&mut self, id: StepId, result: Object) {
        let visible = self.visible_to(id);
        self.push(LoweredStep { id, visible }, Artifact::Known(result));
    }

    fn push(&mut self, step: LoweredStep, result: Artifact) {
        self.results.push(self.graph.add_artifact(result));
        self.steps.positions.insert(step.id, self.steps.all.len());
        self.steps.all.push(step);
    }

    /// Returns the graph, the tree of all results if there is one, and the steps.
    pub fn finish(mut self) -> (Graph, Option<ArtifactIndex>, LoweredSteps) {
        let results = std::mem::take(&mut self.results);
        self.graph.add_origin(Origin {
            target: json!(["@", self.repository_name, "", ""]).to_string(),
            configuration: "{}".into(),
            ..Origin::default()
        });
        let all = (!results.is_empty()).then(|| self.overlay(results));
        (self.graph, all, self.steps)
    }

    fn visible_to(&mut self, step: StepId) -> Arc<[Position]> {
        let mut needs: Vec<_> = self.manifest.needs(step).collect();
        needs.sort_unstable();
        needs.dedup();
        if let Some(known) = self.visible.get(&needs) {
            return known.clone();
        }
        let behind = self.manifest.behind(needs.iter().copied());
        let mut visible: Vec<_> =
            behind.iter().filter_map(|it| self.steps.positions.get(it)).copied().collect();
        visible.sort_unstable();
        self.visible.entry(needs).or_insert(visible.into()).clone()
    }

    fn shared_inputs(&mut self, visible: &Arc<[Position]>) -> ArtifactIndex {
        if let Some(known) = self.inputs.get(visible) {
            return *known;
        }
        let results = visible.iter().map(|position| self.results[*position]);
        let inputs = self.overlay([self.plain_files].into_iter().chain(results).collect());
        *self.inputs.entry(visible.clone()).or_insert(inputs)
    }

    /// Returns trees with what Ninja makes just before the step, as far as other steps lack it.
    fn own_inputs(&mut self, id: StepId) -> Result<Vec<ArtifactIndex>, Diagnostic> {
        let (manifest, step) = (self.manifest, &self.manifest.steps[id]);
        let inner = |path: &str| manifest.inner(path).ok_or_else(|| outside(manifest, id, path));
        let mut trees = Vec::new();
        for output in &step.outputs {
            let output = inner(manifest.path(*output))?;
            let parent = path::split(&output).0;
            let is_behind_link = path::ancestors(&output).any(|it| self.survey.files.contains(it));
            if !parent.is_empty() && !self.survey.directories.contains(parent) && !is_behind_link {
                trees.push(tree(&mut self.graph, vec![(parent, self.empty_directory)]));
            }
        }
        if !step.response_file.is_empty() {
            let content = self.graph.add_blob(Kind::File, step.response_content.clone());
            trees.push(tree(&mut self.graph, vec![(&inner(&step.response_file)?, content)]));
        }
        trees.dedup();
        Ok(trees)
    }

    fn overlay(&mut self, trees: Vec<ArtifactIndex>) -> ArtifactIndex {
        match trees[..] {
            [only] => only,
            _ => self.graph.add_overlay(Overlay { trees, disjoint: false }),
        }
    }
}

fn plain_files(
    graph: &mut Graph,
    survey: &Survey,
    repository: RepositoryId,
    empty_directory: ArtifactIndex,
) -> ArtifactIndex {
    let mut entries: Vec<_> =
        survey.empty_directories().map(|it| (&**it, empty_directory)).collect();
    for path in &survey.files {
        entries.push((
            path,
            graph.add_artifact(Artifact::Local { repository, path: (**path).into() }),
        ));
    }
    tree(graph, entries)
}

fn tree(graph: &mut Graph, entries: Vec<(&str, ArtifactIndex)>) -> ArtifactIndex {
    let layer = graph.add_layer(entries);
    graph.add_source_tree([layer].into()).1
}

fn outside(manifest: &Manifest, step: StepId, path: &str) -> Diagnostic {
    Diagnostic::new(format!("a step writes '{path}', but may write only in the build directory"))
        .label(manifest.place(step), "")
        .help(unconfined_remedy(manifest.name(step), "have it write there"))
}
