//! The store of a Remote Execution service, as a place to keep archives and exported trees.

use anyhow::{Context, Result};
use belljar_remote::client::{DownloadOptions, RemoteClient};
use belljar_store::{Hash, Kind, Object};

use crate::Fetcher;

impl<'a> Fetcher<'a> {
    /// What the store lacks is asked of `client` before any address or command is tried.
    pub fn with_endpoint(self, client: Option<&'a RemoteClient>) -> Self {
        Self { endpoint: client, ..self }
    }

    /// Gets an object into the store. Otherwise says why not, if there is an endpoint.
    pub(crate) fn fetch_from_endpoint(&self, hash: Hash, kind: Kind) -> Result<(), Option<String>> {
        let how = DownloadOptions { allows_upward_links: true, ..DownloadOptions::default() };
        let fetched = self.endpoint.ok_or(None)?.fetch_with(&[Object { hash, size: 0, kind }], how);
        fetched.map(drop).map_err(|error| Some(format!("{error:#}")))
    }

    pub(crate) fn back_up(&self, hash: Hash, kind: Kind) -> Result<()> {
        let client = self.endpoint.context("there is no endpoint to back up to")?;
        if kind == Kind::Tree {
            let roots = crate::cached_objects(self.store.build_root())?;
            roots.into_iter().for_each(|repository| self.store.add_repository(repository));
        }
        client.upload(&[Object { hash, size: 0, kind }])
    }
}
