//! Lasting copies of what actions see, in which a source is a link to the user's file.
//!
//! Invariant: a mirror is named after its content, and gets that name when it is complete. So an
//! editor that is at work never sees one change.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fmt::Debug;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use belljar_store::{Object, Store};
use cap_std::ambient_authority;
use cap_std::fs::Dir;
use sha2::{Digest, Sha256};

use belljar_base::path;
use belljar_build::install::Installer;

/// In the build root. The number is the version of the layout.
const HOME: &str = "belljar-editors/1";

#[derive(Debug)]
pub enum Entry {
    Directory,
    Link(PathBuf),
    Stored(Object),
}

/// The mirrors of one request.
pub struct Mirrors<'a> {
    store: &'a Store,
    path: PathBuf,
    in_use: BTreeSet<OsString>,
    _lock: File,
}

impl<'a> Mirrors<'a> {
    pub fn open(store: &'a Store, request: impl Debug) -> Result<Self> {
        let path = store.build_root().join(HOME).join(name_of(request));
        let open = || {
            fs::create_dir_all(&path)?;
            let lock = File::open(&path)?;
            lock.lock()?;
            anyhow::Ok(Self { store, path: path.canonicalize()?, in_use: [].into(), _lock: lock })
        };
        open().with_context(|| format!("cannot write to {}", path.display()))
    }

    /// A directory with these entries. The path `""` is that directory itself.
    pub fn provide(&mut self, entries: &BTreeMap<String, Entry>) -> Result<PathBuf> {
        let name = name_of(entries);
        let path = self.path.join(&name);
        if self.in_use.insert(name.into()) && !path.exists() {
            let unfinished = tempfile::tempdir_in(&self.path)?;
            let made = self.fill(unfinished.path(), entries);
            made.and_then(|()| Ok(fs::rename(unfinished.keep(), &path)?))
                .with_context(|| format!("cannot make {}", path.display()))?;
        }
        Ok(path)
    }

    /// One copy of a file or tree, for all mirrors to link to.
    pub fn copy(&mut self, name: &str, object: Object) -> Result<PathBuf> {
        Ok(self.provide(&[(name.to_owned(), Entry::Stored(object))].into())?.join(name))
    }

    /// Removes what only an earlier run needed.
    pub fn sweep(self) -> Result<()> {
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            if !self.in_use.contains(&entry.file_name()) {
                fs::remove_dir_all(entry.path())
                    .with_context(|| format!("cannot remove {}", entry.path().display()))?;
            }
        }
        Ok(())
    }

    fn fill(&self, top: &Path, entries: &BTreeMap<String, Entry>) -> Result<()> {
        let mut installer = Installer::new(self.store, top)?;
        let top = Dir::open_ambient_dir(top, ambient_authority())?;
        for (path, entry) in entries {
            match entry {
                Entry::Directory => top.create_dir_all(path::or_dot(path))?,
                Entry::Link(target) => {
                    top.create_dir_all(path::or_dot(path::split(path).0))?;
                    top.symlink_contents(target, path)?
                }
                Entry::Stored(it) => installer.install(Path::new(path), it.hash, it.kind)?,
            }
        }
        Ok(())
    }
}

fn name_of(content: impl Debug) -> String {
    hex::encode(&Sha256::digest(format!("{content:?}"))[..10])
}
