//! Works on several items at once.

use std::num::NonZero;
use std::sync::atomic::{AtomicBool, Ordering};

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

/// Works like [`map`], but starts no further item once one has failed. It returns the error of the
/// first item that did.
pub fn try_map<T: Send, R: Send, E: Send>(
    threads: usize,
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Result<R, E> + Sync,
) -> Result<Vec<R>, E> {
    let has_failed = AtomicBool::new(false);
    let results = map(threads, items, |item| {
        let result = (!has_failed.load(Ordering::Relaxed)).then(|| work(item))?;
        has_failed.fetch_or(result.is_err(), Ordering::Relaxed);
        Some(result)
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

    #[test]
    fn no_item_is_started_after_a_failure() {
        let work = |number| match number {
            0 => Ok(number),
            1 => Err("failed"),
            _ => panic!("item {number} was started"),
        };
        assert_eq!(super::try_map(1, 0..9, work), Err("failed"));
    }
}
