//! Fetches the repositories of a `repos.json` and turns them into roots.
//!
//! Invariants:
//! - Every root is named by its content, so it does not matter where the content comes from.
//!   What is at hand is tried before any address, and nothing is kept unless it has its id.
//! - Nothing in a configuration gets a command run, unless [`FetchSettings::allow_commands`] is set.
//!
//! [`ReposFile`] reads the file, and [`Fetcher`] acts on it.

mod add;
mod cache;
pub mod command;
pub mod config;
mod download;
mod fetcher;
mod git;
mod local_sources;
mod settings;
mod update;
pub mod url;

pub use add::{Addition, replace_file};
pub use cache::{CacheGcSummary, CacheLease, cached_objects, check_cache, collect_garbage};
pub use config::plan::{ReposFile, RepositorySelection};
pub use config::rootfs::RootfsPin;
pub use download::{Checksums, DownloadTls, Downloader};
pub use fetcher::pin::{Pin, PinRequest};
pub use fetcher::{Fetcher, PinnedRoot, SetupResult};
pub use git::{CheckoutListing, GitProgram};
pub use local_sources::LocalSources;
pub use settings::{CheckoutLocations, FetchSettings};
pub use update::update;
