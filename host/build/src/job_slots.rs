//! Bounds how many actions run at one time, however many builds there are.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// All runners whose settings are clones of each other share these, as those of a server do.
#[derive(Default)]
pub struct JobSlots {
    pub(crate) local: Semaphore,
    /// These are counted apart, since the endpoint that they wait for may be this very process.
    pub(crate) remote: Semaphore,
}

#[derive(Default)]
pub(crate) struct Semaphore {
    taken: Mutex<usize>,
    released: Condvar,
}

/// A permit holds a slot, which is free again once the permit is dropped, also by a panic.
pub(crate) struct Permit<'a>(&'a Semaphore);

impl Semaphore {
    /// Waits until fewer than `limit` slots are taken, and takes one. Above the `load_limit`, it
    /// waits until none is.
    pub fn acquire(&self, limit: usize, load_limit: Option<f64>) -> Permit<'_> {
        let mut taken = self.taken.lock();
        let is_loaded =
            || load_limit.is_some_and(|limit| load_average().is_some_and(|it| it > limit));
        while *taken >= limit || (*taken > 0 && is_loaded()) {
            // Nothing announces that the load has fallen.
            self.released.wait_for(&mut taken, Duration::from_secs(1));
        }
        *taken += 1;
        Permit(self)
    }
}

fn load_average() -> Option<f64> {
    std::fs::read_to_string("/proc/loadavg").ok()?.split(' ').next()?.parse().ok()
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        *self.0.taken.lock() -= 1;
        self.0.released.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use super::*;

    #[test]
    fn a_panic_frees_its_slot() {
        let slots = Semaphore::default();
        let job = || {
            let _permit = slots.acquire(1, None);
            panic!("the job has a bug");
        };
        assert!(catch_unwind(AssertUnwindSafe(job)).is_err());
        assert_eq!(*slots.taken.lock(), 0);
    }
}
