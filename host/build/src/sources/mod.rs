//! Brings source files into the store, reading only those that may have changed.
//!
//! Actions get the stored copy. So whatever happens to a source during a build, each
//! result is cached under the content that it was really made from.

use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use anyhow::{Context, Result};
use belljar_base::stamp::{StampTrust, stamp, trust};
use belljar_roots::{Repositories, RepositoryId, RootError};
use belljar_store::{Kind, Object, Record, Store, Table};
use cap_std::fs::{Metadata, MetadataExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::events::BuildFailure;

/// A stamp is a hash of the status that a file has for as long as it is unchanged.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceStamp([u8; 16]);

impl SourceStamp {
    fn of(status: &[u8]) -> Option<Self> {
        Sha256::digest(status).first_chunk().copied().map(Self)
    }
}

pub struct SourceImporter {
    repositories: Arc<Repositories>,
    store: Arc<Store>,
    /// These are written together at the end: losing them costs only a second reading.
    new_stamps: Mutex<Vec<(Vec<u8>, Record)>>,
}

impl SourceImporter {
    pub fn new(repositories: Arc<Repositories>, store: Arc<Store>) -> Self {
        Self { repositories, store, new_stamps: Mutex::default() }
    }

    pub fn import(&self, repository: RepositoryId, path: &str) -> Result<Object, BuildFailure> {
        let root = &self.repositories[repository].workspace;
        let Some(directory) = root.directory() else {
            // Only a graph file names a path in a tree.
            let content = root
                .entry(path)?
                .1
                .ok_or_else(|| BuildFailure::Input(format!("{path} has no content")))?;
            return Ok(self.store.convert(content.0, content.1, self.store.scheme())?);
        };
        let status = directory.metadata(path)?;
        if status.is_symlink() {
            return Ok(self.store.put(Kind::Symlink, &directory.link_target(path)?)?);
        }
        let key = directory.path().join(path).into_os_string().into_vec();
        let known =
            self.store.lookup(Table::Sources, &key)?.filter(|record| record.data == stamp(&status));
        if let Some(object) = known.and_then(|record| record.objects.first().copied()) {
            return Ok(object);
        }
        let read = self.read(key, &mut directory.open(path)?);
        Ok(read.with_context(|| format!("cannot store {}", root.name_of(path)))?)
    }

    /// Returns the stamp that vouches for a source having this content, among those that are saved.
    pub fn stamp_for(
        &self,
        repository: RepositoryId,
        path: &str,
        object: Object,
    ) -> Option<SourceStamp> {
        let directory = self.repositories[repository].workspace.directory()?;
        let key = directory.path().join(path).into_os_string().into_vec();
        let record = self.store.lookup(Table::Sources, &key).ok()??;
        SourceStamp::of(&record.data).filter(|_| record.objects == [object])
    }

    pub fn stamp_now(&self, repository: RepositoryId, path: &str) -> Option<SourceStamp> {
        SourceStamp::of(&self.repositories[repository].workspace.directory()?.stamp(path)?)
    }

    fn read(&self, key: Vec<u8>, file: &mut std::fs::File) -> Result<Object> {
        let before = Metadata::from_file(file)?;
        let is_telling = trust(file, &before) == StampTrust::Full;
        let object = self.store.put_file(file, before.mode() & 0o111 != 0)?;
        if is_telling && stamp(&before) == stamp(&Metadata::from_file(file)?) {
            let record = Record { objects: vec![object], data: stamp(&before) };
            self.new_stamps.lock().push((key, record));
        }
        Ok(object)
    }

    pub fn save_stamps(&self) -> Result<()> {
        let stamps = std::mem::take(&mut *self.new_stamps.lock());
        if stamps.is_empty() {
            return Ok(());
        }
        self.store.insert(Table::Sources, stamps.iter().map(|(key, record)| (&key[..], record)))
    }
}

impl From<RootError> for BuildFailure {
    fn from(error: RootError) -> Self {
        Self::Input(error.into_cause())
    }
}
