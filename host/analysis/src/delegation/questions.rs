//! Blocking calls that run side by side, and of which equal ones are made once.

use std::collections::VecDeque;
use std::hash::Hash;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use belljar_report::Diagnostic;
use rustc_hash::FxHashMap;

/// Each takes a thread here, and perhaps a whole build at the server.
const AT_ONCE: usize = 128;
const REPORT_EVERY: Duration = Duration::from_secs(5);

type Outcome<T> = Result<T, Diagnostic>;

pub struct Questions<K, T> {
    asked: Mutex<FxHashMap<K, Arc<Pending<T>>>>,
    queue: Arc<Mutex<Queue>>,
}

#[derive(Default)]
struct Queue {
    calls: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
}

pub struct Pending<T> {
    outcome: Mutex<Option<Outcome<T>>>,
    arrival: Condvar,
}

impl<K: Eq + Hash, T: Send + 'static> Questions<K, T> {
    /// Starts `call`, unless `question` has been asked before.
    pub fn ask(
        &self,
        question: K,
        call: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
    ) -> Arc<Pending<T>> {
        let start = || {
            let pending = Arc::new(Pending { outcome: Mutex::new(None), arrival: Condvar::new() });
            let own = pending.clone();
            self.enqueue(Box::new(move || own.settle(call)));
            pending
        };
        lock(&self.asked).entry(question).or_insert_with(start).clone()
    }

    pub fn unanswered(&self) -> usize {
        let queue = lock(&self.queue);
        queue.calls.len() + queue.threads
    }

    fn enqueue(&self, call: Box<dyn FnOnce() + Send>) {
        let mut queue = lock(&self.queue);
        queue.calls.push_back(call);
        if queue.threads < AT_ONCE {
            queue.threads += 1;
            let shared = self.queue.clone();
            let next = move || lock(&shared).next_or_retire();
            std::thread::spawn(move || std::iter::from_fn(next).for_each(|call| call()));
        }
    }
}

impl<K, T> Default for Questions<K, T> {
    fn default() -> Self {
        Self { asked: Mutex::default(), queue: Arc::default() }
    }
}

impl Queue {
    fn next_or_retire(&mut self) -> Option<Box<dyn FnOnce() + Send>> {
        self.threads -= usize::from(self.calls.is_empty());
        self.calls.pop_front()
    }
}

impl<T> Pending<T> {
    fn settle(&self, call: impl FnOnce() -> anyhow::Result<T>) {
        // Whoever waits must not wait for ever.
        let outcome = catch_unwind(AssertUnwindSafe(call))
            .unwrap_or_else(|_| Err(anyhow::anyhow!("a call to the serve endpoint panicked")));
        *lock(&self.outcome) = Some(outcome.map_err(|error| Diagnostic::from_error(&error)));
        self.arrival.notify_all();
    }
}

impl<T: Clone> Pending<T> {
    /// Calls `report` every few seconds.
    pub fn wait(&self, report: impl Fn()) -> Outcome<T> {
        loop {
            let is_open = |outcome: &mut Option<_>| outcome.is_none();
            let waited =
                self.arrival.wait_timeout_while(lock(&self.outcome), REPORT_EVERY, is_open);
            if let Some(outcome) = &*waited.unwrap_or_else(PoisonError::into_inner).0 {
                return outcome.clone();
            }
            report();
        }
    }
}

/// Nothing that these locks guard is ever half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn calls_run_side_by_side_and_equal_ones_once() {
        let (questions, all_begun) = (Questions::default(), Arc::new(Barrier::new(AT_ONCE)));
        let ask = |number: usize| {
            let all_begun = all_begun.clone();
            questions.ask(number / 2, move || {
                all_begun.wait();
                Ok(number)
            })
        };
        let pending: Vec<_> = (0..4 * AT_ONCE).map(ask).collect();
        for (number, answer) in pending.iter().enumerate() {
            assert_eq!(answer.wait(|| {}).unwrap(), number / 2 * 2);
        }
    }
}
