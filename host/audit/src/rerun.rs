//! Comes to a verdict on each action of a build, several at a time.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use belljar_build::host_files::HostFacts;
use belljar_build::scheduler::{self, TaskGraph, Workload};
use belljar_build::{FinishedBuild, Runner, action_key};
use belljar_executor::Variations;
use belljar_graph::ActionIndex;
use belljar_report::{Level, Log, ProgressPace};

use crate::cause::FlawCause;
use crate::sample::{self, RunSample};
use crate::search::{SearchResult, investigate};
use crate::selection::SearchSettings;
use crate::subject::ActionReruns;
use crate::verdict::{self, ActionVerdict};

pub type ActionVerdicts = Vec<(ActionIndex, ActionVerdict)>;

pub struct Auditor {
    pub finished: FinishedBuild,
    pub runner: Arc<Runner>,
    pub search: SearchSettings,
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
        let (judged, plan) = (sample::judged_outputs(action), self.search.plan(action));
        let key = verdict::key(&action_key(action, &inputs), &built, &judged, plan, day);
        let is_cacheable = !action.no_cache && run.facts.is_some();
        if is_cacheable && let Some(verdict) = ActionVerdict::lookup(self.runner.cache(), &key)? {
            return Ok(verdict);
        }
        let (runner, usual_time) = (&*self.runner, run.took);
        let mut reruns =
            ActionReruns { runner, action, inputs, judged, day, usual_time, runs: Vec::new() };
        let SearchResult { evidence, undecided } = investigate(&mut reruns, &built, plan)?;
        let is_complete =
            undecided.is_empty() && evidence.iter().all(|it| it.cause != FlawCause::Unknown);
        let is_cacheable = is_cacheable && is_complete;
        let verdict = ActionVerdict {
            flaws: evidence.into_iter().map(|it| reruns.flaw(it)).collect::<Result<_>>()?,
            undecided,
            unapplied: reruns.unapplied(),
            reruns: reruns.runs.len(),
        };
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
