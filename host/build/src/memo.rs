//! Memoises values that many threads want, so that only one of them computes each.

use std::hash::Hash;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

pub struct Memo<K, V>(Mutex<FxHashMap<K, Arc<OnceLock<V>>>>);

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Eq + Hash, V> Memo<K, V> {
    /// Hands the value for `key` to `read`. Only callers with the same key wait for `compute`.
    pub fn with<T>(&self, key: &K, compute: impl FnOnce() -> V, read: impl FnOnce(&V) -> T) -> T {
        let mut slots = self.0.lock();
        let slot = match slots.get(key) {
            Some(slot) => slot.clone(),
            None => slots.entry(key.clone()).or_default().clone(),
        };
        drop(slots);
        read(slot.get_or_init(compute))
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }

    pub fn get(&self, key: &K, compute: impl FnOnce() -> V) -> V
    where
        V: Clone,
    {
        self.with(key, compute, V::clone)
    }
}
