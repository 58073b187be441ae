//! What came of each test.
//!
//! A test is a configured target that declares an action that may fail. So a suite is as many
//! tests as it gathers, and one that is run repeatedly, to find out if it is flaky, is still one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use belljar_report::Diagnostic;
use rustc_hash::FxHashMap;
use serde::Serialize;
use serde_json::Value;

use crate::cli::label;
use belljar_base::json::reparse;
use belljar_build::Run;
use belljar_graph::{ActionIndex, Graph};
use belljar_roots::Repositories;

#[derive(Serialize)]
pub struct Case {
    /// The label, and what tells it from the same test in another configuration.
    pub name: String,
    pub label: String,
    /// The label of its module.
    #[serde(skip)]
    pub module: String,
    pub configuration: Value,
    pub verdict: Verdict,
    pub cached: bool,
    /// Of the runs that did not come from the cache.
    pub seconds: f64,
    pub failure: Option<Failure>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Passed,
    Failed,
    /// The build stopped before it.
    NotRun,
}

#[derive(Serialize)]
pub struct Failure {
    pub message: String,
    pub output: Option<String>,
    pub notes: Vec<String>,
}

/// Gathers the runs of the actions that may fail, while a build goes on.
#[derive(Default)]
pub struct TestRuns(Mutex<FxHashMap<ActionIndex, Attempt>>);

struct Attempt {
    took: Option<Duration>,
    failure: Option<Diagnostic>,
}

impl TestRuns {
    pub fn add(&self, action: ActionIndex, run: &Run, failure: Option<Diagnostic>) {
        self.attempts().insert(action, Attempt { took: run.took, failure });
    }

    /// The tests that declared `actions`, sorted by label.
    pub(super) fn cases(
        &self,
        graph: &Graph,
        actions: &BTreeSet<ActionIndex>,
        repositories: &Repositories,
    ) -> Vec<Case> {
        let (attempts, mut tests) = (self.attempts(), BTreeMap::new());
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
        all.map(|((name, test), (module, own))| Case::new(name, test, module, &own)).collect()
    }

    fn attempts(&self) -> MutexGuard<'_, FxHashMap<ActionIndex, Attempt>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Case {
    /// An attempt is None if the build did not get to it.
    fn new(
        name: String,
        (label, configuration): (String, Value),
        module: String,
        attempts: &[Option<&Attempt>],
    ) -> Self {
        let made: Vec<_> = attempts.iter().flatten().collect();
        let failures: Vec<_> = made.iter().filter_map(|it| it.failure.as_ref()).collect();
        let failure = failures.first().map(|&first| {
            let Diagnostic { mut message, output, notes, .. } = first.clone();
            if made.len() > 1 {
                message += &format!("; {} of {} runs failed", failures.len(), made.len());
            }
            Failure { message, output, notes }
        });
        let verdict = match failure {
            Some(_) => Verdict::Failed,
            None if made.len() < attempts.len() => Verdict::NotRun,
            None => Verdict::Passed,
        };
        let cached = verdict == Verdict::Passed && made.iter().all(|it| it.took.is_none());
        let seconds = made.iter().filter_map(|it| it.took).sum::<Duration>().as_secs_f64();
        Self { name, label, module, configuration, verdict, cached, seconds, failure }
    }
}

/// How many passed, failed, and were not run.
pub fn totals(cases: &[Case]) -> [usize; 3] {
    [Verdict::Passed, Verdict::Failed, Verdict::NotRun]
        .map(|verdict| cases.iter().filter(|case| case.verdict == verdict).count())
}
