//! Where the trees of roots are kept.
//!
//! ```text
//! BUILD_ROOT/belljar-repos/
//!     format                the format version; also the lock for changes to this layout
//!     generations/N/        a bare git repository; only the highest N is written to
//!         refs/roots/KEY    the tree that an archive, a commit or a pragma was found to give
//!         locks/KEY         held by whoever is working that out
//!         damaged           left by a reader that has failed, so that a new generation is started
//! ```
//!
//! A process holds a shared lock on each generation that it uses, and a generation is only
//! removed when it can be locked exclusively. A tree that is used is copied to the youngest.

mod check;
mod pack;
mod writer;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use belljar_base::host_directory;
use belljar_store::root_cache::{self, DIRECTORY};
use belljar_store::{GitObjects, Hash, Kind, Store};
use git2::{Odb, OdbLookupFlags, Oid};
use parking_lot::Mutex;

use crate::git::init_bare;
pub use check::check_cache;
use pack::temporary;
use writer::CacheWriter;

const FORMAT: &str = "1";

pub struct RepositoryCache {
    pub young: CacheGeneration,
    older: Vec<CacheGeneration>,
    /// These trees of the youngest generation were taken to be sound, without reading them.
    trusted: Mutex<Vec<Hash>>,
}

pub struct CacheGeneration {
    pub path: PathBuf,
    pub objects: GitObjects,
    pub lease: CacheLease,
    database: Odb<'static>,
}

/// While this is held, the trees of a set-up are not collected.
#[derive(Clone)]
pub struct CacheLease {
    _shared_lock: Arc<File>,
}

impl RepositoryCache {
    pub fn open(build_root: &Path) -> Result<Self> {
        let open = || {
            let layout = CacheLayout::lock(build_root)?;
            let numbers = layout.generations()?;
            let last = numbers.first().copied().unwrap_or(0);
            let path = layout.create(last)?;
            let young = match CacheGeneration::open(path) {
                Ok(young) if !root_cache::is_damaged(&young.path) => young,
                // Each object is checked as it is copied, so the new generation is sound.
                _ => CacheGeneration::open(layout.create(last.saturating_add(1))?)?,
            };
            let older = numbers.into_iter().map(|number| layout.path_of(number));
            let older = older.filter(|path| *path != young.path).flat_map(CacheGeneration::open);
            anyhow::Ok(Self { older: older.collect(), young, trusted: Mutex::default() })
        };
        open().with_context(|| cannot_use(build_root))
    }

    /// Lets `fill` add objects. If it fails, none of them is kept.
    pub fn write<T>(&self, fill: impl FnOnce(&mut CacheWriter<'_>) -> Result<T>) -> Result<T> {
        // A failure to find new packs only means that more objects are stored twice.
        _ = self.young.database.refresh();
        let mut writer = CacheWriter::new(&self.young);
        let value = fill(&mut writer)?;
        writer.finish()?;
        Ok(value)
    }

    pub fn copy_tree(&self, tree: Hash, from: &GitObjects) -> Result<()> {
        self.write(|writer| writer.copy_tree(tree, |hash, kind| from.read(hash, kind)))
    }

    pub fn copy_tree_from_store(&self, tree: Hash, store: &Store) -> Result<()> {
        self.write(|writer| writer.copy_tree(tree, |hash, kind| store.read(hash, kind).map(Some)))
    }

    /// Says whether the youngest generation has the tree, after copying it from any older one.
    pub fn has_tree(&self, tree: Hash) -> bool {
        // A tree whose file is there but cannot be read is damaged, which its reader will report.
        let has = |generation: &CacheGeneration| {
            !matches!(generation.objects.find(tree, Kind::Tree), Ok(None))
        };
        // What an older generation has lost is simply fetched again.
        let copy = |older: &CacheGeneration| self.copy_tree(tree, &older.objects).is_ok();
        if has(&self.young) {
            self.trusted.lock().push(tree);
            return true;
        }
        self.older.iter().any(|older| has(older) && copy(older))
    }

    pub fn read_blob(&self, hash: Hash) -> Option<Vec<u8>> {
        self.generations().find_map(|generation| generation.objects.read(hash, Kind::File).ok()?)
    }

    /// Returns the tree that `key` stands for. `make` adds it, and runs only if no process has yet.
    pub fn lookup_or_insert(&self, key: &str, make: impl FnOnce() -> Result<Hash>) -> Result<Hash> {
        if let Some(tree) = self.young.record(key).filter(|tree| self.has_tree(*tree)) {
            return Ok(tree);
        }
        let _working = self.lock(key)?;
        let tree = self.lookup(key).map_or_else(make, Ok)?;
        // Even a new tree may rest on objects that the generation only seems to have.
        self.trusted.lock().push(tree);
        let record = || {
            let mut file = temporary(&self.young.path)?;
            writeln!(file, "{tree}")?;
            file.persist(self.young.record_path(key)).map_err(io::Error::from)
        };
        record().with_context(|| self.young.cannot_write())?;
        Ok(tree)
    }

    pub fn lookup(&self, key: &str) -> Option<Hash> {
        let mut trees = self.generations().filter_map(|generation| generation.record(key));
        trees.find(|tree| self.has_tree(*tree))
    }

    /// Waits until no other thread or process works on `key`.
    pub fn lock(&self, key: &str) -> Result<File> {
        let lock = || {
            let file = File::create(self.young.path.join("locks").join(key))?;
            file.lock().map(|()| file)
        };
        lock().with_context(|| self.young.cannot_write())
    }

    /// After a failed set-up, finds out whether a tree that it relied on is damaged. If so, the
    /// generation is marked, and a cache that is opened from now on does without it.
    pub fn find_damage(&self) -> Option<anyhow::Error> {
        let trees = std::mem::take(&mut *self.trusted.lock());
        let damage = self.young.check_trees(trees).err()?;
        root_cache::mark_damaged(&self.young.path);
        Some(damage)
    }

    fn generations(&self) -> impl Iterator<Item = &CacheGeneration> {
        std::iter::once(&self.young).chain(&self.older)
    }
}

impl CacheGeneration {
    fn open(path: PathBuf) -> Result<Self> {
        let handle = File::open(&path)?;
        handle.lock_shared()?;
        let database = Odb::new()?;
        database
            .add_disk_alternate(path.join("objects").to_str().context("its path is not UTF-8")?)?;
        let lease = CacheLease { _shared_lock: Arc::new(handle) };
        Ok(Self { objects: GitObjects::open(&path)?, path, lease, database })
    }

    /// Says whether the generation has an object. A very new pack may be overlooked, since looking
    /// for those would cost a directory listing per object. The object is then stored twice.
    pub fn has(&self, hash: Hash) -> bool {
        Oid::from_bytes(hash.as_bytes())
            .is_ok_and(|id| self.database.exists_ext(id, OdbLookupFlags::NO_REFRESH))
    }

    pub fn cannot_write(&self) -> String {
        format!("cannot write to {}", self.path.display())
    }

    fn record(&self, key: &str) -> Option<Hash> {
        fs::read_to_string(self.record_path(key)).ok()?.trim().parse().ok()
    }

    fn record_path(&self, key: &str) -> PathBuf {
        self.path.join("refs/roots").join(key)
    }
}

/// Opens the git repositories that set-ups have left under `build_root`, to read objects from.
pub fn cached_objects(build_root: &Path) -> Result<Vec<Arc<GitObjects>>> {
    if !build_root.join(DIRECTORY).exists() {
        return Ok(Vec::new());
    }
    let RepositoryCache { young, older, .. } = RepositoryCache::open(build_root)?;
    Ok([young].into_iter().chain(older).map(|generation| Arc::new(generation.objects)).collect())
}

#[derive(Debug, Default)]
pub struct CacheGcSummary {
    pub freed_bytes: u64,
    /// This many generations were due for removal, but a running process uses them.
    pub in_use: usize,
}

/// Removes all generations but the youngest. To `rotate` is to start a new one as well, so
/// that the next collection removes what has not been used by then.
pub fn collect_garbage(build_root: &Path, rotate: bool) -> Result<CacheGcSummary> {
    let collect = || {
        let layout = CacheLayout::lock(build_root)?;
        let (numbers, trash) = (layout.generations()?, layout.path.join("trash"));
        let mut collected = CacheGcSummary::default();
        // Nothing is created before something has been removed, so this works on a full disk.
        collected.freed_bytes += remove_and_measure(&trash)?;
        for number in numbers.iter().skip(1) {
            let path = layout.path_of(*number);
            match File::open(&path)?.try_lock() {
                // A rename is one step, so a kill leaves no half of a generation in use.
                Ok(()) => fs::rename(path, &trash)?,
                Err(_) => collected.in_use += 1,
            }
            collected.freed_bytes += remove_and_measure(&trash)?;
        }
        if let Some(youngest) = numbers.first().filter(|_| rotate) {
            layout.create(youngest.saturating_add(1))?;
        }
        anyhow::Ok(collected)
    };
    collect().with_context(|| cannot_use(build_root))
}

fn remove_and_measure(path: &Path) -> io::Result<u64> {
    let size = if path.exists() { size_of(path)? } else { 0 };
    belljar_base::fs::remove_tree(path).map(|()| size)
}

fn size_of(path: &Path) -> io::Result<u64> {
    let status = path.symlink_metadata()?;
    if !status.is_dir() {
        return Ok(status.len());
    }
    fs::read_dir(path)?.map(|entry| size_of(&entry?.path())).sum()
}

fn cannot_use(build_root: &Path) -> String {
    format!("cannot use the repository cache in {}", build_root.join(DIRECTORY).display())
}

/// The cache's directory, locked against changes to the set of generations.
struct CacheLayout {
    path: PathBuf,
    _lock: File,
}

impl CacheLayout {
    fn lock(build_root: &Path) -> Result<Self> {
        let path = host_directory::create(&build_root.join(DIRECTORY))?;
        fs::create_dir_all(path.join("generations"))?;
        let mut file =
            File::options().read(true).append(true).create(true).open(path.join("format"))?;
        file.lock()?;
        let mut found = String::new();
        (&file).take(64).read_to_string(&mut found)?;
        match found.trim() {
            "" => file.write_all(format!("{FORMAT}\n").as_bytes())?,
            found => {
                ensure!(found == FORMAT, "it has format {found:?}, where {FORMAT} is expected")
            }
        }
        Ok(Self { path, _lock: file })
    }

    /// Lists the numbers of the generations, the youngest first.
    fn generations(&self) -> io::Result<Vec<u64>> {
        let names = fs::read_dir(self.path.join("generations"))?.flatten();
        let mut numbers: Vec<u64> =
            names.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
        numbers.sort_by_key(|number| std::cmp::Reverse(*number));
        Ok(numbers)
    }

    fn path_of(&self, number: u64) -> PathBuf {
        self.path.join(format!("generations/{number}"))
    }

    fn create(&self, number: u64) -> io::Result<PathBuf> {
        let path = self.path_of(number);
        if !path.exists() {
            let new = self.path.join("new");
            init_bare(&new)?;
            fs::create_dir_all(new.join("refs/roots"))?;
            fs::create_dir_all(new.join("locks"))?;
            fs::rename(new, &path)?;
        }
        Ok(path)
    }
}
