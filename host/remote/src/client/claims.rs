//! Keeps threads from transferring the same object at once, so that a hundred actions with one
//! toolchain send or receive it once.

use belljar_store::Object;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashSet;

use super::presence::{PresenceKey, key};

#[derive(Default)]
pub struct TransferClaims {
    claimed: Mutex<FxHashSet<PresenceKey>>,
    released: Condvar,
}

/// No other thread transfers these objects until this is dropped.
pub struct Claim<'a> {
    claims: &'a TransferClaims,
    pub objects: Vec<Object>,
}

impl TransferClaims {
    /// Waits until no one else transfers any of the `objects`, and claims those that have not
    /// arrived by then. Whoever waits holds nothing, so no two wait for each other.
    pub fn claim(
        &self,
        mut objects: Vec<Object>,
        has_arrived: impl Fn(Object) -> bool,
    ) -> Claim<'_> {
        let mut claimed = self.claimed.lock();
        self.released
            .wait_while(&mut claimed, |taken| objects.iter().any(|it| taken.contains(&key(*it))));
        objects.retain(|object| !has_arrived(*object));
        claimed.extend(objects.iter().copied().map(key));
        Claim { claims: self, objects }
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut claimed = self.claims.claimed.lock();
        for object in &self.objects {
            claimed.remove(&key(*object));
        }
        self.claims.released.notify_all();
    }
}
