//! Bounds how many actions run at one time, however many builds there are.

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
    /// Waits until fewer than `limit` slots are taken, and takes one.
    pub fn acquire(&self, limit: usize) -> Permit<'_> {
        let mut taken = self.taken.lock();
        self.released.wait_while(&mut taken, |taken| *taken >= limit);
        *taken += 1;
        Permit(self)
    }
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
            let _permit = slots.acquire(1);
            panic!("the job has a bug");
        };
        assert!(catch_unwind(AssertUnwindSafe(job)).is_err());
        assert_eq!(*slots.taken.lock(), 0);
    }
}
