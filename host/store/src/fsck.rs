//! Checks the whole store, and removes what is wrong, so that builds make it anew.
//!
//! Invariant: builds may run meanwhile, and neither their work nor what a killed process left
//! unfinished counts as damage. Collections wait.
//!
//! Only the youngest generation vouches for what is in its trees and records. What comes from an
//! older one is checked as it is promoted, and `gc` leaves holes there on purpose.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};
use belljar_base::parallel;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use crate::integrity::has_content;
use crate::layout::{Generation, StoreLayout, object_at, seal};
use crate::{Hash, Kind, Store};

#[derive(Debug, Default)]
pub struct FsckReport {
    /// A file with several links counts once.
    pub objects: u64,
    pub bytes: u64,
    /// Each finding has been repaired. The paths are relative to the store.
    pub findings: Vec<(PathBuf, StoreFlaw)>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum StoreFlaw {
    #[error("its content was damaged; removed")]
    Content,
    #[error("its mode or date was changed; set right")]
    ModeOrDate,
    #[error("no object has this name; removed")]
    Stray,
    #[error("it was missing from a tree; restored from a copy")]
    Restored,
    /// The tree lacked the object at this path, however deep down.
    #[error("this tree lacked {}; removed", .0.display())]
    Hole(PathBuf),
    #[error("its index was damaged; removed")]
    Index,
    #[error("{count} {} lacked an object; removed", if *.count == 1 { "record" } else { "records" })]
    DanglingRecords { count: u64 },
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
                check.found(&generation.path, StoreFlaw::Index);
            }
        }
        check.trees()?;
        if let count @ 1.. = store.remove_dangling_records()? {
            check.found(&store.young.path, StoreFlaw::DanglingRecords { count });
        }
        check.unpacked()?;
        let mut report = std::mem::take(&mut check.progress.lock().report);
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
        let paths = kinds.into_iter().flat_map(|kind| generation.list(kind));
        let checked = parallel::try_map(parallel::processors(), paths, |path| {
            let absolute = generation.path.join(&path);
            let flaw = self.object(generation, &path);
            if let Some(flaw) =
                flaw.with_context(|| format!("cannot check {}", absolute.display()))?
            {
                self.found(&absolute, flaw);
            }
            Ok(())
        });
        checked.map(drop)
    }

    fn object(&self, generation: &Generation, path: &Path) -> io::Result<Option<StoreFlaw>> {
        let remove = |flaw| match generation.dir.symlink_metadata(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Ok(status) if status.is_dir() => {
                generation.dir.remove_dir_all(path).map(|()| Some(flaw))
            }
            _ => generation.dir.remove_file(path).map(|()| Some(flaw)),
        };
        let Some((hash, kind)) = object_at(path) else { return remove(StoreFlaw::Stray) };
        let Some(mut file) = generation.open(path)? else { return remove(StoreFlaw::Content) };
        let status = file.metadata()?;
        if !self.progress.lock().sound_inodes.contains(&(status.ino(), hash)) {
            if !has_content(status.len(), &mut file, hash, kind)? {
                return remove(StoreFlaw::Content);
            }
            let mut progress = self.progress.lock();
            progress.sound_inodes.insert((status.ino(), hash));
            progress.report.objects += 1;
            progress.report.bytes += status.len();
        }
        if generation.stat(hash, kind).is_some() {
            return Ok(None);
        }
        seal(&file, kind).map(|()| Some(StoreFlaw::ModeOrDate))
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
                self.found(&young.path.join(path), StoreFlaw::Restored);
                continue;
            }
            for tree in young.remove_ancestors(&mut parent_trees, path.clone()) {
                self.found(&young.path.join(tree), StoreFlaw::Hole(path.clone()));
            }
        }
        Ok(())
    }

    /// Removes a damaged directory even if a build uses it: that build had better fail.
    fn unpacked(&self) -> Result<()> {
        for place in self.store.layout.damaged_unpacked() {
            let trash = self.store.scratch_directory()?.join("damaged");
            let _lock = self.store.layout.lock()?;
            fs::rename(&place, trash)?;
            self.found(&place, StoreFlaw::Content);
        }
        Ok(())
    }

    fn found(&self, path: &Path, flaw: StoreFlaw) {
        let path = path.strip_prefix(self.store.path()).unwrap_or(path).to_owned();
        self.progress.lock().report.findings.push((path, flaw));
    }
}
