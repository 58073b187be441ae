//! Keeps a server's store open, but not for too long.
//!
//! An open store pins its generation, which `gc` then cannot remove, and after the build root has
//! been deleted it leads nowhere. So a server lets go of a store as soon as that is out of date.
//! Requests that are under way finish on the one they began with.

use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::Result;
use belljar_store::Store;
use parking_lot::Mutex;
use tonic::Status;

use super::internal;

/// An idle server holds a store that is out of date for at most this long.
const CHECK_EVERY: Duration = Duration::from_millis(250);

pub trait UsesStore: Send + Sync + 'static {
    fn store(&self) -> &Store;
}

pub struct CurrentStore<T> {
    open: Box<dyn Fn() -> Result<T> + Send + Sync>,
    held: Mutex<Option<Arc<T>>>,
}

impl<T: UsesStore> CurrentStore<T> {
    /// Calls `open` now, and again for the first request after each change.
    pub fn open(open: impl Fn() -> Result<T> + Send + Sync + 'static) -> Result<Arc<Self>> {
        let held = Mutex::new(Some(Arc::new(open()?)));
        let current = Arc::new(Self { open: Box::new(open), held });
        let watched = Arc::downgrade(&current);
        std::thread::Builder::new().name("store".into()).spawn(move || Self::watch(&watched))?;
        Ok(current)
    }

    /// Returns the store, reopened if it was out of date. The call blocks.
    pub fn get(&self) -> Result<Arc<T>, Status> {
        if let Some(usable) = self.usable() {
            return Ok(usable);
        }
        let mut held = self.held.lock();
        match &*held {
            Some(opened_meanwhile) => Ok(opened_meanwhile.clone()),
            None => Ok(held.insert(Arc::new((self.open)().map_err(internal)?)).clone()),
        }
    }

    /// Returns the open store, unless it is out of date. In that case it is closed.
    fn usable(&self) -> Option<Arc<T>> {
        let seen = self.held.lock().clone()?;
        if seen.store().is_current() {
            return Some(seen);
        }
        self.held.lock().take_if(|held| Arc::ptr_eq(held, &seen));
        None
    }

    fn watch(watched: &Weak<Self>) {
        while watched.upgrade().map(|current| current.usable()).is_some() {
            std::thread::sleep(CHECK_EVERY);
        }
    }
}
