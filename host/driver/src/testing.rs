//! Runs tests, and says what came of each.
//!
//! A test is a configured target that declares an action that may fail. So a suite is as many
//! tests as it gathers, and one that is run repeatedly, to find out if it is flaky, is still one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use belljar_base::json::reparse;
use belljar_build::Observer;
use belljar_graph::ActionIndex;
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
    /// Of the runs that did not come from the cache.
    pub seconds: f64,
    pub failure: Option<TestFailure>,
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
    pub fn of(mut analysis: Analysis) -> Option<Self> {
        analysis.retain_tainted("test");
        let plan = analysis.into_plan();
        let mut actions = plan.graph.actions_behind(plan.goals());
        actions.retain(|action| plan.graph.action(*action).may_fail.is_some());
        (!actions.is_empty()).then(|| Self { plan, actions, runs: Arc::default() })
    }

    pub fn run(&self, workspace: &Workspace, observer: Arc<dyn Observer>) -> Result<Build> {
        workspace.build_with(&self.plan, Some(self.runs.clone()), observer)
    }

    /// Returns the tests, sorted by label. This also works after a build that has failed.
    pub fn cases(&self, workspace: &Workspace) -> Vec<TestCase> {
        let (graph, actions, repositories) =
            (&self.plan.graph, &self.actions, workspace.repositories());
        let (attempts, mut tests) = (self.runs.lock(), BTreeMap::new());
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
        Self { name, label, module, configuration, verdict, cached, seconds, failure }
    }
}

/// How many passed, failed, and were not run.
pub fn totals(cases: &[TestCase]) -> [usize; 3] {
    [TestStatus::Passed, TestStatus::Failed, TestStatus::NotRun]
        .map(|verdict| cases.iter().filter(|case| case.verdict == verdict).count())
}
