//! Works on several items at once.

use std::num::NonZero;

use parking_lot::Mutex;

/// This stack is enough to walk the deepest tree, also in a debug build.
const STACK_BYTES: usize = 8 << 20;

/// More threads than this only contend for the file system's locks.
const MAX_FILE_THREADS: usize = 8;

/// Returns how many threads this process can run at the same time.
pub fn processors() -> usize {
    std::thread::available_parallelism().map_or(1, NonZero::get)
}

/// Calls `work` for each item on up to `threads` threads, and returns the results in the order
/// of the items. The calling thread takes part, so this also works if no other can be started.
pub fn map<T: Send, R: Send>(
    threads: usize,
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    let items: Vec<_> = items.into_iter().collect();
    let threads = threads.min(items.len());
    let mut results: Vec<_> = items.iter().map(|_| None).collect();
    let pending = Mutex::new(items.into_iter().zip(&mut results));
    let take = || pending.lock().next();
    let worker = || {
        while let Some((item, result)) = take() {
            *result = Some(work(item));
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads {
            _ = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, worker);
        }
        worker();
    });
    results.into_iter().flatten().collect()
}

/// Calls [`map`] with as many threads as work on files can use.
pub fn for_each<T: Send>(items: impl IntoIterator<Item = T>, work: impl Fn(T) + Sync) {
    map(processors().min(MAX_FILE_THREADS), items, work);
}

#[cfg(test)]
mod tests {
    #[test]
    fn results_keep_the_order_of_the_items() {
        let squares: Vec<_> = (0..1000).map(|number| number * number).collect();
        assert_eq!(super::map(7, 0..1000, |number| number * number), squares);
    }
}
