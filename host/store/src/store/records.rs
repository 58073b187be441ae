//! What the store caches beside its objects: records and snapshots.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use rustix::fs::fstatvfs;
use sha2::{Digest, Sha256};

use super::Store;
use crate::index::{self, RecordIndex};
use crate::{Object, Record, ScannedRecord, Scheme, Table};

const SNAPSHOT_DIRECTORY: &str = "notes";
const CHECKSUM_BYTES: usize = 32;

/// A large value that only saves time, and that the next one of its name replaces.
///
/// Snapshots are never promoted from an older generation. So a build that finds one knows that
/// whatever its writer used has been kept since.
pub struct Snapshot {
    pub content: Vec<u8>,
    pub checksum: [u8; CHECKSUM_BYTES],
}

impl Store {
    /// Returns the record under `key` if all its objects are available, and promotes it to the
    /// youngest generation.
    pub fn lookup(&self, table: Table, key: &[u8]) -> Result<Option<Record>> {
        Ok(self.lookup_with_age(table, key)?.map(|(record, _)| record))
    }

    /// Works like [`lookup`](Self::lookup), and also says whether the record was in the youngest
    /// generation already.
    pub fn lookup_with_age(&self, table: Table, key: &[u8]) -> Result<Option<(Record, bool)>> {
        let found = self.with_index(|index| index.lookup(self.number_of(table), key))?;
        let Some((record, is_young)) = found else { return Ok(None) };
        for object in &record.objects {
            if !self.has(*object)? {
                return Ok(None);
            }
        }
        if !is_young {
            self.insert(table, [(key, &record)])?;
        }
        Ok(Some((record, is_young)))
    }

    /// Looks up a record that was made by [`Record::of`], and returns its object.
    pub fn lookup_object(&self, table: Table, key: &[u8]) -> Result<Option<Object>> {
        Ok(self.lookup(table, key)?.and_then(|record| record.objects.first().copied()))
    }

    /// Lists the newest record under each key that has this prefix and at most 64 bytes after it.
    /// The records are not promoted, and their objects are not checked.
    pub fn scan(&self, table: Table, prefix: &[u8]) -> Result<Vec<ScannedRecord>> {
        self.with_index(|index| index.scan(self.number_of(table), prefix))
    }

    /// Writes records, all or none. Their objects must be in the store already.
    pub fn insert<'a>(
        &self,
        table: Table,
        records: impl IntoIterator<Item = (&'a [u8], &'a Record)>,
    ) -> Result<()> {
        self.with_index(|index| index.insert(self.number_of(table), records))
    }

    /// Removes the youngest generation's records that lack an object, and counts them.
    pub(crate) fn remove_dangling_records(&self) -> Result<u64> {
        // An object that cannot be checked now counts as present.
        let is_present = |object: &Object| self.has(*object).unwrap_or(true);
        let mut rows = self.with_index(|index| index.rows_with_objects())?;
        rows.retain(|(_, _, objects)| {
            !index::decode(objects).is_some_and(|objects| objects.iter().all(is_present))
        });
        self.with_index(|index| index.delete(rows))
    }

    /// Each scheme has tables of its own.
    fn number_of(&self, table: Table) -> u8 {
        table as u8 | if self.scheme == Scheme::Compatible { 0x80 } else { 0 }
    }

    /// A damaged index is dropped, and counts as empty: every record can be made again.
    fn with_index<T: Default>(
        &self,
        work: impl FnOnce(&mut RecordIndex) -> rusqlite::Result<T>,
    ) -> Result<T> {
        let mut slot = self.index.lock();
        let run = || {
            let index = match &mut *slot {
                Some(index) => index,
                empty => {
                    empty.insert(RecordIndex::open(&self.young, &self.older, &self.layout.lock()?)?)
                }
            };
            match work(index) {
                Err(error) if index::is_damage(&error) => {
                    *slot = None;
                    self.young.remove_index(&self.layout.lock()?);
                    Ok(T::default())
                }
                outcome => anyhow::Ok(outcome?),
            }
        };
        // SQLite calls a full disk an I/O error, if its shared memory is what cannot grow.
        let is_full = || {
            let disk = fstatvfs(&self.young.dir);
            disk.is_ok_and(|disk| disk.f_bavail == 0 || (disk.f_files > 0 && disk.f_favail == 0))
        };
        let explain = |error: anyhow::Error| {
            if !is_full() {
                return error;
            }
            self.has_met_full_disk.store(true, Ordering::Relaxed);
            io::Error::new(io::ErrorKind::StorageFull, format!("the disk is full: {error}")).into()
        };
        run()
            .map_err(explain)
            .with_context(|| format!("cannot use the index in {}", self.young.path.display()))
    }

    /// Reads the snapshot called `name`. A damaged one counts as missing. So does any once all
    /// reads are verified, because a snapshot vouches for objects.
    pub fn snapshot(&self, name: &[u8]) -> Option<Snapshot> {
        if self.integrity.verifies_all_reads() {
            return None;
        }
        let mut content = self.young.dir.read(self.snapshot_path(name)).ok()?;
        let checksum = *content.last_chunk()?;
        content.truncate(content.len() - CHECKSUM_BYTES);
        (Sha256::digest(&content) == checksum).then_some(Snapshot { content, checksum })
    }

    /// Replaces the snapshot called `name`, and returns the new checksum.
    pub fn insert_snapshot(
        &self,
        name: &[u8],
        mut content: Vec<u8>,
    ) -> Result<[u8; CHECKSUM_BYTES]> {
        let (path, unfinished) = (self.snapshot_path(name), self.scratch_name());
        let checksum: [u8; CHECKSUM_BYTES] = Sha256::digest(&content).into();
        content.extend(checksum);
        let written = self.scratch.dir.write(&unfinished, content).and_then(|()| {
            // Renaming over a file makes ext4 wait for the disk, which the checksum makes needless.
            _ = self.young.dir.remove_file(&path);
            self.place(&path, |young| self.scratch.dir.rename(&unfinished, young, &path))
        });
        written.map(|()| checksum).map_err(|error| self.write_error(error))
    }

    /// Removes all snapshots. Any of them may depend on an object that has been lost.
    pub(crate) fn remove_snapshots(&self) {
        _ = self.young.dir.remove_dir_all(SNAPSHOT_DIRECTORY);
    }

    fn snapshot_path(&self, name: &[u8]) -> PathBuf {
        let name = Sha256::new_with_prefix([self.scheme as u8]).chain_update(name).finalize();
        format!("{SNAPSHOT_DIRECTORY}/{}", hex::encode(name)).into()
    }
}
