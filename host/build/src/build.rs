//! Runs a build from its goals to its end, resuming from the last one where it can.

use std::sync::Arc;

use belljar_graph::{ArtifactIndex, Graph};
use belljar_roots::Repositories;

use crate::events::{Observer, StopReason};
use crate::finished::FinishedBuild;
use crate::last_build::LastBuild;
use crate::runner::Runner;
use crate::scheduler;
use crate::sources::SourceImporter;
use crate::steps::{StepRunner, plan};

/// Builds `goals`. Unless it `uses_cache`, every action is run, and no result is cached.
pub fn build(
    graph: Arc<Graph>,
    goals: impl IntoIterator<Item = ArtifactIndex>,
    repositories: Arc<Repositories>,
    runner: Arc<Runner>,
    uses_cache: bool,
    observer: Arc<dyn Observer>,
) -> Result<FinishedBuild, StopReason> {
    let goals: Vec<_> = goals.into_iter().collect();
    let attempt = |observer| {
        let sources = SourceImporter::new(repositories.clone(), runner.store().clone());
        let may_resume = uses_cache && runner.settings().remote.is_none() && !runner.uploads();
        let mut last =
            may_resume.then(|| LastBuild::load(&graph, &goals, &runner, &sources)).flatten();
        let (plan, tasks) = match &mut last {
            Some(last) => last.plan(&graph, &goals, runner.store()),
            None => plan(&graph, &goals, |_| false),
        };
        let steps = Arc::new(StepRunner::new(
            graph.clone(),
            plan,
            sources,
            runner.clone(),
            uses_cache,
            observer,
        ));
        if let Some(last) = &last {
            last.replay(&steps, &runner);
        }
        let outcome = scheduler::run(tasks, runner.jobs(), &steps);
        if let Some(last) = last.take_if(|_| outcome.is_err()) {
            last.save_as_it_is(&runner);
        }
        // What was learnt about sources is worth keeping even after a failure.
        outcome.and(steps.save_stamps())?;
        if let Some(last) = last {
            last.save(&steps, &runner);
        }
        Ok(FinishedBuild { steps })
    };
    if runner.settings().remote.is_none() && runner.remote_cache().is_none() {
        return attempt(observer);
    }
    let outcome = runner.retry_on_eviction(&graph, &goals, &observer, attempt);
    if let Some(cache) = runner.remote_cache() {
        // Without its own copy, the next build only has to ask the server again.
        _ = runner.cache().insert_downloaded();
        cache.finish();
    }
    outcome
}
