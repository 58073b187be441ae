//! Notes: large values that a later one under the same name replaces, and that only save time.
//!
//! They live in the youngest generation and are never taken over from an older one. So a build
//! that finds a note knows that whatever the note's writer used has been kept since.

use std::path::PathBuf;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use crate::Store;

const DIRECTORY: &str = "notes";
const CHECKSUM_BYTES: usize = 32;

pub struct Snapshot {
    pub content: Vec<u8>,
    pub checksum: [u8; CHECKSUM_BYTES],
}

impl Store {
    /// Reads the snapshot called `name`. A damaged one counts as missing. So does any once all
    /// reads are verified, because a snapshot vouches for objects.
    pub fn snapshot(&self, name: &[u8]) -> Option<Snapshot> {
        let path = Some(self.snapshot_path(name)).filter(|_| !self.health.verifies_all_reads())?;
        let mut content = self.young.dir.read(path).ok()?;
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
        written.map(|()| checksum).with_context(|| self.write_error_context())
    }

    /// Removes all snapshots, because an object is lost that any of them may depend on.
    pub(crate) fn remove_snapshots(&self) {
        _ = self.young.dir.remove_dir_all(DIRECTORY);
    }

    fn snapshot_path(&self, name: &[u8]) -> PathBuf {
        let name = Sha256::new_with_prefix([self.scheme() as u8]).chain_update(name).finalize();
        format!("{DIRECTORY}/{}", hex::encode(name)).into()
    }
}
