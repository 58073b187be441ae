//! Puts an action's inputs on disk, at a cost that follows the change since the last action.
//!
//! Invariant: each input is a file of its own. A hard link into the store would be cheaper, but
//! tools can tell: `tar` stores two equal inputs as one, and `xz` refuses to compress either.

mod bases;
mod copies;
mod stage;
mod tree;
mod verify;

pub use bases::BaseLayers;
pub use copies::{InputStyle, same_content};
pub use stage::{InputSource, InputStage};
pub use tree::{InputTree, StageNode, TreeLoader};
