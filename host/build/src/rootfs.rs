//! Provides a root file system from an archive, which takes the place of the host's.
//!
//! Invariant: what is unpacked under a hash came from bytes with that hash. The files have only
//! what a git tree would keep of them, so they are the same whoever unpacks them, and whenever.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use belljar_report::Log;
use belljar_store::{Store, UnpackedDirectory};

use crate::host_files::{HostFiles, Sha256, hash_open_file};

pub struct Rootfs {
    archive: PathBuf,
    pub hash: Sha256,
}

impl Rootfs {
    pub fn pin(archive: &Path, host_files: &HostFiles) -> Result<Self> {
        let hash = host_files.hash_file(archive).with_context(|| cannot_use(archive))?;
        Ok(Self { archive: archive.to_owned(), hash })
    }

    /// Unpacks the archive, unless the store has it unpacked already.
    pub fn unpack(&self, store: &Store, log: &dyn Log) -> Result<UnpackedDirectory> {
        let fill = |directory: &Path| {
            log.info(&format!("Unpacking the root file system {}", self.archive.display()));
            let mut archive = File::open(&self.archive)?;
            belljar_archive::rootfs::unpack(archive.try_clone()?, directory)?;
            ensure!(hash_open_file(&mut archive)? == self.hash, "it changed during the build");
            Ok(())
        };
        store
            .unpacked(&format!("rootfs-{}", self.hash), fill)
            .with_context(|| cannot_use(&self.archive))
    }
}

fn cannot_use(archive: &Path) -> String {
    format!("cannot use {} as the root file system", archive.display())
}
