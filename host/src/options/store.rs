//! The options that name a store, and the way in which users name its objects.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use belljar_report::Silent;
use belljar_store::{Hash, Kind, Scheme, Store};
use clap::builder::{OsStringValueParser, TypedValueParser};

use super::rc::RcFile;
use super::{default_build_root, enclosing_workspace};
use crate::persona::Dialect;

#[derive(clap::Args, Clone)]
pub struct StoreOptions {
    /// Where the store is kept [default: $XDG_CACHE_HOME/belljar]
    // As in justbuild, the empty path is the working directory.
    #[arg(long, value_name = "PATH", value_parser = OsStringValueParser::new().map(PathBuf::from))]
    local_build_root: Option<PathBuf>,

    /// Name content by SHA-256, as the Remote Execution API does, and not by git's ids
    #[arg(long)]
    compatible: bool,
}

impl StoreOptions {
    /// Without the flag this is the one that the user's rc file names, so that all commands agree on it.
    pub fn build_root(&self) -> Result<PathBuf> {
        if let Some(path) = &self.local_build_root {
            return Ok(PathBuf::from(".").join(path).components().collect());
        }
        let rc = RcFile::read(None, enclosing_workspace(), Dialect::Either, &Silent)?;
        rc.users().path(&["local build root"])?.map_or_else(default_build_root, Ok)
    }

    pub fn scheme(&self) -> Scheme {
        if self.compatible { Scheme::Compatible } else { Scheme::Git }
    }

    pub fn open(&self) -> Result<Arc<Store>> {
        self.open_as(self.scheme())
    }

    pub fn open_as(&self, scheme: Scheme) -> Result<Arc<Store>> {
        Store::open_as(&self.build_root()?, scheme).map(Arc::new)
    }

    /// Opens the store so that it also finds the objects of the repositories that have been set up.
    pub fn open_with_roots(&self) -> Result<Arc<Store>> {
        let store = self.open()?;
        for repository in belljar_repos::cached_objects(store.build_root())? {
            store.add_repository(repository);
        }
        Ok(store)
    }
}

/// Reads `[ID:SIZE:TYPE]`, of which all but the id may be left out.
pub fn parse_object_id(store: &Store, text: &str, needs_tree: bool) -> Result<(Hash, Kind)> {
    let mut parts = text.trim_start_matches('[').trim_end_matches(']').split(':');
    let hash = store.scheme().parse(parts.next().unwrap_or_default())?;
    let letter = parts.nth(1).and_then(|kind| kind.chars().next());
    let kind = match (letter.and_then(Kind::from_letter), store.scheme()) {
        (Some(kind), _) => kind,
        // Without a type a file is meant, but no file has the git id of a tree.
        (None, Scheme::Git) if store.find(hash, Kind::Tree)?.is_some() => Kind::Tree,
        (None, Scheme::Compatible) if needs_tree => Kind::Tree,
        (None, _) => Kind::File,
    };
    Ok((hash, kind))
}
