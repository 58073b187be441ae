//! Tracks which objects the server is known to have, and which are being uploaded.

use belljar_store::{Hash, Kind, Object};
use parking_lot::{Condvar, Mutex};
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
    claimed: Mutex<FxHashSet<PresenceKey>>,
    released: Condvar,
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

    /// Waits until no one else is sending any of these, so that a hundred actions with one
    /// toolchain send it once. Whoever waits holds nothing, so no two wait for each other.
    pub fn claim(&self, keys: Vec<PresenceKey>) -> UploadClaim<'_> {
        let is_taken = |claimed: &mut FxHashSet<_>| keys.iter().any(|key| claimed.contains(key));
        let mut claimed = self.claimed.lock();
        self.released.wait_while(&mut claimed, is_taken);
        claimed.extend(&keys);
        UploadClaim { presence: self, keys }
    }
}

pub struct UploadClaim<'a> {
    presence: &'a PresenceCache,
    keys: Vec<PresenceKey>,
}

impl Drop for UploadClaim<'_> {
    fn drop(&mut self) {
        let mut claimed = self.presence.claimed.lock();
        for key in &self.keys {
            claimed.remove(key);
        }
        self.presence.released.notify_all();
    }
}
