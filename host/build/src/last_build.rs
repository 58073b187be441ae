//! What the last build of the same graph and goals came to, so that this one takes only the
//! steps that lie after a change.
//!
//! Invariant: a result is taken over only if the action cache would give it too. Its sources
//! have the same content, its facts about the host hold, and the same is true of all below it.

use std::sync::Arc;

use belljar_store::{Object, Store};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::events::{Event, Observer};
use super::plan::plan;
use super::runner::{Run, Runner};
use super::sources::{Sources, Stamp};
use super::steps::Steps;
use crate::host_files::{Facts, Sha256};
use crate::scheduler::Order;
use belljar_graph::Step;
use belljar_graph::{ActionIndex, Artifact, ArtifactIndex, Graph, SavedAs};

pub struct LastBuild {
    name: Vec<u8>,
    /// For what the results were made: the graph, the goals and the confinement.
    context: Sha256,
    results: Results,
    /// Those of `results` that still hold, as of the start of the build.
    facts: Vec<Option<Arc<Facts>>>,
    /// Whether the note has something to learn, even if no step is taken.
    has_news: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Results {
    /// By the graph's numbers. A source comes with the stamp that vouches for it, if one does.
    artifacts: Vec<Option<(Object, Option<Stamp>)>>,
    actions: Vec<Option<Ran>>,
    /// The ids of the sets of facts that the actions rest on.
    facts: Vec<Sha256>,
    #[serde(skip)]
    positions: FxHashMap<Sha256, u32>,
}

#[derive(Serialize, Deserialize)]
struct Ran {
    outputs: Vec<Object>,
    /// Standard output and standard error, unless both are empty.
    streams: Option<Box<[Object; 2]>>,
    /// A position in [`Results::facts`].
    facts: u32,
}

impl LastBuild {
    /// Holds only what is still good. `None` for a graph that no later build will have.
    pub fn recall(
        graph: &Graph,
        goals: &[ArtifactIndex],
        runner: &Runner,
        sources: &Sources,
    ) -> Option<Self> {
        let SavedAs { name, checksum } = graph.saved_as.as_ref()?;
        let context =
            postcard::to_allocvec(&(checksum, goals, runner.cache().confinement()?)).ok()?;
        let (name, context) = ([b"results of ", &name[..]].concat(), Sha256::of(&context));
        let note = runner.store().snapshot(&name);
        let body = note.as_ref().and_then(|note| note.content.strip_prefix(&context.0));
        let mut results: Results =
            body.and_then(|body| postcard::from_bytes(body).ok()).unwrap_or_default();
        results.artifacts.resize_with(graph.counts().artifacts, || None);
        results.actions.resize_with(graph.counts().actions, || None);
        let facts: Vec<_> =
            results.facts.iter().map(|id| runner.host_files().holding(*id)).collect();
        let has_news = results.check_sources(graph, sources, runner.jobs());
        results.spread_changes(graph, &facts);
        Some(Self { name, context, results, facts, has_news })
    }

    /// The steps that are left, if the store has all that they and the goals take over.
    /// Otherwise all steps, and nothing is taken over.
    pub fn plan(
        &mut self,
        graph: &Graph,
        goals: &[ArtifactIndex],
        store: &Store,
    ) -> (Vec<Step>, Order) {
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

    /// What need not be made again.
    pub fn artifact(&self, artifact: ArtifactIndex) -> Option<Object> {
        Some(self.results.artifacts[artifact.index()]?.0)
    }

    /// Tells `observer` of each action that need not be looked at again, and gives their number.
    pub fn replay(&self, graph: &Graph, runner: &Runner, observer: &dyn Observer) -> usize {
        let (silence, mut count) = ([runner.no_output(); 2], 0);
        for (action, ran) in (0..).map(ActionIndex).zip(&self.results.actions) {
            let Some(Ran { outputs, streams, facts }) = ran else { continue };
            let streams = streams.as_deref().copied().unwrap_or(silence);
            let run = Run::cached(outputs, streams, self.facts[*facts as usize].clone());
            observer.observe(graph, &Event::Ran { action, run: &run });
            count += 1;
        }
        count
    }

    /// For after a build that has reached its goals by taking `steps`.
    pub fn save(mut self, steps: &Steps, runner: &Runner) {
        // Results of a fallback must not pass for those of the level that was asked for.
        if (steps.plan.is_empty() && !self.has_news) || runner.cache().confinement().is_none() {
            return;
        }
        for step in &steps.plan {
            match *step {
                Step::Artifact(artifact) => self.results.add_artifact(artifact, steps),
                Step::Action(action) => self.results.add_action(action, steps),
                Step::Layer(_) => {}
            }
        }
        self.save_as_it_is(runner);
    }

    /// Also for after a failure: if its cause is taken back, the next build then visits the
    /// same actions, and whoever follows them learns of it.
    pub fn save_as_it_is(&self, runner: &Runner) {
        // Without the note, the next build only takes longer.
        if let Ok(content) = postcard::to_extend(&self.results, self.context.0.to_vec()) {
            _ = runner.store().insert_snapshot(&self.name, content);
        }
    }
}

impl Results {
    fn add_artifact(&mut self, index: ArtifactIndex, steps: &Steps) {
        let object = steps.artifact(index).object;
        let stamp = match steps.graph().artifact(index) {
            Artifact::Local { repository, path } => {
                steps.sources.stamp_for(*repository, path, object)
            }
            _ => None,
        };
        self.artifacts[index.index()] = Some((object, stamp));
    }

    fn add_action(&mut self, index: ActionIndex, steps: &Steps) {
        let Some(run) = steps.result(index) else { return };
        let Some((outputs, facts)) = run.cacheable(steps.graph().action(index)) else { return };
        let has_printed = run.stdout.size + run.stderr.size > 0;
        let streams = has_printed.then(|| Box::new([run.stdout, run.stderr]));
        let facts = self.position_of(facts.id());
        self.actions[index.index()] = Some(Ran { outputs, streams, facts });
    }

    fn position_of(&mut self, facts: Sha256) -> u32 {
        if self.positions.is_empty() {
            self.positions = self.facts.iter().copied().zip(0..).collect();
        }
        *self.positions.entry(facts).or_insert_with(|| {
            self.facts.push(facts);
            self.facts.len() as u32 - 1
        })
    }

    /// Drops each source whose content has changed. Tells whether another has a new stamp.
    fn check_sources(&mut self, graph: &Graph, sources: &Sources, jobs: usize) -> bool {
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
        let mut has_news = false;
        for (&(index, repository, path, (object, before)), is_same) in
            doubtful.into_iter().flatten()
        {
            let stamp = is_same.then(|| sources.stamp_for(repository, path, object));
            has_news |= stamp != Some(before);
            self.artifacts[index.index()] = stamp.map(|stamp| (object, stamp));
        }
        has_news
    }

    /// Drops all that comes after something that is dropped. An artifact is declared after all
    /// that it is made from, so one pass is enough.
    fn spread_changes(&mut self, graph: &Graph, facts: &[Option<Arc<Facts>>]) {
        let mut layers = vec![None; graph.counts().layers];
        let mut actions = vec![None; graph.counts().actions];
        for index in (0..self.artifacts.len() as u32).map(ArtifactIndex) {
            let mut is_good = |step| match step {
                Step::Artifact(artifact) => self.artifacts[artifact.index()].is_some(),
                Step::Layer(layer) => *layers[layer.index()].get_or_insert_with(|| {
                    graph.layer(layer).iter().all(|(_, it)| self.artifacts[it.index()].is_some())
                }),
                Step::Action(_) => unreachable!("only an output needs an action"),
            };
            let is_kept = match graph.artifact(index) {
                Artifact::Output { action, .. } => {
                    *actions[action.index()].get_or_insert_with(|| {
                        let ran = self.actions[action.index()].as_ref();
                        ran.is_some_and(|ran| facts[ran.facts as usize].is_some())
                            && all_needs(graph, Step::Action(*action), &mut is_good)
                    })
                }
                _ => all_needs(graph, Step::Artifact(index), &mut is_good),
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

fn all_needs(graph: &Graph, step: Step, mut is_good: impl FnMut(Step) -> bool) -> bool {
    let mut all = true;
    graph.for_each_need(step, |need| all &= is_good(need));
    all
}
