//! Follows the build of a manifest's graph: reports its steps, puts their results into the build
//! directory, and learns the edges that the manifest lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use belljar_base::key::KeyEncoder;
use belljar_base::parallel;
use belljar_build::reads::ReadSet;
use belljar_build::{ActionRun, BuildFailure, Event, FinishedBuild, Observer};
use belljar_graph::{ActionIndex, Graph};
use belljar_history::RerunReport;
use belljar_report::Level;
use belljar_store::{Hash, Object};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::ledger::{LearntEdge, Ledger};
use super::lowering::{LoweredSteps, Position};
use super::manifest::{Manifest, StepId};
use super::missing::{self, EdgeFinder};
use super::placement::{Placer, written_files};
use super::removals;
use super::status::{StepReport, StepStatus};
use super::survey::Survey;
use crate::build_log::failure_hints;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{BuildSupervisor, RunBuild};
use crate::session::Session;

/// What the builds of one request have done so far. Each starts from this, and adds to it.
#[derive(Default)]
pub struct EarlierBuilds {
    pub results: FxHashMap<StepId, StepResult>,
    warnings: BTreeSet<LearntEdge>,
}

/// All that the graph of a plan was made from.
pub struct PlannedSteps {
    pub manifest: Arc<Manifest>,
    pub survey: Survey,
    pub ledger: Ledger,
    pub steps: LoweredSteps,
    /// This is the graph's fingerprint.
    pub checksum: [u8; 32],
    pub earlier: Arc<Mutex<EarlierBuilds>>,
    pub has_strict_deps: bool,
    pub status: Option<Arc<dyn StepStatus>>,
}

impl BuildSupervisor for Arc<PlannedSteps> {
    fn supervise(
        &self,
        session: &Session,
        log: Arc<dyn Observer>,
        build: RunBuild,
    ) -> Result<FinishedBuild> {
        let touched = self.ledger.files.iter().filter(|it| !self.survey.intact.contains(it.0));
        let placed = |(id, result): (_, &StepResult)| {
            Some((*self.steps.positions.get(id)?, StepResult { is_news: false, ..*result }))
        };
        let results = self.earlier.lock().results.iter().filter_map(placed).collect();
        let watcher = Arc::new(StepWatcher {
            disturbed: touched.map(|(_, placed)| placed.step.clone()).collect(),
            plan: self.clone(),
            session: session.clone(),
            log,
            seen: Mutex::new(Seen { results, ..Seen::default() }),
        });
        if let Some(status) = &self.status {
            status.expect(self.steps.of_actions.len());
        }
        let finished = build(watcher.clone());
        let Seen { results, lacking, has_failed } = std::mem::take(&mut *watcher.seen.lock());
        if let Some(status) = self.status.as_ref().filter(|_| session.runner.settings().is_dry_run)
        {
            let left = self.steps.all.iter().enumerate().filter(|it| !results.contains_key(&it.0));
            left.for_each(|(_, step)| status.finish(&StepReport::of(&self.manifest, step.id)));
            return finished;
        }
        let Edges { new, mut confirmed } = self.conclude(session, &results, lacking)?;
        if self.has_strict_deps && !new.is_empty() {
            self.show_edges(session, Level::Error, &new);
        } else if !new.is_empty() && !has_failed {
            return Err(Error::outdated_plan());
        } else {
            confirmed.retain(|edge| self.earlier.lock().warnings.insert(edge.clone()));
            self.show_edges(session, Level::Warning, &confirmed);
            if finished.is_ok() {
                let by_step = results.into_iter().map(|(at, it)| (self.steps.all[at].id, it));
                self.earlier.lock().results.extend(by_step);
                return finished;
            }
        }
        let error = finished.err().unwrap_or(Error::logged(ErrorKind::Build));
        if self.status.is_none() {
            session.log_failure(&error);
        }
        Err(error)
    }

    fn explain(&self, report: &RerunReport) {
        if let Some(status) = &self.status {
            status.explain(report);
        }
    }
}

/// These are the missing dependencies of one build.
#[derive(Default)]
struct Edges {
    /// The graph lacked these.
    new: BTreeSet<LearntEdge>,
    /// The graph had these, and their steps have used them.
    confirmed: BTreeSet<LearntEdge>,
}

impl PlannedSteps {
    /// Brings the build directory and its ledger up to date, also after a failure.
    fn conclude(
        &self,
        session: &Session,
        results: &BTreeMap<Position, StepResult>,
        lacking: BTreeSet<LearntEdge>,
    ) -> anyhow::Result<Edges> {
        let is_untouched = self.survey.intact.len() == self.ledger.files.len();
        let fingerprint = self.fingerprint(results);
        let is_concluded = self.ledger.concluded.as_ref() == Some(&fingerprint);
        if is_concluded && is_untouched && lacking.is_empty() {
            return Ok(Edges::default());
        }
        // Another build may have placed its results since this one was planned.
        let (_lock, mut ledger) = Ledger::lock(&self.manifest.directory);
        let learnt_by_others = &ledger.edges - &self.ledger.edges;
        (ledger.concluded, ledger.edges) = (None, self.ledger.edges.clone());
        let edges = self.place_and_check(session, results, fingerprint, lacking, &mut ledger);
        ledger.edges.extend(learnt_by_others);
        let saved = ledger.save(&self.manifest.directory);
        edges.and_then(|edges| saved.map(|()| edges))
    }

    /// Hashes all that decides which files are placed and which edges are missing.
    fn fingerprint(&self, results: &BTreeMap<Position, StepResult>) -> String {
        let add = |key: KeyEncoder, (position, result): (&Position, &StepResult)| {
            let step = &self.manifest.steps[self.steps.all[*position].id];
            let key = key.number(*position as u64).field(&step.depfile).number(step.has_deps);
            key.field(result.tree.hash.as_bytes()).list(result.read_set.iter().map(Hash::as_bytes))
        };
        hex::encode(
            results.iter().fold(KeyEncoder::new("results 1").field(self.checksum), add).finish(),
        )
    }

    /// Places the results and looks for missing edges.
    fn place_and_check(
        &self,
        Session { store, jobs, log, .. }: &Session,
        results: &BTreeMap<Position, StepResult>,
        fingerprint: String,
        mut new: BTreeSet<LearntEdge>,
        ledger: &mut Ledger,
    ) -> anyhow::Result<Edges> {
        let read = |(position, result): (&Position, &StepResult)| {
            let reads = result.read_set.and_then(|hash| ReadSet::load_entries(store, hash));
            let written = written_files(store, result.tree.hash)?;
            anyhow::Ok((self.steps.all[*position].id, written, reads))
        };
        let stored = parallel::try_map(*jobs, results, read)?;
        let written: Vec<_> = stored.iter().map(|(step, files, _)| (*step, files)).collect();
        let is_vouched_for =
            Placer::new(&self.manifest, &self.survey, store)?.place(&written, ledger)?;

        let mut confirmed = BTreeSet::new();
        for ((position, result), (step, written, reads)) in results.iter().zip(&stored) {
            let name = self.manifest.name(*step);
            ledger.steps.insert(name.into(), result.tree.hash.to_string());
            if let Some(reads) = reads.as_ref().filter(|_| result.is_news)
                && let Some(warning) =
                    removals::describe(&self.manifest, &self.survey, ledger, *step, reads)
            {
                log.diagnostic(Level::Warning, &warning);
            }
            let looked = reads.iter().flatten().map(|(path, _)| path.as_path());
            let found =
                self.finder(ledger).find(&self.steps.all[*position], looked, written, false);
            new.extend(found);
            let first = LearntEdge { consumer: name.into(), producer: "".into(), path: "".into() };
            for edge in self.ledger.edges.range(first..).take_while(|edge| edge.consumer == name) {
                let is_used =
                    reads.as_ref().is_none_or(|it| it.iter().any(|(path, _)| *path == *edge.path));
                if is_used && self.manifest.learnt.contains(edge) {
                    confirmed.insert(edge.clone());
                } else {
                    ledger.edges.remove(edge);
                }
            }
        }
        if !self.has_strict_deps {
            ledger.edges.extend(new.iter().cloned());
        }
        let is_concluded = is_vouched_for && new.is_empty() && ledger.edges.is_empty();
        ledger.concluded = is_concluded.then_some(fingerprint);
        Ok(Edges { new, confirmed })
    }

    fn finder<'a>(&'a self, ledger: &'a Ledger) -> EdgeFinder<'a> {
        EdgeFinder { manifest: &self.manifest, survey: &self.survey, ledger, steps: &self.steps }
    }

    fn show_edges(&self, session: &Session, level: Level, edges: &BTreeSet<LearntEdge>) {
        let mut by_path = BTreeMap::<_, Vec<_>>::new();
        for edge in edges {
            by_path.entry(&edge.path).or_default().push(edge);
        }
        for edges in by_path.values() {
            session.log.diagnostic(level, &missing::describe(&self.manifest, edges));
        }
    }
}

struct StepWatcher {
    plan: Arc<PlannedSteps>,
    session: Session,
    /// This is the log of any other build, which a [`StepStatus`] replaces for all that it shows.
    log: Arc<dyn Observer>,
    /// A file of each of these steps was changed or removed since the last build.
    disturbed: FxHashSet<String>,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    results: BTreeMap<Position, StepResult>,
    /// Steps have failed without these edges.
    lacking: BTreeSet<LearntEdge>,
    /// Something has failed for another reason.
    has_failed: bool,
}

#[derive(Clone, Copy)]
pub struct StepResult {
    pub tree: Object,
    read_set: Option<Hash>,
    /// Whether the step has just run or been restored, so that its warnings are due.
    is_news: bool,
}

impl Observer for StepWatcher {
    fn observe(&self, graph: &Graph, event: &Event) {
        match (event, &self.plan.status) {
            (Event::Ran { action, run }, status) => {
                let Some(&[tree]) = run.usable_outputs(graph.action(*action)).as_deref() else {
                    return;
                };
                let is_news = !self.is_in_place(*action, tree.hash, run);
                let result = StepResult { tree, read_set: run.read_set, is_news };
                self.seen.lock().results.insert(self.plan.steps.of_actions[action.index()], result);
                match status {
                    None => self.log.observe(graph, event),
                    Some(status) if is_news => status.finish(&self.report(*action, run)),
                    Some(status) => status.skip(),
                }
            }
            (Event::Failed(failure), _) if self.excuses(failure) => {}
            (Event::Failed(BuildFailure::Action { action, run }), Some(status)) => {
                self.seen.lock().has_failed = true;
                let mut report = self.report(*action, run);
                let output = String::from_utf8_lossy(&report.output);
                report.hints = failure_hints(&self.session, graph, *action, run, &output);
                status.finish(&StepReport { has_failed: true, ..report });
            }
            (Event::Progress(progress), Some(status)) => {
                if let Some((action, _)) = progress.running.last() {
                    let step = self.plan.steps.of_action(*action).id;
                    status.progress(
                        &StepReport::of(&self.plan.manifest, step),
                        progress.running.len(),
                    );
                }
            }
            _ => {
                self.seen.lock().has_failed |= matches!(event, Event::Failed(_));
                self.log.observe(graph, event);
            }
        }
    }

    /// A step that has failed for want of an edge gets another try with it.
    fn excuses(&self, failure: &BuildFailure) -> bool {
        let BuildFailure::Action { action, run } = failure else {
            return matches!(failure, BuildFailure::Start { .. })
                && self.session.runner.settings().is_dry_run;
        };
        let (plan, store) = (&self.plan, &self.session.store);
        let result = run.outputs.iter().flatten().next();
        let written = result.and_then(|tree| written_files(store, tree.hash).ok());
        let looked = run.missed.inputs.iter().map(Path::new);
        let (step, written) = (plan.steps.of_action(*action), written.unwrap_or_default());
        let edges = plan.finder(&plan.ledger).find(step, looked, &written, true);
        let is_excused = !edges.is_empty();
        self.seen.lock().lacking.extend(edges);
        is_excused
    }
}

impl StepWatcher {
    /// Whether a result changes nothing in the build directory. A step that leaves its output
    /// missing is never up to date, as in Ninja, so what it has printed is shown again.
    fn is_in_place(&self, action: ActionIndex, tree: Hash, run: &ActionRun) -> bool {
        let PlannedSteps { manifest, ledger, steps, survey, .. } = &*self.plan;
        let step = steps.of_action(action).id;
        let name = manifest.name(step);
        run.took.is_none()
            && ledger.steps.get(name) == Some(&tree.to_string())
            && !self.disturbed.contains(name)
            && (survey.intact.contains(name)
                || manifest.directory.join(name).symlink_metadata().is_ok())
    }

    fn report(&self, action: ActionIndex, run: &ActionRun) -> StepReport<'_> {
        let streams = [run.stdout, run.stderr].into_iter().filter(|stream| stream.size > 0);
        let read = |stream: Object| {
            let content = self.session.store.read(stream.hash, stream.kind);
            content.unwrap_or_else(|error| format!("({error:#})\n").into())
        };
        let step = self.plan.steps.of_action(action).id;
        StepReport {
            output: streams.flat_map(read).collect(),
            ..StepReport::of(&self.plan.manifest, step)
        }
    }
}
