//! Copies objects out of the store: to a directory, a stream or an archive.
//!
//! Invariants: nothing is written outside the output directory; every byte is checked
//! against its id before it gets its name; and a file is replaced, never written through,
//! so neither its hard links nor a link's target change.
//!
//! A link is installed as it is, wherever it leads. Like a file it is dated 1970, by which a later
//! installation tells it from a link of the user's, and replaces it instead of following it.

mod stream;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::Permissions;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use belljar_store::{Hash, Kind, Store};
use cap_std::ambient_authority;
use cap_std::fs::{Dir, Metadata, MetadataExt};
use cap_tempfile::TempFile;
use rustix::fs::{AtFlags, Timespec, Timestamps};

pub use stream::{list, write_archive, write_bytes};

pub struct Installer<'a> {
    store: &'a Store,
    path: PathBuf,
    output: Dir,
    /// This has the path under which each directory was first met, by device and inode.
    directories: HashMap<(u64, u64), PathBuf>,
}

impl<'a> Installer<'a> {
    pub fn new(store: &'a Store, path: &Path) -> Result<Self> {
        let output = std::fs::create_dir_all(path)
            .and_then(|()| Dir::open_ambient_dir(path, ambient_authority()))
            .with_context(|| format!("cannot install into {}", path.display()))?;
        Ok(Self { store, path: path.to_owned(), output, directories: HashMap::new() })
    }

    /// Puts an object at `path` below the output directory. A tree is merged into what is there.
    pub fn install(&mut self, path: &Path, hash: Hash, kind: Kind) -> Result<()> {
        let parents: Vec<_> = path.ancestors().skip(1).collect();
        for parent in parents.into_iter().rev() {
            self.make_directory(parent).with_context(|| self.cannot_install(parent))?;
        }
        self.put(path, hash, kind)
    }

    fn put(&mut self, path: &Path, hash: Hash, kind: Kind) -> Result<()> {
        let placed = match kind {
            Kind::Tree => self.make_directory(path),
            Kind::Symlink => self.replace_with_link(path, hash),
            Kind::File | Kind::Executable => self.replace_with_file(path, hash, kind),
        };
        placed.with_context(|| self.cannot_install(path))?;
        if kind != Kind::Tree {
            return Ok(());
        }
        let tree = self.store.read_tree(hash)?;
        if let Some(name) = tree.submodules.first() {
            bail!("{}: it is a git submodule", self.cannot_install(&path.join(name)));
        }
        tree.entries.iter().try_for_each(|it| self.put(&path.join(&it.name), it.hash, it.kind))
    }

    /// Makes a directory. The user's link to a directory within the output directory serves as that
    /// directory, as `man` does in `/usr/local`. But no directory serves twice: files would
    /// overwrite each other.
    fn make_directory(&mut self, path: &Path) -> Result<()> {
        let path = Path::new(".").join(path);
        if self.output.symlink_metadata(&path).is_ok_and(|status| is_installed_link(&status)) {
            self.output.remove_file(&path)?;
        }
        let status = match self.output.metadata(&path) {
            Ok(status) if status.is_dir() => status,
            Err(error) if belljar_base::fs::is_escape(&error) => {
                bail!("it is a symbolic link that leads out of the output directory");
            }
            _ => {
                _ = self.output.remove_file(&path);
                self.output.create_dir_all(&path)?;
                self.output.metadata(&path)?
            }
        };
        let first = self.directories.entry((status.dev(), status.ino())).or_insert(path.clone());
        ensure!(*first == path, "a symbolic link makes it the same directory as {first:?}");
        Ok(())
    }

    fn replace_with_link(&self, path: &Path, hash: Hash) -> Result<()> {
        let target = self.store.read(hash, Kind::Symlink)?;
        let (directory, name) = self.open_parent(path)?;
        match directory.remove_file(name) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            _ => directory.symlink_contents(OsStr::from_bytes(&target), name)?,
        }
        let epoch = Timespec::default();
        let times = Timestamps { last_access: epoch, last_modification: epoch };
        Ok(rustix::fs::utimensat(&directory, name, &times, AtFlags::SYMLINK_NOFOLLOW)?)
    }

    /// Replaces a file. The new one has no name until it is complete, so an interruption leaves
    /// nothing behind.
    fn replace_with_file(&self, path: &Path, hash: Hash, kind: Kind) -> Result<()> {
        let (directory, name) = self.open_parent(path)?;
        let unfinished = TempFile::new(&directory)?;
        let file = unfinished.as_file().try_clone()?.into_std();
        self.store.copy_to_file(hash, kind, &file)?;
        let mode = if kind == Kind::Executable { 0o755 } else { 0o644 };
        file.set_permissions(Permissions::from_mode(mode))?;
        file.set_modified(SystemTime::UNIX_EPOCH)?;
        Ok(unfinished.replace(name)?)
    }

    fn open_parent<'p>(&self, path: &'p Path) -> Result<(Dir, &'p OsStr)> {
        let name = path.file_name().context("it has no name")?;
        Ok((self.output.open_dir(Path::new(".").join(path).with_file_name(""))?, name))
    }

    fn cannot_install(&self, path: &Path) -> String {
        format!("cannot install {}", self.path.join(path).display())
    }
}

/// Says whether `path` is a link that an earlier installation has made.
pub fn has_installed_link(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|it| is_installed_link(&Metadata::from_just_metadata(it)))
}

fn is_installed_link(status: &Metadata) -> bool {
    status.is_symlink() && status.mtime() == 0
}
