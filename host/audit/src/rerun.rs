//! Comes to a verdict on each action of a build, several at a time.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use belljar_build::host_files::HostFacts;
use belljar_build::scheduler::{self, TaskGraph, Workload};
use belljar_build::{
    ActionRun, FinishedBuild, RunConditions, RunError, Runner, StagedContent, action_key,
};
use belljar_executor::{ActionExit, UnappliedVariation, Variations};
use belljar_graph::{Action, ActionIndex};
use belljar_report::{Level, Log, ProgressPace};

use crate::sample::{self, RunSample, Spots};
use crate::search::investigate;
use crate::trials::{Rerunnable, RunVariations};
use crate::verdict::{self, ActionVerdict};

/// A rerun counts as hung after this time, and `SLOWDOWN` times what the action usually takes.
/// One that waits for a pinned clock to move may never end.
const GRACE: Duration = Duration::from_secs(30);
const SLOWDOWN: u32 = 20;

pub type ActionVerdicts = Vec<(ActionIndex, ActionVerdict)>;

pub struct Auditor {
    pub finished: FinishedBuild,
    pub runner: Arc<Runner>,
    /// This many runs with everything varied have to give what the build gave.
    pub reruns: usize,
    pub log: Arc<dyn Log>,
}

impl Auditor {
    pub fn run(self) -> Result<ActionVerdicts> {
        let (mut order, jobs) = (TaskGraph::default(), self.runner.jobs());
        let mut tasks = Vec::new();
        for action in self.finished.actions() {
            order.add_task(true);
            tasks.push((action, OnceLock::new()));
        }
        let work = Arc::new(AuditTasks {
            audit: self,
            day: Variations::current_day(),
            tasks,
            done: AtomicUsize::new(0),
            pace: ProgressPace::default(),
        });
        scheduler::run(order, jobs, &work)?;
        let tasks =
            Arc::into_inner(work).context("a job has outlived the audit")?.tasks.into_iter();
        Ok(tasks.filter_map(|(action, verdict)| Some((action, verdict.into_inner()?))).collect())
    }

    fn verdict(&self, index: ActionIndex, day: u32) -> Result<ActionVerdict> {
        let (action, run) = (self.finished.graph().action(index), self.finished.result(index));
        let (built, inputs) = (RunSample::of(action, run), self.finished.inputs(index)?);
        let judged = sample::judged_outputs(action);
        let key = verdict::key(&action_key(action, &inputs), &built, &judged, self.reruns, day);
        let is_cacheable = !action.no_cache && run.facts.is_some();
        if is_cacheable && let Some(verdict) = ActionVerdict::lookup(self.runner.cache(), &key)? {
            return Ok(verdict);
        }
        let (runner, usual_time) = (&*self.runner, run.took);
        let mut reruns =
            ActionReruns { runner, action, inputs, judged, day, usual_time, runs: Vec::new() };
        let mut evidence = investigate(&mut reruns, &built, self.reruns)?;
        for setting in evidence.iter_mut().flat_map(|it| &mut it.settings).flatten() {
            *setting = setting.dated(day);
        }
        let verdict =
            ActionVerdict { evidence, unapplied: reruns.unapplied(), reruns: reruns.runs.len() };
        // A rerun may have read files of the host that the build had no need of.
        let facts = reruns.runs.iter().chain([run]).map(|run| run.facts.as_ref());
        if let Some(facts) = facts.collect::<Option<Vec<_>>>().filter(|_| is_cacheable) {
            verdict.insert(self.runner.cache(), &key, HostFacts::union(facts))?;
        }
        Ok(verdict)
    }
}

struct AuditTasks {
    audit: Auditor,
    day: u32,
    tasks: Vec<(ActionIndex, OnceLock<ActionVerdict>)>,
    done: AtomicUsize,
    pace: ProgressPace,
}

impl Workload for AuditTasks {
    type Failure = anyhow::Error;
    type Stop = anyhow::Error;

    /// As in a build, outputs are walked recursively.
    const STACK_BYTES: usize = 64 << 20;

    fn take(&self, task: u32) -> Result<()> {
        let (action, slot) = &self.tasks[task as usize];
        let id = self.audit.finished.graph().action_id(*action);
        let verdict = self
            .audit
            .verdict(*action, self.day)
            .with_context(|| format!("cannot audit action {id}"))?;
        slot.get_or_init(|| verdict);
        self.done.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    fn report(&self, failure: anyhow::Error) -> anyhow::Error {
        failure
    }

    fn report_progress(&self) {
        if !self.pace.is_due() {
            return;
        }
        let (done, all) = (self.done.load(Ordering::Relaxed), self.tasks.len());
        let progress = format!("[{:3}%] {done} of {all} actions audited.", 100 * done / all);
        self.audit.log.message(Level::Progress, &progress);
    }
}

/// This reruns one action on its original inputs.
struct ActionReruns<'a> {
    runner: &'a Runner,
    action: &'a Action,
    inputs: StagedContent,
    judged: Vec<usize>,
    day: u32,
    /// The time is not known if the build took the result from the cache.
    usual_time: Option<Duration>,
    runs: Vec<ActionRun>,
}

impl ActionReruns<'_> {
    fn execute(&mut self, conditions: RunConditions) -> Result<&ActionRun> {
        let run = self.runner.execute(self.action, self.inputs.clone(), conditions);
        Ok(self.runs.push_mut(run.map_err(|error| match error {
            RunError::CannotStart(cause) => anyhow!(cause),
            RunError::Environment(error) => error,
        })?))
    }

    fn unapplied(&self) -> Vec<UnappliedVariation> {
        let mut all: Vec<_> = self.runs.iter().flat_map(|run| run.unapplied.clone()).collect();
        all.sort_by_key(|unapplied| unapplied.variation);
        all.dedup_by_key(|unapplied| unapplied.variation);
        all
    }
}

impl Rerunnable for ActionReruns<'_> {
    fn run(&mut self, variations: RunVariations) -> Result<RunSample> {
        let (action, usual_time) = (self.action, self.usual_time);
        let variations = variations.map(|it| it.dated(self.day));
        let timeout = Some(GRACE + SLOWDOWN * usual_time.unwrap_or_default());
        let run =
            self.execute(RunConditions { variations, timeout, ..RunConditions::default() })?;
        if run.exit != ActionExit::TimedOut || usual_time.is_some() {
            return Ok(RunSample::of(action, run));
        }
        // The action may just be slow, so its usual time is measured before it counts as hung.
        self.usual_time = Some(self.execute(RunConditions::default())?.took.unwrap_or_default());
        self.run(variations)
    }

    fn changes(&self, first: &RunSample, second: &RunSample) -> Result<Spots> {
        sample::changes(self.runner.store(), &self.judged, first, second)
    }

    fn lists_directories(&self) -> bool {
        self.runs.iter().any(|run| run.reordered)
    }
}
