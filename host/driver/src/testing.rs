//! Runs tests, and says what came of each.
//!
//! A test is a configured target that declares an action that may fail. So a suite is as many
//! tests as it gathers, and one that is run repeatedly, to find out if it is flaky, is still one.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use belljar_base::json::reparse;
use belljar_build::Observer;
use belljar_graph::{Action, ActionIndex, Artifact, Graph, Origin, Staged};
use belljar_report::Diagnostic;
use serde::Serialize;
use serde_json::Value;

use crate::analysis::Analysis;
use crate::build::Build;
use crate::build_log::{TestRun, TestRuns};
use crate::error::Result;
use crate::plan::Plan;
use crate::targets::label;
use crate::workspace::Workspace;

/// The tests among the targets of an analysis.
pub struct Tests {
    pub plan: Plan,
    /// These are the actions of the plan that may fail.
    actions: BTreeSet<ActionIndex>,
    runs: Arc<TestRuns>,
}

#[derive(Clone, Default)]
pub struct TestOptions {
    /// If there are any, a test is taken only if its label contains one of these patterns.
    pub filters: Vec<LabelPattern>,
    /// If this is set, each test runs this many times, and the cache is neither asked nor told.
    pub repeat: Option<NonZeroU16>,
    pub keeps_output: bool,
}

/// A part of a label, which may have the wildcards of a shell.
#[derive(Clone)]
pub struct LabelPattern(glob::Pattern);

impl LabelPattern {
    pub fn new(text: &str) -> anyhow::Result<Self> {
        let pattern = format!("*{}*", text.trim_matches('*')).replace("**", "*");
        Ok(Self(glob::Pattern::new(&pattern).map_err(|error| anyhow::anyhow!(error.msg))?))
    }
}

impl TestOptions {
    /// Whether the tests are run through other actions or goals than those that were analysed.
    pub fn changes_plan(&self) -> bool {
        self.repeat.is_some() || !self.filters.is_empty()
    }
}

#[derive(Serialize)]
pub struct TestCase {
    /// The label, and what tells it from the same test in another configuration.
    pub name: String,
    pub label: String,
    /// The label of its module.
    #[serde(skip)]
    pub module: String,
    pub configuration: Value,
    pub verdict: TestStatus,
    pub cached: bool,
    /// Only the runs that did not come from the cache count.
    pub seconds: f64,
    pub failure: Option<TestFailure>,
    /// This is what a test that has passed printed, if that was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum TestStatus {
    Passed,
    Failed,
    /// The build stopped before it.
    NotRun,
}

#[derive(Serialize)]
pub struct TestFailure {
    pub message: String,
    pub output: Option<String>,
    pub notes: Vec<String>,
}

impl Tests {
    /// Takes the targets that are tainted "test", unless they have no test in them.
    pub fn of(
        mut analysis: Analysis,
        workspace: &Workspace,
        options: &TestOptions,
    ) -> Option<Self> {
        analysis.retain_tainted("test");
        let mut plan = analysis.into_plan();
        let mut actions = plan.graph.actions_behind(plan.goals());
        actions.retain(|action| plan.graph.action(*action).may_fail.is_some());
        if options.changes_plan() {
            let graph = Arc::get_mut(&mut plan.graph).expect("nobody else has seen the plan");
            actions = choose(graph, &actions, workspace, options);
            let goal = |&action: &ActionIndex| {
                (action.0.to_string(), graph.add_artifact(Artifact::Output { action, output: 0 }))
            };
            (plan.artifacts, plan.runfiles) = (actions.iter().map(goal).collect(), Staged::new());
        }
        let runs = Arc::new(TestRuns { keeps_output: options.keeps_output, ..TestRuns::default() });
        (!actions.is_empty()).then_some(Self { plan, actions, runs })
    }

    pub fn run(&self, workspace: &Workspace, observer: Arc<dyn Observer>) -> Result<Build> {
        workspace.build_with(&self.plan, Some(self.runs.clone()), observer)
    }

    /// Returns the tests, sorted by label. This also works after a build that has failed.
    pub fn cases(&self, workspace: &Workspace) -> Vec<TestCase> {
        let (graph, actions, repositories) =
            (&self.plan.graph, &self.actions, workspace.repositories());
        let (attempts, mut tests) = (self.runs.by_action.lock(), BTreeMap::new());
        for origin in graph.origins() {
            let own: BTreeSet<_> =
                origin.actions.iter().filter(|it| actions.contains(it)).collect();
            if own.is_empty() {
                continue;
            }
            let target = reparse(&origin.target);
            let module = label::from_json(&target, repositories)
                .map(|it| label::show_module(it.repository, &it.module, repositories));
            let own: Vec<_> = own.into_iter().map(|action| attempts.get(action)).collect();
            let key = (label::show_json(&target, repositories), &origin.configuration);
            tests.insert(key, (module.unwrap_or_default(), own));
        }
        let configured: Vec<_> = tests
            .keys()
            .map(|(label, configuration)| (label.clone(), reparse(configuration)))
            .collect();
        let names = label::tell_apart(&configured);
        let all = names.into_iter().zip(configured).zip(tests.into_values());
        all.map(|((name, test), (module, own))| TestCase::new(name, test, module, &own)).collect()
    }
}

/// Returns the actions of the tests that the filters take. To repeat a test, it is declared once
/// more, with a copy of its action for each run.
fn choose(
    graph: &mut Graph,
    tests: &BTreeSet<ActionIndex>,
    workspace: &Workspace,
    TestOptions { filters, repeat, .. }: &TestOptions,
) -> BTreeSet<ActionIndex> {
    // The graph grows, so a later build cannot restore it.
    graph.saved_as = None;
    let mut chosen = BTreeSet::new();
    for index in 0..graph.origins().len() {
        let Origin { target, configuration, definition, actions, .. } = &graph.origins()[index];
        let own: Vec<_> = actions.iter().copied().filter(|it| tests.contains(it)).collect();
        let is_named = || {
            let label = label::show_json(&reparse(target), workspace.repositories());
            filters.is_empty() || filters.iter().any(|pattern| pattern.0.matches(&label))
        };
        if own.is_empty() || !is_named() {
            continue;
        }
        let Some(runs) = repeat.map(NonZeroU16::get) else {
            chosen.extend(own);
            continue;
        };
        graph.add_origin(Origin {
            target: target.clone(),
            configuration: configuration.clone(),
            definition: definition.clone(),
            ..Origin::default()
        });
        for (action, run) in own.iter().flat_map(|it| (1..=runs).map(move |run| (*it, run))) {
            let mut copy = Action { no_cache: true, ..graph.action(action).clone() };
            if runs > 1 {
                // The message is part of an action's id, so this also tells the copies apart.
                copy.may_fail = copy.may_fail.map(|message| format!("{message} in run {run}"));
            }
            chosen.insert(graph.add_action(copy));
        }
    }
    chosen
}

impl TestCase {
    /// An attempt is None if the build did not get to it.
    fn new(
        name: String,
        (label, configuration): (String, Value),
        module: String,
        attempts: &[Option<&TestRun>],
    ) -> Self {
        let made: Vec<_> = attempts.iter().flatten().collect();
        let failures: Vec<_> = made.iter().filter_map(|it| it.failure.as_ref()).collect();
        let failure = failures.first().map(|&first| {
            let Diagnostic { mut message, output, notes, .. } = first.clone();
            if made.len() > 1 {
                message += &format!("; {} of {} runs failed", failures.len(), made.len());
            }
            TestFailure { message, output, notes }
        });
        let verdict = match failure {
            Some(_) => TestStatus::Failed,
            None if made.len() < attempts.len() => TestStatus::NotRun,
            None => TestStatus::Passed,
        };
        let cached = verdict == TestStatus::Passed && made.iter().all(|it| it.took.is_none());
        let seconds = made.iter().filter_map(|it| it.took).sum::<Duration>().as_secs_f64();
        let output = made.iter().find_map(|it| it.output.clone()).filter(|_| failure.is_none());
        Self { name, label, module, configuration, verdict, cached, seconds, failure, output }
    }
}

/// Counts the tests that passed, failed, and were not run.
pub fn totals(cases: &[TestCase]) -> [usize; 3] {
    [TestStatus::Passed, TestStatus::Failed, TestStatus::NotRun]
        .map(|verdict| cases.iter().filter(|case| case.verdict == verdict).count())
}
