//! Remembers what the last build of the same graph and goals came to, so that this one takes only
//! the steps that lie after a change.
//!
//! Invariant: a result is taken over only if the action cache would give it too. Its sources
//! have the same content, its facts about the host hold, and the same is true of all below it.

use std::sync::Arc;

use belljar_graph::{ActionIndex, Artifact, ArtifactIndex, BuildStep, Graph, SnapshotId};
use belljar_store::{Hash, Object, Store};
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use crate::action_run::ActionRun;
use crate::host_files::{FactTable, FactTableBuilder, HostFacts, Sha256};
use crate::runner::Runner;
use crate::scheduler::TaskGraph;
use crate::sources::{SourceImporter, SourceStamp};
use crate::steps::{StepRunner, plan};

/// A snapshot's name starts with this. It holds a [`FactTable`], the context, and the results.
const FORMAT: &[u8] = b"results 2 of ";

pub struct LastBuild {
    name: Vec<u8>,
    /// This hashes what the results were made for: the graph, the goals and the confinement.
    context: Sha256,
    results: SavedResults,
    /// This has each set of facts that `results` rest on, unless it no longer holds.
    facts: Vec<Option<Arc<HostFacts>>>,
    /// This is set if the snapshot is out of date, even if no step is taken.
    is_outdated: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct SavedResults {
    /// The graph's indices apply here. A source comes with the stamp that vouches for it, if one
    /// does.
    artifacts: Vec<Option<(Object, Option<SourceStamp>)>>,
    actions: Vec<Option<SavedRun>>,
}

#[derive(Serialize, Deserialize)]
struct SavedRun {
    outputs: Vec<Object>,
    /// These are standard output and standard error, unless both are empty.
    streams: Option<Box<[Object; 2]>>,
    read_set: Option<Hash>,
    /// This is a position among the sets of facts.
    facts: u32,
}

impl LastBuild {
    /// Loads the results that still hold. Returns `None` for a graph that no later build will have.
    pub fn load(
        graph: &Graph,
        goals: &[ArtifactIndex],
        runner: &Runner,
        sources: &SourceImporter,
    ) -> Option<Self> {
        let SnapshotId { name, checksum } = graph.saved_as.as_ref()?;
        let context =
            postcard::to_allocvec(&(checksum, goals, runner.cache().confinement()?)).ok()?;
        let (name, context) = ([FORMAT, name].concat(), Sha256::of(&context));
        let snapshot = runner.store().snapshot(&name);
        let saved = snapshot.as_ref().and_then(|it| postcard::take_from_bytes(&it.content).ok());
        let (table, rest): (FactTable, &[u8]) = saved.unwrap_or_default();
        // Even if the graph is another, most of its actions will be found with these facts.
        let facts = runner.host_files().check_table(table, runner.jobs());
        let body = rest.strip_prefix(&context.0);
        let mut results: SavedResults =
            body.and_then(|body| postcard::from_bytes(body).ok()).unwrap_or_default();
        results.artifacts.resize_with(graph.counts().artifacts, || None);
        results.actions.resize_with(graph.counts().actions, || None);
        let is_outdated = results.check_sources(graph, sources, runner.jobs())
            || runner.host_files().has_new_stamps();
        results.spread_changes(graph, &facts);
        Some(Self { name, context, results, facts, is_outdated })
    }

    /// Returns the steps that are left, if the store has all that they and the goals take over.
    /// Otherwise it returns all steps, and nothing is taken over.
    pub fn plan(
        &mut self,
        graph: &Graph,
        goals: &[ArtifactIndex],
        store: &Store,
    ) -> (Vec<BuildStep>, TaskGraph) {
        let streams = self.results.actions.iter().flatten().flat_map(|ran| ran.streams.as_deref());
        let mut used: FxHashSet<_> = streams.flatten().copied().filter(|it| it.size > 0).collect();
        let left =
            plan(graph, goals, |it| self.artifact(it).map(|object| used.insert(object)).is_some());
        if used.into_iter().all(|object| store.has(object).unwrap_or(false)) {
            return left;
        }
        self.results.artifacts.fill(None);
        self.results.actions.fill_with(|| None);
        plan(graph, goals, |_| false)
    }

    /// Returns the content of an artifact that need not be made again.
    pub fn artifact(&self, artifact: ArtifactIndex) -> Option<Object> {
        Some(self.results.artifacts[artifact.index()]?.0)
    }

    /// Hands `steps` each artifact and action that need not be looked at again.
    pub fn replay(&self, steps: &StepRunner, runner: &Runner) {
        for (artifact, saved) in (0..).map(ArtifactIndex).zip(&self.results.artifacts) {
            if let Some((object, _)) = saved {
                steps.take_over(artifact, *object);
            }
        }
        let silence = [runner.no_output(); 2];
        for (action, ran) in (0..).map(ActionIndex).zip(&self.results.actions) {
            let Some(SavedRun { outputs, streams, read_set, facts }) = ran else { continue };
            let streams = streams.as_deref().copied().unwrap_or(silence);
            let run = ActionRun::cached(outputs, streams, self.facts[*facts as usize].clone());
            steps.replay(action, &ActionRun { read_set: *read_set, ..run });
        }
    }

    /// Saves the results of a build that has reached its goals by taking `steps`.
    pub fn save(mut self, steps: &StepRunner, runner: &Runner) {
        // Results of a fallback must not pass for those of the level that was asked for.
        if (steps.plan.is_empty() && !self.is_outdated) || runner.cache().confinement().is_none() {
            return;
        }
        for step in &steps.plan {
            match *step {
                BuildStep::Artifact(artifact) => self.results.add_artifact(artifact, steps),
                BuildStep::Action(action) => self.add_action(action, steps),
                BuildStep::Layer(_) => {}
            }
        }
        self.save_as_it_is(runner);
    }

    /// Saves the results as they are. This is done after a failure too: if its cause is taken back,
    /// the next build then visits the same actions, and its observers learn of them.
    pub fn save_as_it_is(mut self, runner: &Runner) {
        let mut table = FactTableBuilder::default();
        for run in self.results.actions.iter_mut().flatten() {
            let facts = self.facts[run.facts as usize].as_ref();
            run.facts = table.add(facts.expect("a result goes when its facts no longer hold"));
        }
        let table = runner.host_files().finish_table(table);
        // Without the snapshot, the next build only takes longer.
        if let Ok(content) = postcard::to_allocvec(&(table, self.context, &self.results)) {
            _ = runner.store().insert_snapshot(&self.name, content);
        }
    }

    fn add_action(&mut self, index: ActionIndex, steps: &StepRunner) {
        let Some(run) = steps.result(index) else { return };
        let Some((outputs, set)) = run.cacheable(steps.graph().action(index)) else { return };
        let has_printed = run.stdout.size + run.stderr.size > 0;
        let streams = has_printed.then(|| Box::new([run.stdout, run.stderr]));
        let (read_set, facts) = (run.read_set, self.facts.len() as u32);
        self.facts.push(Some(set));
        self.results.actions[index.index()] = Some(SavedRun { outputs, streams, read_set, facts });
    }
}

impl SavedResults {
    fn add_artifact(&mut self, index: ArtifactIndex, steps: &StepRunner) {
        let object = steps.artifact(index).object;
        let stamp = match steps.graph().artifact(index) {
            Artifact::Local { repository, path } => {
                steps.sources.stamp_for(*repository, path, object)
            }
            _ => None,
        };
        self.artifacts[index.index()] = Some((object, stamp));
    }

    /// Drops each source whose content has changed. Tells whether another has a new stamp.
    fn check_sources(&mut self, graph: &Graph, sources: &SourceImporter, jobs: usize) -> bool {
        let local = (0..).map(ArtifactIndex).zip(&self.artifacts).filter_map(|(index, kept)| {
            let Artifact::Local { repository, path } = graph.artifact(index) else { return None };
            Some((index, *repository, &**path, (*kept)?))
        });
        let local: Vec<_> = local.collect();
        let shares: Vec<_> = local.chunks(256).collect();
        let doubtful = belljar_base::parallel::map(jobs, &shares, |share| {
            let doubtful = share.iter().filter(|(_, repository, path, (_, stamp))| {
                stamp.is_none() || sources.stamp_now(*repository, path) != *stamp
            });
            let read = doubtful.map(|it @ (_, repository, path, (object, _))| {
                (it, sources.import(*repository, path).is_ok_and(|now| now == *object))
            });
            read.collect::<Vec<_>>()
        });
        // A store that cannot be written fails the build where that matters.
        _ = sources.save_stamps();
        let mut is_outdated = false;
        for (&(index, repository, path, (object, before)), is_same) in
            doubtful.into_iter().flatten()
        {
            let stamp = is_same.then(|| sources.stamp_for(repository, path, object));
            is_outdated |= stamp != Some(before);
            self.artifacts[index.index()] = stamp.map(|stamp| (object, stamp));
        }
        is_outdated
    }

    /// Drops all that comes after something that is dropped. An artifact is declared after all
    /// that it is made from, so one pass is enough.
    fn spread_changes(&mut self, graph: &Graph, facts: &[Option<Arc<HostFacts>>]) {
        let mut layers = vec![None; graph.counts().layers];
        let mut actions = vec![None; graph.counts().actions];
        for index in (0..self.artifacts.len() as u32).map(ArtifactIndex) {
            let mut is_good = |step| match step {
                BuildStep::Artifact(artifact) => self.artifacts[artifact.index()].is_some(),
                BuildStep::Layer(layer) => *layers[layer.index()].get_or_insert_with(|| {
                    graph.layer(layer).iter().all(|(_, it)| self.artifacts[it.index()].is_some())
                }),
                BuildStep::Action(_) => unreachable!("only an output needs an action"),
            };
            let is_kept = match graph.artifact(index) {
                Artifact::Output { action, .. } => {
                    *actions[action.index()].get_or_insert_with(|| {
                        let ran = self.actions[action.index()].as_ref();
                        ran.is_some_and(|ran| facts[ran.facts as usize].is_some())
                            && all_needs(graph, BuildStep::Action(*action), &mut is_good)
                    })
                }
                _ => all_needs(graph, BuildStep::Artifact(index), &mut is_good),
            };
            if !is_kept {
                self.artifacts[index.index()] = None;
            }
        }
        for (ran, is_good) in self.actions.iter_mut().zip(actions) {
            ran.take_if(|_| is_good != Some(true));
        }
    }
}

fn all_needs(graph: &Graph, step: BuildStep, mut is_good: impl FnMut(BuildStep) -> bool) -> bool {
    let mut all = true;
    graph.for_each_need(step, |need| all &= is_good(need));
    all
}
