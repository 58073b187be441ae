//! Garbage collection: starts a new generation and removes old ones.
//!
//! Invariants:
//! - A generation that a process writes to loses nothing, however old it is, and a collection
//!   never waits for such a process to end.
//! - A directory that is to go is first moved to a scratch directory, in one step. If the
//!   collection is killed, the next sweep finishes its work.

use std::cmp::Reverse;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::layout::{GenerationMark, LayoutLock, ScratchDirectory, StoreLayout, claim};
use crate::{Store, unpacked};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GcMode {
    /// Removes only what killed processes have left behind.
    Sweep,
    /// Also removes what has not been used since the last rotation.
    Rotate,
    /// Removes everything.
    All,
}

/// Sizes are bytes on disk, and count a file with several links once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GcSummary {
    pub freed_files: u64,
    pub freed_bytes: u64,
    pub kept_bytes: u64,
    /// The part of `kept_bytes` that running processes hold on to.
    pub busy_bytes: u64,
}

/// Collects the store under `build_root`, and then removes what was used longest ago until
/// it fits into `max_size`. Calls `waiting` with the name of a lock before it waits for that.
pub fn collect(
    build_root: &Path,
    mode: GcMode,
    max_size: Option<u64>,
    waiting: &dyn Fn(&Path),
) -> Result<GcSummary> {
    let collect = || {
        let mut collection = Collection::start(build_root, waiting)?;
        collection.sweep()?;
        if max_size.is_some() && collection.layout.staged_path().exists() {
            // If this fails, as on a full disk, those objects are merely removed sooner.
            _ = Store::open(build_root).map(|store| store.mark_staged_as_used());
        }
        if mode != GcMode::Sweep || max_size.is_some() {
            collection.unstage()?;
        }
        if mode != GcMode::Sweep {
            collection.rotate(mode)?;
        }
        let outcome = collection.fit_into(max_size.unwrap_or(u64::MAX))?;
        collection.empty_trash(outcome)
    };
    collect().with_context(|| format!("cannot collect garbage in {}", build_root.display()))
}

struct Collection<'a> {
    layout: StoreLayout,
    trash: ScratchDirectory,
    trashed: u64,
    freed: FreedFiles,
    waiting: &'a dyn Fn(&Path),
    _alone: File,
}

/// A generation that is not in use, with the files that neither a younger nor a busy one has.
struct IdleGeneration {
    number: u64,
    files: Vec<StoredFile>,
}

impl<'a> Collection<'a> {
    fn start(build_root: &Path, waiting: &'a dyn Fn(&Path)) -> Result<Self> {
        let layout = StoreLayout::create(build_root)?;
        // This checks the format, before anything is written.
        let lock = lock(&layout, waiting)?;
        let mut freed = FreedFiles::default();
        layout.make_room(&lock, |path| freed.count(&files_below(path)))?;
        let trash = layout.new_scratch(&lock)?;
        drop(lock);
        let alone = layout.lock_for_maintenance(waiting)?;
        Ok(Self { layout, trash, trashed: 0, freed, waiting, _alone: alone })
    }

    fn sweep(&mut self) -> Result<()> {
        let abandoned = self.layout.abandoned_scratch(&lock(&self.layout, self.waiting)?)?;
        abandoned.iter().try_for_each(|(_claim, path)| self.move_to_trash(path))
    }

    /// Removes the staged trees. Those of earlier releases are links to objects, and unlinking them
    /// at once gives these the change time that marks them as used.
    fn unstage(&mut self) -> Result<()> {
        self.move_to_trash(&self.layout.staged_path())?;
        let trashed = self.trash.path.join(self.trashed.to_string());
        self.freed.count(&files_below(&trashed));
        Ok(belljar_base::fs::remove_tree(&trashed)?)
    }

    fn rotate(&mut self, mode: GcMode) -> Result<()> {
        let lock = lock(&self.layout, self.waiting)?;
        for number in self.start_generation(&lock)? {
            let marked = |mark| self.layout.has_mark(number, mark);
            let is_due = mode == GcMode::All
                || marked(GenerationMark::Expired)
                || marked(GenerationMark::Dropped);
            match (self.is_idle(number, &lock), is_due) {
                (true, true) => self.move_to_trash(&self.layout.generation_path(number))?,
                (true, false) => self.layout.set_mark(number, GenerationMark::Expired)?,
                (false, true) => self.layout.set_mark(number, GenerationMark::Dropped)?,
                // What its process writes from now on has to survive the next rotation.
                (false, false) => {}
            }
        }
        for place in self.layout.idle_unpacked(&lock) {
            if mode == GcMode::All || unpacked::expire(&place)? {
                self.move_to_trash(&place)?;
            }
        }
        Ok(())
    }

    /// Starts a generation and returns the earlier ones, to which no process will start to write.
    fn start_generation(&self, lock: &LayoutLock) -> Result<Vec<u64>> {
        let numbers = self.layout.generations(lock)?;
        let next = numbers.first().map_or(Some(0), |youngest| youngest.checked_add(1));
        self.layout.open_generation(next.context("its generations have no numbers left")?, lock)?;
        Ok(numbers)
    }

    fn fit_into(&mut self, limit: u64) -> Result<GcSummary> {
        // Each generation slows a look-up down, so one is started only if the youngest has to give.
        for start_generation in [false, true] {
            if start_generation {
                self.remove_unpacked()?;
                self.start_generation(&lock(&self.layout, self.waiting)?)?;
            }
            let (outcome, idle) = self.survey()?;
            if outcome.kept_bytes <= limit {
                return Ok(outcome);
            }
            if self.remove_oldest(outcome.kept_bytes - limit, idle)? == 0 {
                break;
            }
        }
        Ok(self.survey()?.0)
    }

    /// Removes the unpacked directories that are not in use. None can be removed in part.
    fn remove_unpacked(&mut self) -> Result<()> {
        let lock = lock(&self.layout, self.waiting)?;
        self.layout.idle_unpacked(&lock).iter().try_for_each(|place| self.move_to_trash(place))
    }

    /// Frees `excess` bytes, and returns by how much it fell short.
    fn remove_oldest(&mut self, mut excess: u64, idle: Vec<IdleGeneration>) -> Result<u64> {
        // The oldest generation goes first, so no older one has a link to a file that is removed.
        for IdleGeneration { number, mut files } in idle.into_iter().rev() {
            let size: u64 = files.iter().map(StoredFile::bytes).sum();
            let generation = self.layout.generation_path(number);
            // Records are void without their objects, so the index can stay until the end.
            files.retain(|file| file.path.parent() != Some(&generation));
            if files.iter().map(StoredFile::bytes).sum::<u64>() < excess {
                let _lock = lock(&self.layout, self.waiting)?;
                self.move_to_trash(&generation)?;
                excess = excess.saturating_sub(size);
                continue;
            }
            // An object's ctime changes when it is stored, promoted or staged.
            files.sort_by_key(|file| Reverse((file.status.ctime(), file.status.ctime_nsec())));
            while let Some(file) = files.pop().filter(|_| excess > 0) {
                self.remove_file(&file.path)?;
                excess = excess.saturating_sub(file.bytes());
            }
            break;
        }
        Ok(excess)
    }

    /// Measures the store, and lists the idle generations other than the youngest, younger first.
    fn survey(&self) -> Result<(GcSummary, Vec<IdleGeneration>)> {
        let lock = lock(&self.layout, self.waiting)?;
        let numbers = self.layout.generations(&lock)?;
        let (idle, busy): (Vec<u64>, Vec<u64>) =
            numbers.iter().partition(|number| self.is_idle(**number, &lock));
        drop(lock);

        let mut seen = FxHashSet::default();
        let mut unseen_files = |number| {
            let mut files = files_below(&self.layout.generation_path(number));
            files.retain(|file| seen.insert(file.status.ino()));
            files
        };
        let busy_bytes: u64 =
            busy.into_iter().flat_map(&mut unseen_files).map(|file| file.bytes()).sum();
        let generation = |number| IdleGeneration { number, files: unseen_files(number) };
        let mut idle: Vec<_> = idle.into_iter().map(generation).collect();
        let idle_bytes: u64 = idle.iter().flat_map(|idle| &idle.files).map(StoredFile::bytes).sum();
        let unpacked = files_below(&self.layout.unpacked_path()).into_iter();
        let unpacked = unpacked.filter(|file| seen.insert(file.status.ino()));
        let kept_bytes = busy_bytes + idle_bytes + unpacked.map(|file| file.bytes()).sum::<u64>();
        // A process may start to write to the youngest at any moment.
        idle.retain(|idle| Some(&idle.number) != numbers.first());
        Ok((GcSummary { kept_bytes, busy_bytes, ..GcSummary::default() }, idle))
    }

    fn is_idle(&self, number: u64, _: &LayoutLock) -> bool {
        claim(&self.layout.generation_path(number)).is_some()
    }

    fn move_to_trash(&mut self, path: &Path) -> Result<()> {
        self.trashed += 1;
        match fs::rename(path, self.trash.path.join(self.trashed.to_string())) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            moved => moved.with_context(|| format!("cannot remove {}", path.display())),
        }
    }

    /// Unlinks a file at once, because on a full disk the trash could not grow to list them all.
    fn remove_file(&mut self, path: &Path) -> Result<()> {
        // A build may have dropped a damaged file since the survey.
        let Ok(status) = path.symlink_metadata() else { return Ok(()) };
        self.freed.count(&[StoredFile { path: path.to_owned(), status }]);
        belljar_base::fs::remove_tree(path)
            .with_context(|| format!("cannot remove {}", path.display()))
    }

    fn empty_trash(mut self, outcome: GcSummary) -> Result<GcSummary> {
        self.freed.count(&files_below(&self.trash.path));
        belljar_base::fs::remove_tree(&self.trash.path)?;
        self.layout.keep_reserve(&lock(&self.layout, self.waiting)?);
        Ok(GcSummary { freed_files: self.freed.files, freed_bytes: self.freed.bytes, ..outcome })
    }
}

#[derive(Default)]
struct FreedFiles {
    files: u64,
    bytes: u64,
}

impl FreedFiles {
    /// Counts what unlinking `files` frees, which is each file whose links are all among them.
    fn count(&mut self, files: &[StoredFile]) {
        let mut links = FxHashMap::<u64, u64>::default();
        for file in files {
            let links = links.entry(file.status.ino()).or_default();
            *links += 1;
            if *links == file.status.nlink() {
                self.files += u64::from(file.status.len() > 0);
                self.bytes += file.bytes();
            }
        }
    }
}

fn lock(layout: &StoreLayout, waiting: &dyn Fn(&Path)) -> Result<LayoutLock> {
    layout.lock_or_notify(|| waiting(&layout.path.join("format")))
}

struct StoredFile {
    path: PathBuf,
    status: Metadata,
}

impl StoredFile {
    fn bytes(&self) -> u64 {
        self.status.blocks() * 512
    }
}

/// Lists everything but directories. What vanishes meanwhile, or cannot be read, is left out.
fn files_below(root: &Path) -> Vec<StoredFile> {
    let (mut files, mut directories) = (Vec::new(), vec![root.to_owned()]);
    while let Some(directory) = directories.pop() {
        for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
            match entry.metadata() {
                Ok(status) if status.is_dir() => directories.push(entry.path()),
                Ok(status) => files.push(StoredFile { path: entry.path(), status }),
                Err(_) => {}
            }
        }
    }
    files
}
