//! Recovers a build when an endpoint or a remote cache has lost an output that the build counted on.
//!
//! To check every cached result would double the calls of a cached build. So results are believed
//! until one turns out to be gone, and then the build starts again and checks each. That also
//! covers an action whose output comes out differently the second time.

use std::sync::Arc;

use belljar_graph::{ArtifactIndex, Graph};
use belljar_remote::client::MissingObject;
use belljar_store::Object;
use parking_lot::{Mutex, MutexGuard};

use crate::events::{BuildFailure, Event, Observer, StopReason};
use crate::finished::FinishedBuild;
use crate::remote_cache::UndeliveredOutput;
use crate::runner::Runner;

const ATTEMPTS: usize = 3;

impl Runner {
    /// Repeats `attempt` while things get lost. Afterwards the store or the default endpoint has
    /// all goals.
    pub(crate) fn retry_on_eviction(
        &self,
        graph: &Graph,
        goals: &[ArtifactIndex],
        observer: &Arc<dyn Observer>,
        attempt: impl Fn(Arc<dyn Observer>) -> Result<FinishedBuild, StopReason>,
    ) -> Result<FinishedBuild, StopReason> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let filter =
                Arc::new(EvictionFilter { observer: observer.clone(), seen: Mutex::default() });
            let outcome = attempt(filter.clone()).and_then(|finished| {
                let objects: Vec<_> = goals.iter().map(|goal| finished.get(*goal).object).collect();
                self.secure(objects).map(|()| finished).map_err(|error| {
                    filter.observe(graph, &Event::Failed(&error.into()));
                    StopReason::Environment
                })
            });
            let seen = filter.seen();
            let Some(loss) = seen.loss.clone().filter(|_| !seen.other_failure) else {
                return outcome;
            };
            if attempts == ATTEMPTS {
                observer.observe(graph, &Event::Failed(&BuildFailure::Input(loss)));
                return Err(StopReason::Failed);
            }
            self.stop_believing(&loss);
        }
    }

    fn secure(&self, goals: Vec<Object>) -> anyhow::Result<()> {
        let cas = self.cas();
        match &cas.client {
            Some(client) => client.confirm(&goals),
            None => cas.fetch_deferred(|| goals),
        }
    }

    fn stop_believing(&self, loss: &str) {
        if let Some(cache) = self.remote_cache() {
            return cache.stop_deferring();
        }
        if let Some(remote) = &self.settings().remote {
            remote.log.info(&format!("{loss}; building again what is gone"));
            for client in remote.cas.client.iter().chain(&remote.dispatched) {
                client.verify_cached_results();
            }
        }
    }
}

/// This observer holds back the failures that an eviction causes, and passes on only the first from
/// an endpoint that fails every job.
struct EvictionFilter {
    observer: Arc<dyn Observer>,
    seen: Mutex<SeenFailures>,
}

#[derive(Default)]
struct SeenFailures {
    loss: Option<String>,
    other_failure: bool,
    environment_failed: bool,
}

impl EvictionFilter {
    fn seen(&self) -> MutexGuard<'_, SeenFailures> {
        self.seen.lock()
    }

    fn should_forward(&self, failure: &BuildFailure) -> bool {
        let mut seen = self.seen();
        let BuildFailure::Environment(error) = failure else {
            seen.other_failure = true;
            return true;
        };
        let missing = error.downcast_ref::<MissingObject>().map(ToString::to_string);
        if let Some(loss) =
            missing.or(error.downcast_ref::<UndeliveredOutput>().map(ToString::to_string))
        {
            seen.loss = Some(loss);
            return false;
        }
        seen.other_failure = true;
        !std::mem::replace(&mut seen.environment_failed, true)
    }
}

impl Observer for EvictionFilter {
    fn observe(&self, graph: &Graph, event: &Event) {
        if !matches!(event, Event::Failed(failure) if !self.should_forward(failure)) {
            self.observer.observe(graph, event);
        }
    }

    fn excuses(&self, failure: &BuildFailure) -> bool {
        self.observer.excuses(failure)
    }
}
