//! Checks the whole store, and removes what is wrong, so that builds make it anew.
//!
//! Invariant: builds may run meanwhile, and neither their work nor what a killed process left
//! unfinished counts as damage. Collections wait.
//!
//! Only the youngest generation vouches for what is in its trees and records. What comes from an
//! older one is checked as it is promoted, and `gc` leaves holes there on purpose.

use std::fmt;
use std::num::NonZero;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{io, thread};

use anyhow::{Context, Result};
use rustc_hash::FxHashSet;

use crate::damage::has_content;
use crate::layout::{Generation, StoreLayout, object_at, seal};
use crate::{Hash, Kind, Store};

#[derive(Debug, Default)]
pub struct FsckReport {
    /// A file with several links counts once.
    pub objects: u64,
    pub bytes: u64,
    /// Each finding has been repaired. The paths are relative to the store.
    pub findings: Vec<(PathBuf, Flaw)>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flaw {
    Content,
    ModeOrDate,
    Stray,
    /// A tree lacked this object, but the store had a copy elsewhere.
    Restored,
    /// A tree that lacks this object, however deep down.
    Hole(PathBuf),
    Index,
    VoidRecords(u64),
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Content => write!(f, "its content was damaged; removed"),
            Self::ModeOrDate => write!(f, "its mode or date was changed; set right"),
            Self::Stray => write!(f, "no object has this name; removed"),
            Self::Restored => write!(f, "it was missing from a tree; restored from a copy"),
            Self::Hole(lost) => write!(f, "this tree lacked {}; removed", lost.display()),
            Self::Index => write!(f, "its index was damaged; removed"),
            Self::VoidRecords(1) => write!(f, "1 record lacked an object; removed"),
            Self::VoidRecords(count) => write!(f, "{count} records lacked an object; removed"),
        }
    }
}

/// Checks the store under `build_root`. Calls `waiting` with the name of a lock before it waits.
pub fn check(build_root: &Path, waiting: &dyn Fn(&Path)) -> Result<FsckReport> {
    let check = || {
        let layout = StoreLayout::create(build_root)?;
        // This checks the format, before anything is written.
        drop(layout.lock()?);
        let _turn = layout.lock_for_maintenance(waiting)?;
        let store = Store::open(build_root)?;
        let check = Checker { store: &store, progress: Mutex::default() };
        for generation in store.generations() {
            check.objects(generation)?;
            if generation.remove_index_if_damaged(&layout)? {
                check.found(&generation.path, Flaw::Index);
            }
        }
        check.trees()?;
        if let count @ 1.. = store.remove_dangling_records()? {
            check.found(&store.young.path, Flaw::VoidRecords(count));
        }
        store.remove_damaged_unpacked()?.iter().for_each(|place| check.found(place, Flaw::Content));
        let mut report = std::mem::take(&mut check.progress().report);
        report.findings.sort();
        // Any snapshot may depend on an object that was removed.
        store.remove_snapshots();
        anyhow::Ok(report)
    };
    check().with_context(|| format!("cannot check the store in {}", build_root.display()))
}

struct Checker<'a> {
    store: &'a Store,
    progress: Mutex<FsckProgress>,
}

#[derive(Default)]
struct FsckProgress {
    report: FsckReport,
    /// Each inode is paired with the id that its content was found to have.
    sound_inodes: FxHashSet<(u64, Hash)>,
}

impl Checker<'_> {
    fn objects(&self, generation: &Generation) -> Result<()> {
        let kinds = [Kind::File, Kind::Executable, Kind::Tree];
        let paths = Mutex::new(kinds.into_iter().flat_map(|shelf| generation.list(shelf)));
        let next = || paths.lock().unwrap_or_else(PoisonError::into_inner).next();
        let check = |path: PathBuf| {
            let whole = generation.path.join(&path);
            let flaw = self.object(generation, &path);
            let flaw = flaw.with_context(|| format!("cannot check {}", whole.display()))?;
            flaw.into_iter().for_each(|flaw| self.found(&whole, flaw));
            anyhow::Ok(())
        };
        let jobs = thread::available_parallelism().map_or(1, NonZero::get);
        thread::scope(|scope| {
            let work = || std::iter::from_fn(next).try_for_each(check);
            let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
            workers.into_iter().try_for_each(|worker| worker.join().expect("no worker panics"))
        })
    }

    fn object(&self, generation: &Generation, path: &Path) -> io::Result<Option<Flaw>> {
        let remove = |flaw| match generation.dir.symlink_metadata(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Ok(status) if status.is_dir() => {
                generation.dir.remove_dir_all(path).map(|()| Some(flaw))
            }
            _ => generation.dir.remove_file(path).map(|()| Some(flaw)),
        };
        let Some((hash, kind)) = object_at(path) else { return remove(Flaw::Stray) };
        let Some(mut file) = generation.open(path)? else { return remove(Flaw::Content) };
        let status = file.metadata()?;
        if !self.progress().sound_inodes.contains(&(status.ino(), hash)) {
            if !has_content(status.len(), &mut file, hash, kind)? {
                return remove(Flaw::Content);
            }
            let mut progress = self.progress();
            progress.sound_inodes.insert((status.ino(), hash));
            progress.report.objects += 1;
            progress.report.bytes += status.len();
        }
        if generation.stat(hash, kind).is_some() {
            return Ok(None);
        }
        seal(&file, kind).map(|()| Some(Flaw::ModeOrDate))
    }

    /// A build stores a tree after its entries, so a tree that is listed here has had them.
    fn trees(&self) -> Result<()> {
        let young = &self.store.young;
        let mut parent_trees = young.parent_trees();
        let entries = parent_trees.keys().filter_map(|path| Some((object_at(path)?, path.clone())));
        let mut lacking: Vec<_> =
            entries.filter(|((hash, kind), _)| young.stat(*hash, *kind).is_none()).collect();
        lacking.sort_by(|a, b| a.1.cmp(&b.1));
        // A tree that is restored must not rest on one whose hole is yet to be dealt with.
        let verifying = Store::open(self.store.build_root())?;
        verifying.verify_all_reads();
        for ((hash, kind), path) in lacking {
            if verifying.find(hash, kind)?.is_some() {
                self.found(&young.path.join(path), Flaw::Restored);
                continue;
            }
            for tree in young.remove_ancestors(&mut parent_trees, path.clone()) {
                self.found(&young.path.join(tree), Flaw::Hole(path.clone()));
            }
        }
        Ok(())
    }

    fn found(&self, path: &Path, flaw: Flaw) {
        let path = path.strip_prefix(self.store.path()).unwrap_or(path).to_owned();
        self.progress().report.findings.push((path, flaw));
    }

    fn progress(&self) -> MutexGuard<'_, FsckProgress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
