//! Provides a root file system, which takes the place of the host's.
//!
//! Invariant: what is unpacked under a hash came from content with that hash. The files have only
//! what a git tree would keep of them, so they are the same whoever unpacks them, and whenever.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use belljar_archive::rootfs::{self, DirectoryEntry, DirectoryListing};
use belljar_base::key::KeyEncoder;
use belljar_base::text::count;
use belljar_report::Log;
use belljar_store::{Store, UnpackedDirectory};

use crate::host_files::{HostFiles, Sha256, hash_open_file};

const CHANGED: &str = "it changed during the build";

pub struct Rootfs {
    /// This is the path that was given, which may be followed by a colon and the name of an image.
    given: PathBuf,
    form: RootfsForm,
    pub hash: Sha256,
}

enum RootfsForm {
    /// This is the hash of the archive itself.
    Archive(Sha256),
    Layout,
    Directory(DirectoryListing),
}

impl Rootfs {
    /// Returns the file or directory that `given` names, and the name of an image in it.
    pub fn split(given: &Path) -> (&Path, Option<&str>) {
        let bytes = given.as_os_str().as_bytes();
        let colons = (0..bytes.len()).filter(|at| bytes[*at] == b':' && !given.exists());
        let mut ways = colons.map(|at| {
            (Path::new(OsStr::from_bytes(&bytes[..at])), str::from_utf8(&bytes[at + 1..]).ok())
        });
        ways.find(|(path, name)| name.is_some() && path.exists()).unwrap_or((given, None))
    }

    pub fn pin(given: &Path, host_files: &HostFiles) -> Result<Self> {
        let (path, image) = Self::split(given);
        let identify = || {
            if !path.is_dir() {
                let archive = host_files.hash_file(path)?;
                let key = |name| KeyEncoder::new("image 1").field(archive.0).field(name).finish();
                return Ok((RootfsForm::Archive(archive), image.map(key).map_or(archive, Sha256)));
            }
            if rootfs::is_layout(path) {
                return Ok((RootfsForm::Layout, Sha256(rootfs::manifest_digest(path, image)?)));
            }
            ensure!(image.is_none(), "it holds no images, so it takes no name of one");
            let top = path.canonicalize()?;
            ensure!(!host_files.store().path().starts_with(&top), "the store lies inside it");
            let listing = DirectoryListing::of(&top)?;
            let hash = hash_listing(&top, &listing, |files| host_files.hash_files(files))?;
            Ok((RootfsForm::Directory(listing), hash))
        };
        let (form, hash) = identify().with_context(|| cannot_use(given))?;
        Ok(Self { given: given.into(), form, hash })
    }

    /// Unpacks it, unless the store has it unpacked already.
    pub fn unpack(&self, store: &Store, log: &dyn Log) -> Result<UnpackedDirectory> {
        store
            .unpacked(&format!("rootfs-{}", self.hash), |directory| self.fill(directory, log))
            .with_context(|| cannot_use(&self.given))
    }

    fn fill(&self, directory: &Path, log: &dyn Log) -> Result<()> {
        log.info(&format!("Unpacking the root file system {}", self.given.display()));
        let (path, image) = Self::split(&self.given);
        match &self.form {
            RootfsForm::Archive(hash) => {
                let mut archive = File::open(path)?;
                rootfs::unpack_archive(archive.try_clone()?, image, directory)?;
                ensure!(hash_open_file(&mut archive)? == *hash, CHANGED);
            }
            RootfsForm::Layout => rootfs::unpack_layout(path, self.hash.0, directory)?,
            RootfsForm::Directory(listing) => {
                if let Some(first) = listing.unreadable.first() {
                    let all = count(listing.unreadable.len(), "path");
                    log.warn(&format!(
                        "Leaving out {all} that you may not read, such as {first:?}."
                    ));
                }
                rootfs::unpack_directory(listing, directory)?;
                let hash = |path: &PathBuf| Ok(hash_open_file(&mut File::open(path)?)?);
                let copy =
                    hash_listing(directory, listing, |files| files.iter().map(hash).collect());
                ensure!(copy? == self.hash, CHANGED);
            }
        }
        Ok(())
    }
}

/// Hashes a listing, with the content that its files have below `top`.
fn hash_listing(
    top: &Path,
    listing: &DirectoryListing,
    hash_files: impl FnOnce(&[PathBuf]) -> Result<Vec<Sha256>>,
) -> Result<Sha256> {
    let (mut key, mut files) = (KeyEncoder::new("root file system 1"), Vec::new());
    for (path, entry) in &listing.entries {
        let (kind, target) = match entry {
            DirectoryEntry::Directory => ("directory", None),
            DirectoryEntry::Link(target) => ("link", Some(target.as_os_str().as_bytes())),
            DirectoryEntry::File { executable } => {
                files.push(top.join(path));
                (if *executable { "executable" } else { "file" }, None)
            }
        };
        key = key.list([path.as_os_str().as_bytes(), kind.as_bytes()].into_iter().chain(target));
    }
    Ok(Sha256(key.list(hash_files(&files)?.iter().map(|hash| hash.0)).finish()))
}

fn cannot_use(given: &Path) -> String {
    format!("cannot use {} as the root file system", given.display())
}
