//! What a build does when an endpoint has lost something that it made.
//!
//! To check every cached result would double the calls of a cached build. So results are believed
//! until one turns out to be gone, and then the build starts again and checks each. That also
//! covers an action whose output comes out differently the second time.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use belljar_remote::client::MissingObject;

use super::Remote;
use crate::{Event, Failure, Finished, Observer, Stopped};
use belljar_graph::{ArtifactIndex, Graph};

const ATTEMPTS: usize = 3;

impl Remote {
    /// Repeats `attempt` while things get lost. Afterwards the default endpoint has all goals.
    pub(crate) fn persevere(
        &self,
        graph: &Graph,
        goals: &[ArtifactIndex],
        observer: &Arc<dyn Observer>,
        attempt: impl Fn(Arc<dyn Observer>) -> Result<Finished, Stopped>,
    ) -> Result<Finished, Stopped> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let watch = Arc::new(Watch { observer: observer.clone(), seen: Mutex::default() });
            let outcome = attempt(watch.clone()).and_then(|finished| {
                let objects: Vec<_> = goals.iter().map(|goal| finished.get(*goal).object).collect();
                let confirmed = self.cas.client.iter().try_for_each(|it| it.confirm(&objects));
                confirmed.map(|()| finished).map_err(|error| {
                    watch.observe(graph, &Event::Failed(&error.into()));
                    Stopped::Environment
                })
            });
            let seen = watch.seen();
            let Some(loss) = seen.loss.clone().filter(|_| !seen.other_failure) else {
                return outcome;
            };
            if attempts == ATTEMPTS {
                observer.observe(graph, &Event::Failed(&Failure::Input(loss)));
                return Err(Stopped::Failed);
            }
            self.log.info(&format!("{loss}; building again what is gone"));
            self.cas
                .client
                .iter()
                .chain(&self.dispatched)
                .for_each(|it| it.verify_cached_results());
        }
    }
}

/// Holds back the news of a loss, and tells once of an endpoint that fails every job.
struct Watch {
    observer: Arc<dyn Observer>,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    loss: Option<String>,
    other_failure: bool,
    environment_failed: bool,
}

impl Watch {
    fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_news(&self, failure: &Failure) -> bool {
        let mut seen = self.seen();
        let Failure::Environment(error) = failure else {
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

impl Observer for Watch {
    fn observe(&self, graph: &Graph, event: &Event) {
        if !matches!(event, Event::Failed(failure) if !self.is_news(failure)) {
            self.observer.observe(graph, event);
        }
    }
}
