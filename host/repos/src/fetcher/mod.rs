//! Gets the content of roots into the cache, from wherever it is nearest.

pub(crate) mod commit;
mod distfile;
mod exported_tree;
pub(crate) mod pin;
mod remote;
mod setup;
pub(crate) mod trees;

use std::path::Path;
use std::sync::OnceLock;

use anyhow::Result;
use belljar_remote::client::RemoteClient;
use belljar_remote::serve::ServeEndpoint;
use belljar_report::{Diagnostic, Level, Log};
use belljar_store::Store;

use crate::cache::RepositoryCache;
use crate::url::{failure_at, without_password};
use crate::{Downloader, FetchSettings};
pub use setup::{PinnedRoot, SetupResult};

/// Fetches the roots of a `repos.json`. Each module below this one adds one kind of root.
pub struct Fetcher<'a> {
    store: &'a Store,
    settings: &'a FetchSettings,
    log: &'a dyn Log,
    cache: OnceLock<RepositoryCache>,
    endpoint: Option<&'a RemoteClient>,
    serve: Option<&'a ServeEndpoint>,
    downloader: OnceLock<Downloader>,
}

impl<'a> Fetcher<'a> {
    /// Nothing is opened until it is needed.
    pub fn new(store: &'a Store, settings: &'a FetchSettings, log: &'a dyn Log) -> Self {
        let (cache, downloader) = Default::default();
        Self { store, settings, log, endpoint: None, serve: None, cache, downloader }
    }

    fn cache(&self) -> Result<&RepositoryCache> {
        get_or_make(&self.cache, || RepositoryCache::open(self.store.build_root()))
    }

    fn downloader(&self) -> Result<&Downloader> {
        get_or_make(&self.downloader, || Downloader::new(&self.settings.tls))
    }

    /// Runs `work` in an empty directory, which is removed afterwards.
    fn in_scratch<T>(&self, work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        let directory = self.store.scratch_directory()?;
        let outcome = work(&directory);
        // What is left goes when the store is closed.
        _ = belljar_base::fs::remove_tree(&directory);
        outcome
    }

    /// Works like [`CheckoutLocations::try_each`](crate::CheckoutLocations::try_each), and logs each attempt.
    fn try_each<T>(
        &self,
        url: &str,
        mirrors: &[String],
        failure: Diagnostic,
        mut fetch: impl FnMut(&str) -> Result<T>,
    ) -> Result<T> {
        self.settings.locations.try_each(url, mirrors, failure, |address| {
            self.log.message(Level::Progress, &format!("Fetching {}", without_password(address)));
            fetch(address)
                .inspect_err(|error| self.log.message(Level::Debug, &failure_at(address, error)))
        })
    }
}

/// Of two threads that race, one makes its value in vain.
fn get_or_make<T>(cell: &OnceLock<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(value) => Ok(value),
        None => make().map(|value| cell.get_or_init(|| value)),
    }
}

/// Returns all the values, or else the last failure after logging the others.
pub fn all_or_report<T>(outcomes: Vec<Result<T, Diagnostic>>, log: &dyn Log) -> Result<Vec<T>> {
    let (mut values, mut failure) = (Vec::new(), None);
    for outcome in outcomes {
        match outcome.map_err(|error| failure.replace(error)) {
            Ok(value) => values.push(value),
            Err(Some(earlier)) => log.diagnostic(Level::Error, &earlier),
            Err(None) => {}
        }
    }
    failure.map_or(Ok(values), |failure| Err(failure.into()))
}
