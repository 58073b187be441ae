//! What each kind of step does, and the results so far.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use belljar_store::{Kind, Object, Store};

use super::events::{Event, Failure, Observer, Progress, Visit};
use super::last_build::LastBuild;
use super::overlay::overlay;
use super::runner::{NotRun, Run, Runner};
use super::sources::Sources;
use super::staging::Content;
use super::{Built, Stopped};
use crate::cas::Cas;
use crate::scheduler::Work;
use belljar_graph::Step;
use belljar_graph::{ActionIndex, Artifact, ArtifactIndex, Graph, LayerIndex, OverlayIndex};

pub struct Steps {
    graph: Arc<Graph>,
    pub plan: Vec<Step>,
    runner: Arc<Runner>,
    cas: Cas,
    uses_cache: bool,
    pub sources: Sources,
    observer: Arc<dyn Observer>,
    artifacts: Results<Built>,
    /// Each with whether something in it is failed, as for the outputs of actions.
    layers: Results<(Content, bool)>,
    actions: Results<(Box<Run>, bool)>,
    progress: Mutex<Progress>,
}

impl Steps {
    pub fn new(
        graph: Arc<Graph>,
        plan: Vec<Step>,
        sources: Sources,
        runner: Arc<Runner>,
        uses_cache: bool,
        observer: Arc<dyn Observer>,
    ) -> Self {
        let counts = graph.counts();
        let needed = plan.iter().filter(|step| matches!(step, Step::Action(_))).count();
        Self {
            artifacts: Results::new(counts.artifacts),
            layers: Results::new(counts.layers),
            actions: Results::new(counts.actions),
            progress: Mutex::new(Progress { needed, ..Progress::default() }),
            cas: runner.cas(),
            sources,
            graph,
            plan,
            runner,
            uses_cache,
            observer,
        }
    }

    /// Takes what still holds of the last build as done.
    pub fn take_over(&self, last: &LastBuild) {
        for artifact in (0..self.artifacts.0.len() as u32).map(ArtifactIndex) {
            if let Some(object) = last.artifact(artifact) {
                self.artifacts.set(artifact.index(), Built { object, failed: false });
            }
        }
        let replayed = last.replay(&self.graph, &self.runner, &*self.observer);
        let mut progress = self.tally();
        progress.needed += replayed;
        progress.cached += replayed;
    }

    fn build_artifact(&self, artifact: ArtifactIndex) -> Result<Built, Failure> {
        let (object, failed) = match self.graph.artifact(artifact) {
            Artifact::Local { repository, path } => {
                (self.sources.import(*repository, path)?, false)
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
        Ok(Built { object, failed })
    }

    fn fetch(&self, object: Object) -> Result<Object, Failure> {
        if let Some(content) = self.graph.blob(object.hash).filter(|_| object.kind != Kind::Tree) {
            return Ok(self.store().put(object.kind, content.as_bytes())?);
        }
        if self.cas.client.is_some() {
            // Where it is matters only to what runs. But a directory may have a link's target in it.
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
            Failure::Input(format!(
                "{object} is neither in the store nor in a git repository of this build"
            ))
        })
    }

    fn overlay(&self, index: OverlayIndex) -> Result<(Object, bool), Failure> {
        let definition = self.graph.overlay(index);
        let trees: Vec<_> = definition.trees.iter().map(|tree| self.artifact(*tree)).collect();
        let merged = overlay(
            &self.cas,
            trees.iter().map(|tree| tree.object).collect(),
            definition.disjoint,
        )?;
        let merged = merged.map_err(|conflict| Failure::Overlay {
            overlay: index,
            trees: trees.iter().map(|tree| tree.object).collect(),
            conflict,
        })?;
        Ok((merged, trees.iter().any(|tree| tree.failed)))
    }

    fn arrange(&self, layer: LayerIndex) -> Result<(Content, bool), Failure> {
        let entries = self.graph.layer(layer);
        let objects: Vec<_> = entries
            .iter()
            .map(|(path, it)| (&**self.graph.path(*path), self.artifact(*it).object))
            .collect();
        let failed = entries.iter().any(|(_, artifact)| self.artifact(*artifact).failed);
        Ok((Content::arrange(self.store(), &objects)?, failed))
    }

    pub fn stack(&self, stage: &[LayerIndex]) -> anyhow::Result<(Content, bool)> {
        let layers = stage.iter().map(|layer| self.layers.get(layer.index()));
        // A failed artifact does not count if a later layer hides it.
        let failed = layers.clone().any(|(_, failed)| *failed)
            && self
                .graph
                .flatten(stage)
                .into_iter()
                .any(|(_, artifact)| self.artifact(artifact).failed);
        let layers: Vec<_> = layers.map(|(content, _)| content).collect();
        Ok((Content::stack(self.store(), &layers)?, failed))
    }

    fn perform(&self, index: ActionIndex) -> Result<(Box<Run>, bool), Failure> {
        let action = self.graph.action(index);
        let (inputs, has_failed_input) = self.stack(&action.inputs)?;
        let task =
            self.runner.task(action, inputs.clone(), self.uses_cache).map_err(|it| it.of(index))?;
        let cached = task.recall()?;
        let began = cached.is_none().then(Instant::now);
        let run = if let Some(run) = cached {
            self.tally().cached += 1;
            Ok(run)
        } else {
            self.tally().running.extend(began.map(|began| (index, began)));
            let run = task.run();
            let mut progress = self.tally();
            progress.running.retain(|(running, _)| *running != index);
            progress.executed += 1;
            run
        };
        if !matches!(run, Err(NotRun::Environment(_))) {
            let layers = action.inputs.iter().map(|it| &self.layers.get(it.index()).0).collect();
            let visit =
                Visit { action: index, layers, inputs: &inputs, began, run: run.as_ref().ok() };
            self.observer.observe(&self.graph, &Event::Visited(&visit));
        }
        let run = run.map_err(|not_run| not_run.of(index))?;
        self.observer.observe(&self.graph, &Event::Ran { action: index, run: &run });
        let failed = has_failed_input || !run.succeeded();
        match run.usable_outputs(action) {
            Some(_) => Ok((run.into(), failed)),
            None => Err(Failure::Action { action: index, run: run.into() }),
        }
    }

    pub fn artifact(&self, artifact: ArtifactIndex) -> Built {
        *self.artifacts.get(artifact.index())
    }

    /// None if the action has not been needed.
    pub fn result(&self, action: ActionIndex) -> Option<&Run> {
        self.actions.0[action.index()].get().map(|(run, _)| &**run)
    }

    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    pub fn progress(&self) -> Progress {
        self.tally().clone()
    }

    pub fn save_stamps(&self) -> Result<(), Stopped> {
        self.sources.save_stamps().map_err(|error| self.report(error.into()))
    }

    fn store(&self) -> &Store {
        self.runner.store()
    }

    fn tally(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Work for Steps {
    type Failure = Failure;
    type Stop = Stopped;

    /// Stored trees are walked recursively, and an action can nest directories without bound.
    const STACK_BYTES: usize = 64 << 20;

    fn take(&self, task: u32) -> Result<(), Failure> {
        match self.plan[task as usize] {
            Step::Artifact(artifact) => {
                self.artifacts.set(artifact.index(), self.build_artifact(artifact)?)
            }
            Step::Layer(layer) => self.layers.set(layer.index(), self.arrange(layer)?),
            Step::Action(action) => self.actions.set(action.index(), self.perform(action)?),
        }
        Ok(())
    }

    fn size(&self, task: u32) -> u64 {
        match self.plan[task as usize] {
            Step::Artifact(artifact) => self.artifact(artifact).object.size,
            Step::Layer(_) | Step::Action(_) => 0,
        }
    }

    fn goes_on_after(&self, failure: &Failure) -> bool {
        self.runner.settings().keeps_going && !matches!(failure, Failure::Environment(_))
    }

    fn report(&self, failure: Failure) -> Stopped {
        self.observer.observe(&self.graph, &Event::Failed(&failure));
        if matches!(failure, Failure::Environment(_)) {
            Stopped::Environment
        } else {
            Stopped::Failed
        }
    }

    fn report_progress(&self) {
        self.observer.observe(&self.graph, &Event::Progress(&self.progress()));
    }
}

/// One slot for each step of a kind, written once and then read without a lock.
struct Results<T>(Box<[OnceLock<T>]>);

impl<T> Results<T> {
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
