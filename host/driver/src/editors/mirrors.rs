//! Keeps lasting copies of what actions see, in which a source is a link to the user's file.
//!
//! Invariant: a mirror is named after its content, and gets that name when it is complete. So an
//! editor that is at work never sees one change.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use belljar_base::key::KeyEncoder;
use belljar_base::path;
use belljar_build::install::Installer;
use belljar_store::{Object, Store};
use cap_std::ambient_authority;
use cap_std::fs::Dir;

/// Mirrors live here, in the build root. The number is the version of the layout.
const HOME: &str = "belljar-editors/1";

pub enum MirrorEntry {
    Directory,
    Link(PathBuf),
    Stored(Object),
}

/// These are the mirrors of one request.
pub struct InputMirrors<'a> {
    store: &'a Store,
    path: PathBuf,
    in_use: BTreeSet<OsString>,
    _lock: File,
}

impl<'a> InputMirrors<'a> {
    /// Locks the mirrors of the request with this `title`, in the project that has these `roots`.
    pub fn open(store: &'a Store, roots: &BTreeSet<PathBuf>, title: &str) -> Result<Self> {
        let home = store.build_root().join(HOME);
        let open = || {
            let path =
                belljar_base::host_directory::create(&home)?.join(request_name(roots, title));
            fs::create_dir_all(&path)?;
            let lock = File::open(&path)?;
            lock.lock()?;
            anyhow::Ok(Self { store, path, in_use: [].into(), _lock: lock })
        };
        open().with_context(|| format!("cannot write to {}", home.display()))
    }

    /// Returns a directory with these entries. The path `""` is that directory itself.
    pub fn provide(&mut self, entries: &BTreeMap<String, MirrorEntry>) -> Result<PathBuf> {
        let name = mirror_name(entries);
        let path = self.path.join(&name);
        if self.in_use.insert(name.into()) && !path.exists() {
            let unfinished = tempfile::tempdir_in(&self.path)?;
            let made = self.fill(unfinished.path(), entries);
            made.and_then(|()| Ok(fs::rename(unfinished.keep(), &path)?))
                .with_context(|| format!("cannot make {}", path.display()))?;
        }
        Ok(path)
    }

    /// Returns one copy of a file or tree, for all mirrors to link to.
    pub fn copy(&mut self, name: &str, object: Object) -> Result<PathBuf> {
        Ok(self.provide(&[(name.to_owned(), MirrorEntry::Stored(object))].into())?.join(name))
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

    fn fill(&self, top: &Path, entries: &BTreeMap<String, MirrorEntry>) -> Result<()> {
        let mut installer = Installer::new(self.store, top)?;
        let top = Dir::open_ambient_dir(top, ambient_authority())?;
        for (path, entry) in entries {
            match entry {
                MirrorEntry::Directory => top.create_dir_all(path::or_dot(path))?,
                MirrorEntry::Link(target) => {
                    top.create_dir_all(path::or_dot(path::split(path).0))?;
                    top.symlink_contents(target, path)?
                }
                MirrorEntry::Stored(it) => installer.install(Path::new(path), it.hash, it.kind)?,
            }
        }
        Ok(())
    }
}

fn request_name(roots: &BTreeSet<PathBuf>, title: &str) -> String {
    let roots = roots.iter().map(|root| root.as_os_str().as_encoded_bytes());
    short_name(KeyEncoder::new("mirror request 1").list(roots).field(title))
}

fn mirror_name(entries: &BTreeMap<String, MirrorEntry>) -> String {
    let mut key = KeyEncoder::new("mirror 1");
    for (path, entry) in entries {
        key = key.field(path);
        key = match entry {
            MirrorEntry::Directory => key.field("directory"),
            MirrorEntry::Link(target) => {
                key.field("link").field(target.as_os_str().as_encoded_bytes())
            }
            MirrorEntry::Stored(object) => key.field("stored").field(object.to_string()),
        };
    }
    short_name(key)
}

fn short_name(key: KeyEncoder) -> String {
    hex::encode(&key.finish()[..10])
}

#[cfg(test)]
mod tests {
    use belljar_store::Kind;

    use super::*;

    #[test]
    fn the_names_are_pinned() {
        assert_eq!(request_name(&["/project".into()].into(), "//..."), "0812c99b4da181cac4a9");
        let entries = [
            ("a".into(), MirrorEntry::Directory),
            ("b".into(), MirrorEntry::Link("/b".into())),
            ("c".into(), MirrorEntry::Stored(Object::of(Kind::Tree, b""))),
        ];
        assert_eq!(mirror_name(&entries.into()), "4ae7171011b614d07396");
    }
}
