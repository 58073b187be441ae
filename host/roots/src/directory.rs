//! Reads a root on the file system.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use belljar_base::fs::is_escape;
use belljar_base::path;
use belljar_base::stamp::{self, StampTrust};
use cap_fs_ext::{DirExt, FollowSymlinks, OpenOptionsFollowExt, OpenOptionsSyncExt};
use cap_std::ambient_authority;
use cap_std::fs::{Dir, DirEntry, Metadata, OpenOptions};
use rustix::fs::AtFlags;

use crate::entry::{RootEntry, RootEntryKind, RootError};
use crate::watchlist::Watchlist;

pub struct DirectoryRoot {
    path: PathBuf,
    /// This is the path as it is shortest to type in the working directory.
    shown: PathBuf,
    handle: OnceLock<io::Result<Dir>>,
    watchlist: Option<Arc<Watchlist>>,
}

impl DirectoryRoot {
    /// Creates the root at `path`. If that is relative, it starts at the `working_directory`.
    pub fn new(path: &Path, working_directory: &Path, watchlist: Option<Arc<Watchlist>>) -> Self {
        let path = working_directory.join(path);
        let path = path.canonicalize().unwrap_or(path);
        let shown = path.strip_prefix(working_directory).unwrap_or(&path).to_owned();
        Self { path, shown, handle: OnceLock::new(), watchlist }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn name_of(&self, path: &str) -> String {
        path::or_dot(&self.shown.join(path).to_string_lossy()).to_owned()
    }

    /// Puts an entry on the watchlist, if there is one.
    pub fn watch(&self, path: &str) {
        if let Some(watchlist) = &self.watchlist {
            watchlist.add(self.path.join(path));
        }
    }

    /// Returns the stamp of an entry. This `stat` may follow links out of the root, which makes it
    /// quick. That is safe: a stamp only matches that of a file that was once opened inside the root.
    pub fn stamp(&self, path: &str) -> Option<Vec<u8>> {
        let root = self.handle().as_ref().ok()?;
        Some(stamp::of_stat(&rustix::fs::statat(root, path, AtFlags::SYMLINK_NOFOLLOW).ok()?))
    }

    /// Returns the stamp of a file or directory, if any later change is bound to change it.
    pub(super) fn trusted_stamp(&self, path: &str) -> Option<Vec<u8>> {
        let (root, path) = (self.handle().as_ref().ok()?, path::or_dot(path));
        // Opening a device may have effects.
        root.symlink_metadata(path).ok().filter(|it| it.is_file() || it.is_dir())?;
        let file = root.open_with(path, &for_reading()).ok()?.into_std();
        let status = Metadata::from_file(&file).ok()?;
        (stamp::trust(&file, &status) == StampTrust::Full).then(|| stamp::stamp(&status))
    }

    fn handle(&self) -> &io::Result<Dir> {
        self.handle.get_or_init(|| Dir::open_ambient_dir(&self.path, ambient_authority()))
    }

    pub(super) fn list(&self, directory: &str) -> Result<Vec<RootEntry>, RootError> {
        self.at(directory, |root| {
            let entries = root.open_dir_nofollow(path::or_dot(directory))?.entries()?;
            let mut entries = entries.map(|it| describe(&it?)).collect::<io::Result<Vec<_>>>()?;
            entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
            Ok(entries)
        })
    }

    /// Returns the status of an entry, without following it if it is a link.
    pub fn metadata(&self, path: &str) -> Result<Metadata, RootError> {
        self.at(path, |root| root.symlink_metadata(path))
    }

    /// Opens a regular file. A pipe in its place is an error, and not a wait without end.
    pub fn open(&self, path: &str) -> Result<File, RootError> {
        self.at(path, |root| {
            let file = root.open_with(path, &for_reading())?;
            if file.metadata()?.is_file() {
                Ok(file.into_std())
            } else {
                Err(io::Error::other("it is not a file"))
            }
        })
    }

    pub(super) fn read(&self, path: &str, limit: u64) -> Result<Vec<u8>, RootError> {
        belljar_report::read_limited(self.open(path)?, limit)
            .map_err(|error| self.explain(path, &error))
    }

    pub fn link_target(&self, path: &str) -> Result<Vec<u8>, RootError> {
        self.at(path, |root| Ok(root.read_link_contents(path)?.into_os_string().into_vec()))
    }

    fn at<T>(&self, path: &str, work: impl FnOnce(&Dir) -> io::Result<T>) -> Result<T, RootError> {
        self.watch(path);
        match self.handle() {
            Ok(root) => work(root).map_err(|error| self.explain(path, &error)),
            Err(error) => Err(RootError::Unusable(format!(
                "cannot open the root {}: {error}",
                self.path.display()
            ))),
        }
    }

    fn explain(&self, path: &str, error: &io::Error) -> RootError {
        let name = self.name_of(path);
        let is_link = || self.path.join(path).is_symlink();
        match error.kind() {
            _ if is_link() => {
                RootError::Unusable(format!("{name} is a symbolic link, which is not followed"))
            }
            ErrorKind::NotFound | ErrorKind::NotADirectory => {
                RootError::Missing(format!("{name} does not exist"))
            }
            _ if is_escape(error) => RootError::Unusable(format!(
                "{name} lies behind a symbolic link that leads out of its root"
            )),
            _ => RootError::Unusable(format!("cannot read {name}: {error}")),
        }
    }
}

fn for_reading() -> OpenOptions {
    OpenOptions::new().read(true).follow(FollowSymlinks::No).nonblock(true).clone()
}

fn describe(entry: &DirEntry) -> io::Result<RootEntry> {
    let mut file_type = entry.file_type()?;
    // Some file systems do not give the type with the name.
    if file_type == cap_std::fs::FileType::unknown() {
        file_type = entry.metadata()?.file_type();
    }
    let (name, kind) = match entry.file_name().into_string() {
        Err(raw) => (raw.to_string_lossy().into_owned(), RootEntryKind::Unnameable),
        Ok(name) if file_type.is_file() => (name, RootEntryKind::File),
        Ok(name) if file_type.is_dir() => (name, RootEntryKind::Directory),
        Ok(name) if file_type.is_symlink() => (name, RootEntryKind::Symlink),
        Ok(name) => (name, RootEntryKind::Special),
    };
    Ok(RootEntry { name, kind, content: None })
}
