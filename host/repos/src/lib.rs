//! Fetches the repositories of a `repos.json` and turns them into roots.
//!
//! Invariants:
//! - Every root is named by its content, so it does not matter where the content comes from.
//!   What is at hand is tried before any address, and nothing is kept unless it has its id.
//! - Nothing in a configuration gets a command run, unless [`FetchSettings::allow_commands`] is set.
//!
//! [`ReposFile`] reads the file, and [`Fetcher`] acts on it.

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

pub use cache::{CacheGcSummary, CacheLease, cached_objects, collect_garbage};
pub use configuration::{ReposFile, RepositorySelection};
pub use download::{DownloadTls, Downloader};
pub use git::{GitProgram, init_bare};
pub use library::LocalSources;
pub use locations::CheckoutLocations;
pub use repositories::{FetchSettings, Fetcher};
pub use setup::SetupResult;
pub use update::update;
