//! Where things are on disk, and how processes keep out of each other's way.
//!
//! ```text
//! BUILD_ROOT/belljar-store/
//!     format                  the format version; also the lock for changes to this layout
//!     gc.lock                 held while the store is collected or checked
//!     generations/N/          the highest N is the youngest, and the only one written to
//!         f/ x/ t/ 01/23ab..  files and links, executables, trees: read-only, dated 1970
//!         index.sqlite        records
//!         notes/              snapshots
//!         expired, dropped    marks that `gc` leaves for later
//!     reserve/                empty directories, which `gc` gives up on a full disk
//!     staged/STYLE-TREE/      copies of large input trees, until `gc`
//!     scratch/NAME/           one process's unfinished work
//! ```
//!
//! A process holds a shared lock on the generation that it writes to and on its scratch
//! directory, so whatever can be locked exclusively has no user. Older generations are
//! only a source of copies, and may vanish at any time, whole or in part.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Result, ensure};
use belljar_base::host_directory;
use cap_std::ambient_authority;
use cap_std::fs::Dir;
use rustix::fs::{AtFlags, FileType, Mode, OFlags, openat, statat};
use rustix::io::Errno;

use crate::{Hash, Kind, Object};

const FORMAT: &str = "1";

pub struct StoreLayout {
    pub path: PathBuf,
}

/// This lock is held while generations or scratch directories are listed, made or retired.
pub struct LayoutLock {
    _file: File,
}

impl StoreLayout {
    pub fn create(build_root: &Path) -> Result<Self> {
        Ok(Self { path: host_directory::create(&build_root.join("belljar-store"))? })
    }

    /// Takes the lock, and checks the format version or writes it into a new store.
    pub fn lock(&self) -> Result<LayoutLock> {
        self.lock_or_notify(|| {})
    }

    /// Like [`lock`](Self::lock), but calls `waiting` before it waits for another process.
    pub fn lock_or_notify(&self, waiting: impl FnOnce()) -> Result<LayoutLock> {
        let path = self.path.join("format");
        let mut file = OpenOptions::new().read(true).append(true).create(true).open(path)?;
        lock_or_notify(&file, waiting)?;
        let mut format = String::new();
        if (&file).take(64).read_to_string(&mut format)? == 0 {
            file.write_all(format!("{FORMAT}\n").as_bytes())?;
        } else {
            let format = format.trim();
            ensure!(
                format == FORMAT,
                "it has format {format:?}, and this belljar knows only format {FORMAT}"
            );
        }
        Ok(LayoutLock { _file: file })
    }

    /// Waits until no other process collects or checks the store, and keeps them off.
    pub fn lock_for_maintenance(&self, waiting: &dyn Fn(&Path)) -> io::Result<File> {
        let path = self.path.join("gc.lock");
        let turn = File::create(&path)?;
        lock_or_notify(&turn, || waiting(&path))?;
        Ok(turn)
    }

    /// Lists the numbers of the generations, the youngest first.
    pub fn generations(&self, _: &LayoutLock) -> io::Result<Vec<u64>> {
        fs::create_dir_all(self.path.join("generations"))?;
        self.list_generations()
    }

    pub fn is_youngest(&self, generation: &Generation) -> bool {
        let youngest = self.list_generations().ok().and_then(|numbers| numbers.first().copied());
        youngest.is_some_and(|number| self.generation_path(number) == generation.path)
    }

    fn list_generations(&self) -> io::Result<Vec<u64>> {
        let mut numbers = Vec::new();
        for entry in fs::read_dir(self.path.join("generations"))? {
            numbers.extend(entry?.file_name().to_str().and_then(|name| name.parse::<u64>().ok()));
        }
        numbers.sort_unstable_by(|a, b| b.cmp(a));
        Ok(numbers)
    }

    pub fn generation_path(&self, number: u64) -> PathBuf {
        self.path.join(format!("generations/{number}"))
    }

    pub fn staged_path(&self) -> PathBuf {
        self.path.join("staged")
    }

    pub fn has_mark(&self, number: u64, mark: GenerationMark) -> bool {
        self.generation_path(number).join(mark.file_name()).exists()
    }

    pub fn set_mark(&self, number: u64, mark: GenerationMark) -> io::Result<()> {
        File::create(self.generation_path(number).join(mark.file_name())).map(drop)
    }

    pub fn open_generation(&self, number: u64, _: &LayoutLock) -> io::Result<Generation> {
        let path = self.generation_path(number);
        fs::create_dir_all(&path)?;
        Ok(Generation { dir: Dir::open_ambient_dir(&path, ambient_authority())?, path })
    }

    pub fn new_scratch(&self, lock: &LayoutLock) -> io::Result<ScratchDirectory> {
        let (path, _in_use) = self.scratch_in_use(lock)?;
        Ok(ScratchDirectory {
            _in_use,
            dir: Dir::open_ambient_dir(&path, ambient_authority())?,
            path,
        })
    }

    /// Makes a scratch directory, and returns it with the file that marks it as in use.
    pub fn scratch_in_use(&self, _: &LayoutLock) -> io::Result<(PathBuf, File)> {
        let parent = self.path.join("scratch");
        fs::create_dir_all(&parent)?;
        let path = tempfile::Builder::new().prefix("").rand_bytes(10).tempdir_in(parent)?.keep();
        mark_in_use(&path).map(|in_use| (path, in_use))
    }

    /// Removes the scratch directories of processes that were killed.
    pub fn sweep_scratch(&self) -> Result<()> {
        let abandoned = self.abandoned_scratch(&self.lock()?)?;
        Ok(abandoned.iter().try_for_each(|(_claim, path)| belljar_base::fs::remove_tree(path))?)
    }

    /// Lists the idle scratch directories, each with a lock that keeps other sweepers off.
    pub fn abandoned_scratch(&self, _: &LayoutLock) -> io::Result<Vec<(File, PathBuf)>> {
        let entries = fs::read_dir(self.path.join("scratch"))?.flatten();
        Ok(entries.filter_map(|entry| Some((claim(&entry.path())?, entry.path()))).collect())
    }
}

/// What a garbage collection found out about a generation that is not the youngest.
#[derive(Clone, Copy)]
pub enum GenerationMark {
    /// The generation was not written to since the last collection, so the next one removes it.
    Expired,
    /// The generation was due for removal, but in use. No process that starts now reads from it.
    Dropped,
}

impl GenerationMark {
    fn file_name(self) -> &'static str {
        match self {
            Self::Expired => "expired",
            Self::Dropped => "dropped",
        }
    }
}

fn lock_or_notify(file: &File, waiting: impl FnOnce()) -> io::Result<()> {
    if file.try_lock().is_err() {
        waiting();
        file.lock()?;
    }
    Ok(())
}

pub fn mark_in_use(directory: &Path) -> io::Result<File> {
    let handle = File::open(directory)?;
    handle.lock_shared()?;
    Ok(handle)
}

/// Locks a directory exclusively, if nobody uses it.
pub fn claim(directory: &Path) -> Option<File> {
    File::open(directory).ok().filter(|handle| handle.try_lock().is_ok())
}

pub struct Generation {
    pub path: PathBuf,
    pub dir: Dir,
}

impl Generation {
    /// Returns the object if its file looks as it did when it was stored. Its content is not read.
    pub fn stat(&self, hash: Hash, kind: Kind) -> Option<Object> {
        // This is one system call, where cap-std takes three. The path is ours, so it is safe.
        let status = statat(&self.dir, object_path(hash, kind), AtFlags::SYMLINK_NOFOLLOW).ok()?;
        // A power cut can leave a file that has its name but lost its content, and whoever
        // writes to a file gives it a new date. Neither counts until it has been hashed again.
        let is_sealed = status.st_mtime == 0
            && status.st_mode == FileType::RegularFile.as_raw_mode() | mode_of(kind);
        let size = u64::try_from(status.st_size).ok().filter(|_| is_sealed)?;
        (size > 0 || hash.is_id_of(kind, b"")).then_some(Object { hash, size, kind })
    }

    /// Opens `path`, or returns `None` if it is not a regular file that we may read.
    pub fn open(&self, path: &Path) -> io::Result<Option<File>> {
        Ok(self.open_with_size(path)?.map(|(file, _)| file))
    }

    pub fn open_with_size(&self, path: &Path) -> io::Result<Option<(File, u64)>> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let open = |flags| openat(&self.dir, path, flags, Mode::empty());
        // Without NOATIME, which only the owner may ask for, each read after a link is a write.
        let opened = match open(flags | OFlags::NOATIME) {
            Err(Errno::PERM) => open(flags),
            opened => opened,
        };
        let file = match opened {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::ACCESS | Errno::NXIO) => {
                return Ok(None);
            }
            file => File::from(file?),
        };
        let status = file.metadata()?;
        Ok(status.is_file().then_some((file, status.len())))
    }

    /// Removes `path`, and says whether there was anything to remove.
    pub fn remove(&self, path: &Path) -> bool {
        self.dir.remove_file(path).or_else(|_| self.dir.remove_dir_all(path)).is_ok()
    }

    /// Lists the paths of everything in the directory for objects of `kind`.
    pub fn list(&self, kind: Kind) -> impl Iterator<Item = PathBuf> {
        let list = |directory: PathBuf| match self.dir.read_dir(&directory) {
            Ok(entries) => entries.flatten().map(|it| directory.join(it.file_name())).collect(),
            Err(error) if error.kind() == io::ErrorKind::NotADirectory => vec![directory],
            Err(_) => Vec::new(),
        };
        list(storage_kind(kind).letter().to_string().into()).into_iter().flat_map(list)
    }
}

/// Gives an object's file its mode and its date.
pub fn seal(file: &File, kind: Kind) -> io::Result<()> {
    file.set_permissions(Permissions::from_mode(mode_of(kind)))?;
    file.set_modified(SystemTime::UNIX_EPOCH)
}

fn mode_of(kind: Kind) -> u32 {
    if kind == Kind::Executable { 0o555 } else { 0o444 }
}

pub fn storage_kind(kind: Kind) -> Kind {
    if kind == Kind::Symlink { Kind::File } else { kind }
}

/// Returns the path of an object within a generation. An executable is kept apart from a plain file
/// with the same bytes, because hard links share their mode.
pub fn object_path(hash: Hash, kind: Kind) -> PathBuf {
    let letter = storage_kind(kind).letter();
    let name = hash.to_string();
    format!("{letter}/{}/{}", &name[..2], &name[2..]).into()
}

/// Returns the object that belongs at this path, if any does.
pub fn object_at(path: &Path) -> Option<(Hash, Kind)> {
    let (letter, name) = path.to_str()?.split_once('/')?;
    let hash = Hash::from_bytes(&hex::decode(name.replace('/', "")).ok()?)?;
    let kind = Kind::from_letter(letter.parse().ok()?)?;
    (object_path(hash, kind) == path).then_some((hash, kind))
}

pub struct ScratchDirectory {
    pub path: PathBuf,
    pub dir: Dir,
    _in_use: File,
}

impl Drop for ScratchDirectory {
    fn drop(&mut self) {
        // What is left is swept by a later process.
        _ = belljar_base::fs::remove_tree(&self.path);
    }
}
