//! What all work on repositories shares.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::Result;
use belljar_remote::client::RemoteClient;
use belljar_remote::serve::ServeEndpoint;
use belljar_report::{Diagnostic, Level, Log};
use belljar_store::Store;

use crate::cache::RepositoryCache;
use crate::{CheckoutLocations, DownloadTls, Downloader, GitProgram};

/// The user's choices. None of them may come from a project.
#[derive(Clone, Debug, Default)]
pub struct FetchSettings {
    /// These directories are searched for a file before it is downloaded.
    pub distdirs: Vec<PathBuf>,
    pub locations: CheckoutLocations,
    pub tls: DownloadTls,
    /// Git's launcher also goes before the command of a `"git tree"`.
    pub git: GitProgram,
    /// Lets the command of a `"git tree"` run, which it does outside the sandbox.
    pub allow_commands: bool,
    /// If this is set, exactly these repositories are absent, whatever their pragmas say. A
    /// repository that shares the root of another is absent if that other is.
    pub absent: Option<BTreeSet<String>>,
    /// Makes every root present that can be fetched.
    pub fetch_absent: bool,
    /// Also uploads to the execution endpoint what is fetched into a distdir.
    pub backup_to_remote: bool,
    pub jobs: Option<usize>,
}

impl FetchSettings {
    pub(crate) fn jobs(&self) -> usize {
        // Much of the work is waiting for servers.
        const AT_LEAST: usize = 8;
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        self.jobs.unwrap_or_else(|| cores().max(AT_LEAST))
    }

    pub(crate) fn git_inheriting(&self, names: &[String]) -> GitProgram {
        self.git.inheriting(names).inheriting(&self.locations.extra_inherit)
    }
}

pub struct Fetcher<'a> {
    pub(crate) store: &'a Store,
    pub(crate) options: &'a FetchSettings,
    pub(crate) log: &'a dyn Log,
    pub(crate) cache: OnceLock<RepositoryCache>,
    pub(crate) endpoint: Option<&'a RemoteClient>,
    pub(crate) serve: Option<&'a ServeEndpoint>,
    pub(crate) downloader: OnceLock<Downloader>,
}

impl<'a> Fetcher<'a> {
    /// Nothing is opened until it is needed.
    pub fn new(store: &'a Store, options: &'a FetchSettings, log: &'a dyn Log) -> Self {
        Self {
            store,
            options,
            log,
            endpoint: None,
            serve: None,
            cache: OnceLock::new(),
            downloader: OnceLock::new(),
        }
    }

    pub(crate) fn cache(&self) -> Result<&RepositoryCache> {
        get_or_make(&self.cache, || RepositoryCache::open(self.store.build_root()))
    }

    pub(crate) fn downloader(&self) -> Result<&Downloader> {
        get_or_make(&self.downloader, || Downloader::new(&self.options.tls))
    }

    /// Runs `work` in an empty directory, which is removed afterwards.
    pub(crate) fn in_scratch<T>(&self, work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        let directory = self.store.scratch_directory()?;
        let outcome = work(&directory);
        // What is left goes when the store is closed.
        _ = belljar_base::fs::remove_tree(&directory);
        outcome
    }

    /// Returns what `fetch` gives for the first address at which it works. If it works at none, the
    /// error is `failure` with a note on each.
    pub(crate) fn try_each<T>(
        &self,
        addresses: Vec<&str>,
        mut failure: Diagnostic,
        mut fetch: impl FnMut(&str) -> Result<T>,
    ) -> Result<T> {
        for address in addresses {
            let shown = crate::url::without_password(address);
            self.log.message(Level::Progress, &format!("Fetching {shown}"));
            match fetch(address) {
                Ok(value) => return Ok(value),
                Err(error) => {
                    let note =
                        format!("{shown}: {}", format!("{error:#}").replace(address, &shown));
                    self.log.message(Level::Debug, &note);
                    failure.notes.push(note);
                }
            }
        }
        Err(failure.into())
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
