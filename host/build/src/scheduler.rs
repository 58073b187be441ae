//! Takes each task once all that it waits for is done, several at a time.
//!
//! Most tasks take microseconds, less than handing one to another thread would. So each
//! job is one long-lived blocking task that serves itself from a shared queue, and the
//! runtime's own thread only keeps time.
//!
//! A slow task may first have to wait for a server. That takes no processor, so it is left to
//! *scouts*, of which there are many more than jobs.

use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use belljar_graph::Pool;
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::FxHashMap;
use tokio::task::JoinSet;
use tokio::time::timeout;

const PROGRESS_EVERY: Duration = Duration::from_millis(100);

/// A slow task with so many bytes to itself, such as the compile of a long source, is begun ahead
/// of its turn, lest it run alone at the end. The others stay beside those that share their inputs.
const HEAVY: u64 = 32 << 10;

/// A scout walks no deeper than the directories that a description stages.
const SCOUT_STACK_BYTES: usize = 8 << 20;

pub trait Workload: Send + Sync + 'static {
    type Failure: From<anyhow::Error>;
    type Stop: Send + 'static;

    const STACK_BYTES: usize;

    fn take(&self, task: u32) -> Result<(), Self::Failure>;

    /// Returns for how many slow tasks at a time [`scout`](Self::scout) is called, if for any.
    fn scouts(&self) -> usize {
        0
    }

    /// Prepares a slow task that is ready, and returns whether taking it is now quick.
    fn scout(&self, _task: u32) -> bool {
        false
    }

    /// Returns the bytes that a finished task adds to the load of those that wait for it.
    fn size(&self, _task: u32) -> u64 {
        0
    }

    /// Returns whether the tasks that do not wait for the failed one are still to be taken.
    fn goes_on_after(&self, _: &Self::Failure) -> bool {
        false
    }

    /// Reports a failure as it happens. Unless the work goes on, no further task is started by
    /// then.
    fn report(&self, failure: Self::Failure) -> Self::Stop;

    fn report_progress(&self);
}

/// A task graph numbers tasks, and says which wait for which. It must have no cycle.
#[derive(Default)]
pub struct TaskGraph {
    tasks: Vec<ScheduledTask>,
}

#[derive(Default)]
struct ScheduledTask {
    is_slow: bool,
    is_abandoned: bool,
    waits_for: u32,
    consumers: Vec<u32>,
    /// The load counts the bytes of input that no other task needs.
    load: u64,
    pool: Option<Pool>,
}

impl TaskGraph {
    /// Adds a task and returns its number. Quick tasks are taken before slow ones, since they may
    /// let more of those start.
    pub fn add_task(&mut self, is_slow: bool) -> u32 {
        self.tasks.push(ScheduledTask { is_slow, ..ScheduledTask::default() });
        self.tasks.len() as u32 - 1
    }

    pub fn put_in_pool(&mut self, task: u32, pool: Pool) {
        self.tasks[task as usize].pool = Some(pool);
    }

    pub fn add_wait(&mut self, consumer: u32, needed: u32) {
        self.tasks[consumer as usize].waits_for += 1;
        self.tasks[needed as usize].consumers.push(consumer);
    }
}

/// Runs all tasks. After a failure, what is running is left to finish: its result is worth caching.
pub fn run<W: Workload>(graph: TaskGraph, jobs: usize, work: &Arc<W>) -> Result<(), W::Stop> {
    let fail = |error: anyhow::Error| work.report(error.into());
    let pool = |threads: usize, stack_bytes| {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_time().max_blocking_threads(threads).thread_stack_size(stack_bytes);
        builder.build().map_err(|error| fail(error.into()))
    };
    let scouts = work.scouts().min(graph.tasks.iter().filter(|task| task.is_slow).count());
    let runtime = pool(jobs, W::STACK_BYTES)?;
    let scouting = (scouts > 0).then(|| pool(scouts, SCOUT_STACK_BYTES)).transpose()?;
    let jobs = jobs.min(graph.tasks.len());
    let queue = Arc::new(TaskQueue::new(graph, scouts > 0));
    runtime.block_on(async {
        let mut running = JoinSet::new();
        for _ in 0..jobs {
            let (queue, work) = (queue.clone(), work.clone());
            running.spawn_blocking(move || queue.serve(&*work));
        }
        for pool in scouting.iter().cycle().take(scouts) {
            let (queue, work) = (queue.clone(), work.clone());
            running.spawn_blocking_on(move || queue.scout(&*work), pool.handle());
        }
        let mut outcome = Ok(());
        loop {
            match timeout(PROGRESS_EVERY, running.join_next()).await {
                Ok(None) => return outcome,
                Ok(Some(Ok(ended))) => outcome = outcome.and(ended),
                Ok(Some(Err(crash))) => {
                    queue.stop();
                    outcome = outcome.and(Err(fail(crash.into())));
                }
                Err(_elapsed) => work.report_progress(),
            }
        }
    })
}

struct TaskQueue {
    state: Mutex<QueueState>,
    changed: Condvar,
    scouts_needed: Condvar,
}

#[derive(Default)]
struct QueueState {
    tasks: Vec<ScheduledTask>,
    ready: VecDeque<u32>,
    /// These tasks are ready too, and are ordered by their load.
    heavy: BinaryHeap<(u64, u32)>,
    /// If there are scouts, a slow task comes here before it is ready.
    unscouted: Option<VecDeque<u32>>,
    /// Each pool has the number of its tasks that are taken, and those that wait for a place.
    pools: FxHashMap<Pool, (u32, VecDeque<u32>)>,
    remaining: usize,
    idle_jobs: usize,
    is_stopped: bool,
}

impl TaskQueue {
    fn new(TaskGraph { tasks }: TaskGraph, has_scouts: bool) -> Self {
        // Tasks are added from the goals downwards, and the deepest are best begun first.
        let (unscouted, ready) = (0..tasks.len() as u32)
            .rev()
            .filter(|task| tasks[*task as usize].waits_for == 0)
            .partition(|task| has_scouts && tasks[*task as usize].is_slow);
        let (remaining, unscouted) = (tasks.len(), has_scouts.then_some(unscouted));
        let state = QueueState { remaining, tasks, ready, unscouted, ..QueueState::default() };
        Self { state: Mutex::new(state), changed: Condvar::new(), scouts_needed: Condvar::new() }
    }

    fn scout<W: Workload>(&self, work: &W) -> Result<(), W::Stop> {
        let mut state = self.state.lock();
        while !state.is_stopped && state.remaining > 0 {
            let Some(task) = state.unscouted.as_mut().and_then(VecDeque::pop_front) else {
                self.scouts_needed.wait(&mut state);
                continue;
            };
            self.wake_scout(&state);
            let is_quick = MutexGuard::unlocked(&mut state, || work.scout(task));
            state.tasks[task as usize].is_slow = !is_quick;
            state.make_ready(task);
            self.changed.notify_one();
        }
        Ok(())
    }

    /// The scout that is woken wakes the next in turn.
    fn wake_scout(&self, state: &QueueState) {
        if state.unscouted.as_ref().is_some_and(|tasks| !tasks.is_empty()) {
            self.scouts_needed.notify_one();
        }
    }

    fn serve<W: Workload>(&self, work: &W) -> Result<(), W::Stop> {
        let (mut done, mut outcome) = (None, Ok(()));
        while let Some(task) = self.exchange(done.take()) {
            let Err(failure) = work.take(task) else {
                done = Some((task, work.size(task)));
                continue;
            };
            if work.goes_on_after(&failure) {
                self.state.lock().abandon(task);
            } else {
                self.stop();
            }
            outcome = outcome.and(Err(work.report(failure)));
        }
        outcome
    }

    /// Hands in a finished task with its size, and waits for the next. Returns `None` once there is
    /// nothing more to do.
    fn exchange(&self, done: Option<(u32, u64)>) -> Option<u32> {
        let mut state = self.state.lock();
        if let Some((task, size)) = done {
            state.finish(task, size);
            self.wake_scout(&state);
        }
        while !state.is_stopped && state.remaining > 0 {
            if let Some(task) = state.next() {
                // The job that is woken wakes the next in turn.
                if state.idle_jobs > 0 && state.ready.len() + state.heavy.len() > 0 {
                    self.changed.notify_one();
                }
                return Some(task);
            }
            state.idle_jobs += 1;
            self.changed.wait(&mut state);
            state.idle_jobs -= 1;
        }
        self.changed.notify_all();
        self.scouts_needed.notify_all();
        None
    }

    fn stop(&self) {
        self.state.lock().is_stopped = true;
        self.changed.notify_all();
        self.scouts_needed.notify_all();
    }
}

impl QueueState {
    /// Returns a ready task. One whose pool is full is set aside, so that it holds up no job.
    fn next(&mut self) -> Option<u32> {
        loop {
            let task = self.next_ready()?;
            let Some(pool) = self.tasks[task as usize].pool else { return Some(task) };
            let (taken, waiting) = self.pools.entry(pool).or_default();
            if *taken < pool.depth.get() {
                *taken += 1;
                return Some(task);
            }
            waiting.push_back(task);
        }
    }

    fn leave_pool(&mut self, task: u32) {
        let pool = self.tasks[task as usize].pool;
        if let Some((taken, waiting)) = pool.and_then(|pool| self.pools.get_mut(&pool)) {
            *taken -= 1;
            self.ready.extend(waiting.pop_front());
        }
    }

    fn next_ready(&mut self) -> Option<u32> {
        let quick = self.ready.pop_front_if(|task| !self.tasks[*task as usize].is_slow);
        quick.or_else(|| Some(self.heavy.pop()?.1)).or_else(|| self.ready.pop_front())
    }

    /// Gives up a task and all that wait for it, however indirectly. Those never become ready.
    fn abandon(&mut self, task: u32) {
        self.leave_pool(task);
        let mut pending = vec![task];
        while let Some(number) = pending.pop() {
            let task = &mut self.tasks[number as usize];
            if !std::mem::replace(&mut task.is_abandoned, true) {
                self.remaining -= 1;
                pending.append(&mut task.consumers);
            }
        }
    }

    fn finish(&mut self, task: u32, size: u64) {
        self.leave_pool(task);
        self.remaining -= 1;
        let task = &mut self.tasks[task as usize];
        // A quick task only passes on what it got.
        let load = if task.is_slow { size } else { task.load.saturating_add(size) };
        let load = if task.consumers.len() == 1 { load } else { 0 };
        for number in std::mem::take(&mut task.consumers) {
            let consumer = &mut self.tasks[number as usize];
            consumer.load = consumer.load.saturating_add(load);
            consumer.waits_for -= 1;
            match &mut self.unscouted {
                _ if consumer.waits_for > 0 => {}
                Some(unscouted) if consumer.is_slow => unscouted.push_back(number),
                _ => self.make_ready(number),
            }
        }
    }

    fn make_ready(&mut self, number: u32) {
        match self.tasks[number as usize] {
            ScheduledTask { is_slow: false, .. } => self.ready.push_front(number),
            ScheduledTask { load: load @ HEAVY.., .. } => self.heavy.push((load, number)),
            _ => self.ready.push_back(number),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_pool_holds_up_only_its_own_tasks() {
        let mut graph = TaskGraph::default();
        graph.add_task(true);
        for _ in 0..4 {
            let task = graph.add_task(true);
            graph.put_in_pool(task, Pool { number: 0, depth: 2.try_into().unwrap() });
        }
        let mut state = TaskQueue::new(graph, false).state.into_inner();
        let take_all = |state: &mut QueueState| Vec::from_iter(std::iter::from_fn(|| state.next()));
        assert_eq!(take_all(&mut state), [4, 3, 0]);
        state.finish(4, 0);
        assert_eq!(take_all(&mut state), [2]);
        state.abandon(3);
        assert_eq!(take_all(&mut state), [1]);
    }
}
