//! Runs blocking calls side by side, and makes equal ones only once.

use std::collections::VecDeque;
use std::hash::Hash;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use belljar_report::Diagnostic;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;

/// At most this many calls run at once. Each takes a thread here, and perhaps a whole build at the
/// server.
const MAX_CONCURRENT_CALLS: usize = 128;
const REPORT_EVERY: Duration = Duration::from_secs(5);

pub struct CallPool<K, T> {
    asked: Mutex<FxHashMap<K, Arc<PendingCall<T>>>>,
    queue: Arc<Mutex<CallQueue>>,
}

#[derive(Default)]
struct CallQueue {
    calls: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
}

pub struct PendingCall<T> {
    outcome: Mutex<Option<Result<T, Diagnostic>>>,
    arrival: Condvar,
}

impl<K: Eq + Hash, T: Send + 'static> CallPool<K, T> {
    /// Starts `call`, unless `query` has been made before.
    pub fn ask(
        &self,
        query: K,
        call: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
    ) -> Arc<PendingCall<T>> {
        let start = || {
            let pending =
                Arc::new(PendingCall { outcome: Mutex::new(None), arrival: Condvar::new() });
            let own = pending.clone();
            self.enqueue(Box::new(move || own.settle(call)));
            pending
        };
        self.asked.lock().entry(query).or_insert_with(start).clone()
    }

    pub fn unanswered(&self) -> usize {
        let queue = self.queue.lock();
        queue.calls.len() + queue.threads
    }

    fn enqueue(&self, call: Box<dyn FnOnce() + Send>) {
        let mut queue = self.queue.lock();
        queue.calls.push_back(call);
        if queue.threads < MAX_CONCURRENT_CALLS {
            queue.threads += 1;
            let shared = self.queue.clone();
            let next = move || shared.lock().next_or_retire();
            std::thread::spawn(move || std::iter::from_fn(next).for_each(|call| call()));
        }
    }
}

impl<K, T> Default for CallPool<K, T> {
    fn default() -> Self {
        Self { asked: Mutex::default(), queue: Arc::default() }
    }
}

impl CallQueue {
    fn next_or_retire(&mut self) -> Option<Box<dyn FnOnce() + Send>> {
        self.threads -= usize::from(self.calls.is_empty());
        self.calls.pop_front()
    }
}

impl<T> PendingCall<T> {
    fn settle(&self, call: impl FnOnce() -> anyhow::Result<T>) {
        // Whoever waits must not wait for ever.
        let outcome = catch_unwind(AssertUnwindSafe(call))
            .unwrap_or_else(|_| Err(anyhow::anyhow!("a call to the serve endpoint panicked")));
        *self.outcome.lock() = Some(outcome.map_err(|error| Diagnostic::from_error(&error)));
        self.arrival.notify_all();
    }
}

impl<T: Clone> PendingCall<T> {
    /// Waits for the outcome, and calls `report` every few seconds meanwhile.
    pub fn wait(&self, report: impl Fn()) -> Result<T, Diagnostic> {
        loop {
            let mut outcome = self.outcome.lock();
            self.arrival.wait_while_for(&mut outcome, |outcome| outcome.is_none(), REPORT_EVERY);
            if let Some(outcome) = &*outcome {
                return outcome.clone();
            }
            drop(outcome);
            report();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn calls_run_side_by_side_and_equal_ones_once() {
        let (pool, all_begun) = (CallPool::default(), Arc::new(Barrier::new(MAX_CONCURRENT_CALLS)));
        let ask = |number: usize| {
            let all_begun = all_begun.clone();
            pool.ask(number / 2, move || {
                all_begun.wait();
                Ok(number)
            })
        };
        let pending: Vec<_> = (0..4 * MAX_CONCURRENT_CALLS).map(ask).collect();
        for (number, answer) in pending.iter().enumerate() {
            assert_eq!(answer.wait(|| {}).unwrap(), number / 2 * 2);
        }
    }
}
