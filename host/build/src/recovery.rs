//! Recovers a build when an endpoint has evicted something that the build made.
//!
//! To check every cached result would double the calls of a cached build. So results are believed
//! until one turns out to be gone, and then the build starts again and checks each. That also
//! covers an action whose output comes out differently the second time.

use std::sync::Arc;

use belljar_graph::{ArtifactIndex, Graph};
use belljar_remote::client::MissingObject;
use parking_lot::{Mutex, MutexGuard};

use crate::events::{BuildFailure, Event, Observer, StopReason};
use crate::finished::FinishedBuild;
use crate::remote::RemoteExecutor;

const ATTEMPTS: usize = 3;

impl RemoteExecutor {
    /// Repeats `attempt` while things get lost. Afterwards the default endpoint has all goals.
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
                let confirmed =
                    self.cas.client.as_ref().map_or(Ok(()), |client| client.confirm(&objects));
                confirmed.map(|()| finished).map_err(|error| {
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
            self.log.info(&format!("{loss}; building again what is gone"));
            for client in self.cas.client.iter().chain(&self.dispatched) {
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
        if let Some(lost) = error.downcast_ref::<MissingObject>() {
            seen.loss = Some(lost.to_string());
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
}
