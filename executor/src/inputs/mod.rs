//! Puts an action's inputs on disk, at a cost that follows the change since the last action.
//!
//! Invariant: a file of the store is linked only where no action can write, that is, into the
//! lower layers of an overlay. Anywhere else it is copied.

mod bases;
mod copies;
mod stage;
mod tree;

use std::sync::atomic::AtomicBool;

pub use bases::Bases;
pub use stage::Stage;
pub use tree::{Forest, Tree};

/// The store that content is staged from, and the flag that cancels the staging.
pub struct Source<'a, O> {
    pub objects: &'a O,
    pub cancelled: &'a AtomicBool,
}
