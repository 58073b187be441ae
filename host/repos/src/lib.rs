//! Fetches the repositories of a `repos.json` and turns them into roots.
//!
//! Invariants:
//! - Every root is named by its content, so it does not matter where the content comes from.
//!   What is at hand is tried before any address, and nothing is kept unless it has its id.
//! - Nothing in a configuration gets a command run, unless [`Options::allow_commands`] is set.
//!
//! [`Configuration`] reads the file, and [`Repositories`] acts on it.

mod absent;
mod cache;
mod command;
mod commit;
mod configuration;
mod directory;
mod distfile;
mod download;
mod endpoint;
mod exported_tree;
mod git;
mod library;
mod locations;
mod pack;
mod repositories;
mod roots;
mod setup;
mod source;
mod update;
mod url;
mod writer;

pub use cache::{Collected, Lease, cached_objects, collect_garbage};
pub use configuration::{Configuration, Selection};
pub use download::{Downloader, Tls};
pub use git::{Git, init_bare};
pub use library::Library;
pub use locations::Locations;
pub use repositories::{Options, Repositories};
pub use setup::SetUp;
pub use update::update;
