//! Carries out an action graph: hashes sources, runs or recalls actions, and assembles trees.
//!
//! Invariant: an artifact that counts as built is in the store, or at the default endpoint of a
//! remote build. An action's key is made of the content of its inputs, so a change stops spreading
//! where an output comes out the same.

mod action_cache;
mod attach;
pub mod cas;
mod content;
mod events;
mod finished;
pub mod host_files;
pub mod install;
mod job_slots;
mod last_build;
mod overlay;
mod plan;
mod remote;
pub mod result_cache;
mod rootfs;
mod runner;
mod sandbox;
pub mod scheduler;
mod sources;
mod staging;
mod steps;
mod task;

use std::sync::Arc;

pub use attach::attach;
pub use events::{Event, Failure, Observer, Progress, Visit};
pub use finished::{Built, Finished};
pub use overlay::Conflict;
pub use remote::{Backend, Remote};
pub use runner::{Conditions, NotRun, Run, Runner};
pub use sandbox::RunnerSettings;
pub use staging::Content;

use belljar_graph::{ArtifactIndex, Graph};
use belljar_roots::Repositories;
use last_build::LastBuild;
use sources::Sources;
use steps::Steps;

/// Why a build did not reach its goals. The observer has been told the details.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stopped {
    /// An action, an overlay or a source is at fault.
    Failed,
    /// The store or the sandbox is.
    Environment,
}

/// Unless it `uses_cache`, every action is run, and no result is remembered.
pub fn build(
    graph: Arc<Graph>,
    goals: impl IntoIterator<Item = ArtifactIndex>,
    repositories: Arc<Repositories>,
    runner: Arc<Runner>,
    uses_cache: bool,
    observer: Arc<dyn Observer>,
) -> Result<Finished, Stopped> {
    let goals: Vec<_> = goals.into_iter().collect();
    let attempt = |observer| {
        let sources = Sources::new(repositories.clone(), runner.store().clone());
        let may_resume = uses_cache && runner.settings().remote.is_none();
        let mut last =
            may_resume.then(|| LastBuild::recall(&graph, &goals, &runner, &sources)).flatten();
        let (plan, order) = match &mut last {
            Some(last) => last.plan(&graph, &goals, runner.store()),
            None => plan::plan(&graph, &goals, |_| false),
        };
        let steps = Arc::new(Steps::new(
            graph.clone(),
            plan,
            sources,
            runner.clone(),
            uses_cache,
            observer,
        ));
        last.iter().for_each(|last| steps.take_over(last));
        let outcome = scheduler::run(order, runner.jobs(), &steps);
        last.iter().filter(|_| outcome.is_err()).for_each(|last| last.save_as_it_is(&runner));
        // What was learnt about sources is worth keeping even after a failure.
        outcome.and(steps.save_stamps())?;
        last.into_iter().for_each(|last| last.save(&steps, &runner));
        Ok(Finished { steps })
    };
    match &runner.settings().remote {
        Some(remote) => remote.persevere(&graph, &goals, &observer, attempt),
        None => attempt(observer),
    }
}
