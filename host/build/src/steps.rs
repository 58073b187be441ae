//! Carries out each kind of step, and holds the results so far.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use belljar_graph::{
    ActionIndex, Artifact, ArtifactIndex, BuildStep, Graph, LayerIndex, OverlayIndex,
};
use belljar_store::{Kind, Object, Store};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::action_cache::ActionTask;
use crate::action_run::{ActionRun, RunError};
use crate::cas::Cas;
use crate::events::{ActionVisit, BuildFailure, Event, Observer, Progress, StopReason};
use crate::overlay::overlay;
use crate::reads::ReadCache;
use crate::runner::Runner;
use crate::scheduler::{TaskGraph, Workload};
use crate::sources::SourceImporter;
use crate::staging::StagedContent;

/// This many actions are looked up in a remote cache at a time.
const REMOTE_LOOKUPS: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct BuiltArtifact {
    pub object: Object,
    /// This is set if the artifact comes, however indirectly, from an action that was allowed to
    /// fail and did.
    pub failed: bool,
}

pub struct StepRunner {
    graph: Arc<Graph>,
    pub plan: Vec<BuildStep>,
    runner: Arc<Runner>,
    cas: Cas,
    uses_cache: bool,
    reads: ReadCache,
    pub sources: SourceImporter,
    observer: Arc<dyn Observer>,
    artifacts: ResultSlots<BuiltArtifact>,
    /// A layer, like an action's outputs, comes with whether something in it is failed.
    layers: ResultSlots<(StagedContent, bool)>,
    actions: ResultSlots<(Box<ActionRun>, bool)>,
    /// These actions have been looked up ahead of their turn.
    looked_up: Mutex<FxHashMap<ActionIndex, anyhow::Result<Option<ActionRun>>>>,
    progress: Mutex<Progress>,
    failures: AtomicUsize,
}

impl StepRunner {
    pub fn new(
        graph: Arc<Graph>,
        plan: Vec<BuildStep>,
        sources: SourceImporter,
        runner: Arc<Runner>,
        uses_cache: bool,
        observer: Arc<dyn Observer>,
    ) -> Self {
        let counts = graph.counts();
        let needed = plan.iter().filter(|step| matches!(step, BuildStep::Action(_))).count();
        Self {
            artifacts: ResultSlots::new(counts.artifacts),
            layers: ResultSlots::new(counts.layers),
            actions: ResultSlots::new(counts.actions),
            progress: Mutex::new(Progress { needed, ..Progress::default() }),
            failures: AtomicUsize::new(0),
            looked_up: Mutex::default(),
            cas: runner.cas(),
            reads: ReadCache::new(graph.clone(), runner.cas()),
            sources,
            graph,
            plan,
            runner,
            uses_cache,
            observer,
        }
    }

    /// Takes an artifact of the last build as built.
    pub fn take_over(&self, artifact: ArtifactIndex, object: Object) {
        self.artifacts.set(artifact.index(), BuiltArtifact { object, failed: false });
    }

    /// Reports an action whose result is taken over from the last build.
    pub fn replay(&self, action: ActionIndex, run: &ActionRun) {
        self.observer.observe(&self.graph, &Event::Ran { action, run });
        let mut progress = self.progress.lock();
        progress.needed += 1;
        progress.cached += 1;
    }

    fn build_artifact(&self, artifact: ArtifactIndex) -> Result<BuiltArtifact, BuildFailure> {
        let (object, failed) = match self.graph.artifact(artifact) {
            Artifact::Local { repository, path } => {
                (self.check_link(path, self.sources.import(*repository, path)?)?, false)
            }
            Artifact::Known(object) if object.kind == Kind::Symlink => {
                (self.check_link(&object.to_string(), self.fetch(*object)?)?, false)
            }
            Artifact::Known(object) => (self.fetch(*object)?, false),
            Artifact::Output { action, output } => {
                let (run, failed) = self.actions.get(action.index());
                let output = run.outputs[*output as usize].as_ref();
                (*output.expect("a build stops at an action that lacks an output"), *failed)
            }
            Artifact::Tree(tree) => {
                let (content, failed) = self.stack(self.graph.tree(*tree))?;
                (content.keep(&self.cas)?, failed)
            }
            Artifact::Overlay(index) => self.overlay(*index)?,
        };
        Ok(BuiltArtifact { object, failed })
    }

    /// Checks a blob that no analysis may have seen, as one of a graph file or a serve endpoint.
    fn check_link(&self, name: &str, blob: Object) -> Result<Object, BuildFailure> {
        let refused = self.runner.refused_link(name, blob)?;
        refused.map_or(Ok(blob), |link| Err(BuildFailure::Input(link.to_string())))
    }

    fn fetch(&self, object: Object) -> Result<Object, BuildFailure> {
        if let Some(content) = self.graph.blob(object.hash).filter(|_| object.kind != Kind::Tree) {
            return Ok(self.store().put(object.kind, content.as_bytes())?);
        }
        if self.cas.client.is_some() {
            // In a remote build, only what runs needs the object itself. But a link's target may be
            // part of a directory's encoding, so links are fetched.
            let links = Some(object).filter(|it| it.kind == Kind::Symlink);
            self.cas.fetch(links.as_slice(), Default::default())?;
            return Ok(object);
        }
        let found = self.store().find(object.hash, object.kind)?;
        found.ok_or_else(|| {
            if self.graph.saved_as.is_some() {
                // An earlier analysis may have put it there, so this counts as damage.
                _ = self.store().require(object.hash, object.kind);
            }
            BuildFailure::Input(format!(
                "{object} is neither in the store nor in a git repository of this build"
            ))
        })
    }

    fn overlay(&self, index: OverlayIndex) -> Result<(Object, bool), BuildFailure> {
        let definition = self.graph.overlay(index);
        let trees: Vec<_> = definition.trees.iter().map(|tree| self.artifact(*tree)).collect();
        let merged = overlay(
            &self.cas,
            trees.iter().map(|tree| tree.object).collect(),
            definition.disjoint,
        )?;
        let merged = merged.map_err(|conflict| BuildFailure::Overlay {
            overlay: index,
            trees: trees.iter().map(|tree| tree.object).collect(),
            conflict,
        })?;
        Ok((merged, trees.iter().any(|tree| tree.failed)))
    }

    fn arrange(&self, layer: LayerIndex) -> Result<(StagedContent, bool), BuildFailure> {
        let entries = self.graph.layer(layer);
        let objects: Vec<_> = entries
            .iter()
            .map(|(path, it)| (&**self.graph.path(*path), self.artifact(*it).object))
            .collect();
        let failed = entries.iter().any(|(_, artifact)| self.artifact(*artifact).failed);
        Ok((StagedContent::arrange(self.store(), &objects)?, failed))
    }

    pub fn stack(&self, stage: &[LayerIndex]) -> anyhow::Result<(StagedContent, bool)> {
        let layers = stage.iter().map(|layer| self.layers.get(layer.index()));
        // A failed artifact does not count if a later layer hides it.
        let failed = layers.clone().any(|(_, failed)| *failed)
            && self
                .graph
                .flatten(stage)
                .into_iter()
                .any(|(_, artifact)| self.artifact(artifact).failed);
        let layers: Vec<_> = layers.map(|(content, _)| content).collect();
        Ok((StagedContent::stack(self.store(), &layers)?, failed))
    }

    pub fn task<'a>(
        &'a self,
        runner: &'a Runner,
        action: ActionIndex,
        inputs: StagedContent,
        uses_cache: bool,
    ) -> Result<ActionTask<'a>, RunError> {
        runner.task(self.graph.action(action), inputs, uses_cache.then_some(&self.reads))
    }

    fn perform(&self, index: ActionIndex) -> Result<(Box<ActionRun>, bool), BuildFailure> {
        let action = self.graph.action(index);
        let (inputs, has_failed_input) = self.stack(&action.inputs)?;
        let task = self
            .task(&self.runner, index, inputs.clone(), self.uses_cache)
            .map_err(|error| BuildFailure::not_run(index, error))?;
        let looked_up = self.looked_up.lock().remove(&index);
        let cached = looked_up.unwrap_or_else(|| task.lookup())?;
        let began = cached.is_none().then(Instant::now);
        let run = if let Some(run) = cached {
            self.progress.lock().cached += 1;
            Ok(run)
        } else {
            self.progress.lock().running.extend(began.map(|began| (index, began)));
            let run = task.run();
            let mut progress = self.progress.lock();
            progress.running.retain(|(running, _)| *running != index);
            progress.executed += 1;
            run
        };
        let run = run.and_then(|run| Ok(self.runner.check_links(action, run)?));
        if !matches!(run, Err(RunError::Environment(_))) {
            let layers = action.inputs.iter().map(|it| &self.layers.get(it.index()).0).collect();
            let visit = ActionVisit {
                action: index,
                layers,
                inputs: &inputs,
                began,
                run: run.as_ref().ok(),
            };
            self.observer.observe(&self.graph, &Event::Visited(&visit));
        }
        let run = run.map_err(|error| BuildFailure::not_run(index, error))?;
        self.observer.observe(&self.graph, &Event::Ran { action: index, run: &run });
        let failed = has_failed_input || !run.succeeded();
        match run.usable_outputs(action) {
            Some(_) => Ok((run.into(), failed)),
            None => Err(BuildFailure::Action { action: index, run: run.into() }),
        }
    }

    pub fn artifact(&self, artifact: ArtifactIndex) -> BuiltArtifact {
        *self.artifacts.get(artifact.index())
    }

    /// Returns the result of an action, if the build has needed it.
    pub fn result(&self, action: ActionIndex) -> Option<&ActionRun> {
        self.actions.0[action.index()].get().map(|(run, _)| &**run)
    }

    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    pub fn progress(&self) -> Progress {
        self.progress.lock().clone()
    }

    pub fn save_stamps(&self) -> Result<(), StopReason> {
        self.sources.save_stamps().map_err(|error| self.report(error.into()))
    }

    fn store(&self) -> &Store {
        self.runner.store()
    }
}

impl Workload for StepRunner {
    type Failure = BuildFailure;
    type Stop = StopReason;

    /// Stored trees are walked recursively, and an action can nest directories without bound.
    const STACK_BYTES: usize = 64 << 20;

    fn take(&self, task: u32) -> Result<(), BuildFailure> {
        match self.plan[task as usize] {
            BuildStep::Artifact(artifact) => {
                self.artifacts.set(artifact.index(), self.build_artifact(artifact)?)
            }
            BuildStep::Layer(layer) => self.layers.set(layer.index(), self.arrange(layer)?),
            BuildStep::Action(action) => self.actions.set(action.index(), self.perform(action)?),
        }
        Ok(())
    }

    fn scouts(&self) -> usize {
        if self.uses_cache && self.runner.remote_cache().is_some() { REMOTE_LOOKUPS } else { 0 }
    }

    /// Looks an action up, and downloads its inputs if it has to run. Any failure comes again when
    /// the action is taken.
    fn scout(&self, task: u32) -> bool {
        let Some(index) = self.plan[task as usize].action() else { return false };
        let Ok((inputs, _)) = self.stack(&self.graph.action(index).inputs) else { return false };
        let Ok(task) = self.task(&self.runner, index, inputs.clone(), true) else { return false };
        let found = task.lookup();
        let has_to_run = matches!(found, Ok(None));
        if has_to_run {
            _ = self.cas.fetch_deferred(|| inputs.stored());
        }
        self.looked_up.lock().insert(index, found);
        !has_to_run
    }

    fn size(&self, task: u32) -> u64 {
        match self.plan[task as usize] {
            BuildStep::Artifact(artifact) => self.artifact(artifact).object.size,
            BuildStep::Layer(_) | BuildStep::Action(_) => 0,
        }
    }

    fn goes_on_after(&self, failure: &BuildFailure) -> bool {
        let count = || self.failures.fetch_add(1, Ordering::Relaxed) + 1;
        !matches!(failure, BuildFailure::Environment(_))
            && (self.observer.excuses(failure) || count() < self.runner.settings().failure_limit)
    }

    fn report(&self, failure: BuildFailure) -> StopReason {
        self.observer.observe(&self.graph, &Event::Failed(&failure));
        if matches!(failure, BuildFailure::Environment(_)) {
            StopReason::Environment
        } else {
            StopReason::Failed
        }
    }

    fn report_progress(&self) {
        self.observer.observe(&self.graph, &Event::Progress(&self.progress()));
    }
}

/// This table has one slot for each step of a kind, written once and then read without a lock.
struct ResultSlots<T>(Box<[OnceLock<T>]>);

impl<T> ResultSlots<T> {
    fn new(count: usize) -> Self {
        Self((0..count).map(|_| OnceLock::new()).collect())
    }

    fn set(&self, index: usize, result: T) {
        self.0[index].get_or_init(|| result);
    }

    fn get(&self, index: usize) -> &T {
        self.0[index].get().expect("a step is taken only after those that it needs")
    }
}

/// Returns the steps that the goals need, and how they wait for each other. An artifact that
/// `is_known` needs none.
pub fn plan(
    graph: &Graph,
    goals: &[ArtifactIndex],
    mut is_known: impl FnMut(ArtifactIndex) -> bool,
) -> (Vec<BuildStep>, TaskGraph) {
    let goals = goals.iter().copied().map(BuildStep::Artifact);
    let steps = graph.walk(goals, |step| !step.artifact().is_some_and(&mut is_known));
    let mut order = TaskGraph::default();
    for step in &steps {
        let task = order.add_task(step.action().is_some());
        if let Some(pool) = step.action().and_then(|action| graph.pools.get(&action)) {
            order.put_in_pool(task, *pool);
        }
    }
    for (task, step) in (0..).zip(&steps) {
        graph.for_each_need(*step, |need| {
            if let Some(need) = steps.get_index_of(&need) {
                order.add_wait(task, need as u32);
            }
        });
    }
    (steps.into_iter().collect(), order)
}
