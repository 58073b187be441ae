//! Puts an action's inputs on disk, at a cost that follows the change since the last action.
//!
//! Invariant: a file of the store is linked only where no action can write, that is, into the
//! lower layers of an overlay. Anywhere else it is copied.

mod bases;
mod copies;
mod stage;
mod tree;

pub use bases::BaseLayers;
pub use stage::{InputSource, InputStage};
pub use tree::{InputTree, TreeLoader};
