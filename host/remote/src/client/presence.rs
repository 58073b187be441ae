//! Tracks which objects the server is known to have.

use belljar_store::{Hash, Kind, Object};
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

/// The server tells no modes apart. But to have a tree is to have all that is in it, which is
/// more than to have a file with the same bytes.
pub type PresenceKey = (Hash, bool);

pub fn key(object: Object) -> PresenceKey {
    (object.hash, object.kind == Kind::Tree)
}

#[derive(Default)]
pub struct PresenceCache {
    present: Mutex<FxHashSet<PresenceKey>>,
}

impl PresenceCache {
    pub fn has(&self, object: Object) -> bool {
        self.present.lock().contains(&key(object))
    }

    pub fn add(&self, keys: impl IntoIterator<Item = PresenceKey>) {
        self.present.lock().extend(keys);
    }

    /// Records that the server has these outputs, except empty ones, which it may not store.
    pub fn add_outputs(&self, outputs: impl IntoIterator<Item = Object>) {
        let is_stored = |output: &Object| output.size > 0 && output.kind != Kind::Symlink;
        self.add(outputs.into_iter().filter(is_stored).map(key));
    }

    pub fn remove(&self, object: Object) {
        self.present.lock().remove(&key(object));
    }

    pub fn clear(&self) {
        self.present.lock().clear();
    }
}
