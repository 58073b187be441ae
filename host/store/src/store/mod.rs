//! An open store: its generations, and the scratch directory of this process.

mod read;
mod records;
mod write;

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use anyhow::{Context, Result};
use belljar_base::fs::is_out_of_space;
use parking_lot::{Mutex, RwLock};

use crate::index::RecordIndex;
use crate::integrity::Integrity;
use crate::layout::{Generation, GenerationMark, ScratchDirectory, StoreLayout, mark_in_use};
use crate::{GitObjects, Object, Scheme, UnpackedDirectory};
pub use records::Snapshot;

pub struct Store {
    build_root: PathBuf,
    scheme: Scheme,
    pub(crate) layout: StoreLayout,
    pub(crate) young: Generation,
    older: Vec<Generation>,
    /// The index is opened on first use, because many commands need no record.
    index: Mutex<Option<RecordIndex>>,
    integrity: Integrity,
    /// Objects that the store lacks are looked for in these repositories.
    repositories: RwLock<Vec<Arc<GitObjects>>>,
    scratch: ScratchDirectory,
    scratch_names: AtomicU64,
    young_in_use: File,
    has_met_full_disk: AtomicBool,
}

impl Store {
    /// Opens the store under `build_root`, which is created if need be, for git's ids.
    pub fn open(build_root: &Path) -> Result<Self> {
        Self::open_as(build_root, Scheme::Git)
    }

    pub fn open_as(build_root: &Path, scheme: Scheme) -> Result<Self> {
        let open = || {
            let layout = StoreLayout::create(build_root)?;
            let lock = layout.lock()?;
            let mut numbers = layout.generations(&lock)?.into_iter();
            let young = layout.open_generation(numbers.next().unwrap_or(0), &lock)?;
            let older = numbers
                .filter(|number| !layout.has_mark(*number, GenerationMark::Dropped))
                .map(|number| layout.open_generation(number, &lock))
                .collect::<Result<_, _>>()?;
            let scratch = layout.new_scratch(&lock)?;
            layout.keep_reserve(&lock);
            anyhow::Ok(Self {
                young_in_use: mark_in_use(&young.path)?,
                has_met_full_disk: AtomicBool::new(false),
                scratch,
                scratch_names: AtomicU64::new(0),
                repositories: RwLock::default(),
                index: Mutex::default(),
                integrity: Integrity::default(),
                build_root: build_root.to_owned(),
                scheme,
                layout,
                young,
                older,
            })
        };
        open().with_context(|| format!("cannot use the store in {}", build_root.display()))
    }

    /// Returns the scheme in which new objects are named.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// Returns the directory that holds all of the store.
    pub fn path(&self) -> &Path {
        &self.layout.path
    }

    /// Returns the directory that the store was opened under.
    pub fn build_root(&self) -> &Path {
        &self.build_root
    }

    /// Says whether opening the store now would give the same generation. If not, a long-running
    /// process reopens it, so that garbage can be collected and a deleted store comes back.
    pub fn is_current(&self) -> bool {
        let identity = |status: std::fs::Metadata| (status.dev(), status.ino());
        let held = self.young_in_use.metadata().map(identity).ok();
        self.young.path.metadata().map(identity).ok() == held
            && self.layout.is_youngest(&self.young)
    }

    /// Copies these objects to the generation that is the youngest now, for a process that opens
    /// the store later. That process does not see our generation after `gc --all`.
    pub fn hand_over(&self, objects: &[Object]) -> Result<()> {
        if self.is_current() {
            return Ok(());
        }
        let mut current = Self::open_as(&self.build_root, self.scheme)?;
        let Generation { path, dir } = &self.young;
        current.older.push(Generation { path: path.clone(), dir: dir.try_clone()? });
        objects.iter().try_for_each(|object| current.find(object.hash, object.kind).map(drop))
    }

    /// Says whether a write has failed for lack of room. An error may have lost that cause on its
    /// way, as one does that passes through the evaluator.
    pub fn has_met_full_disk(&self) -> bool {
        self.has_met_full_disk.load(Ordering::Relaxed)
    }

    /// Makes an empty directory on the store's file system. Closing the store removes it.
    pub fn scratch_directory(&self) -> Result<PathBuf> {
        let name = self.scratch_name();
        self.scratch.dir.create_dir(&name).map_err(|error| self.write_error(error))?;
        Ok(self.scratch.path.join(name))
    }

    /// Makes an empty directory for a program that outlives this one. It stays for as long as any
    /// process has the returned file open, and the next sweep after that removes it.
    pub fn detached_directory(&self) -> Result<(PathBuf, File)> {
        // What cannot be removed is in nobody's way.
        _ = self.sweep_scratch();
        self.layout.scratch_in_use(&self.layout.lock()?).map_err(|error| self.write_error(error))
    }

    /// Returns a directory that is made once and then only read. If the store has none called
    /// `name`, `fill` is given an empty one.
    pub fn unpacked(
        &self,
        name: &str,
        fill: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<UnpackedDirectory> {
        self.layout.unpacked(name, || self.scratch_directory(), fill)
    }

    /// Removes what killed processes have left behind.
    pub fn sweep_scratch(&self) -> Result<()> {
        self.layout.sweep_scratch()
    }

    /// From now on, objects that the store lacks are also looked for in `repository`.
    pub fn add_repository(&self, repository: Arc<GitObjects>) {
        self.repositories.write().push(repository);
    }

    pub(crate) fn generations(&self) -> impl Iterator<Item = &Generation> {
        std::iter::once(&self.young).chain(&self.older)
    }

    fn scratch_name(&self) -> String {
        self.scratch_names.fetch_add(1, Ordering::Relaxed).to_string()
    }

    fn write_error(&self, cause: io::Error) -> anyhow::Error {
        self.has_met_full_disk.fetch_or(is_out_of_space(&cause), Ordering::Relaxed);
        let place = self.path().display();
        anyhow::Error::new(cause).context(format!("cannot write to the store in {place}"))
    }
}
