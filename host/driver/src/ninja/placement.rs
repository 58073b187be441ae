//! Puts results into the build directory, and removes them again.
//!
//! Invariants: a result is never written outside the build directory. A file that has the right
//! content is not touched, and any other gets the present time, as from the step itself. Before the
//! first file changes, Ninja's logs are removed, so that Ninja cannot take it for one of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use belljar_store::{Hash, Kind, Store};
use cap_std::fs::{Dir, MetadataExt, OpenOptions, OpenOptionsExt};

use super::ledger::{Ledger, PARTIAL_FILE_NAME, PlacedContent, PlacedFile};
use super::manifest::{Manifest, StepId};
use super::survey::{Survey, logs_of_ninja};

/// This is all that a step has written, each directory before what is in it.
pub type WrittenFiles = BTreeMap<PathBuf, (Hash, Kind)>;

pub fn written_files(store: &Store, result: Hash) -> Result<WrittenFiles> {
    let (mut files, mut pending) = (WrittenFiles::new(), vec![(PathBuf::new(), result)]);
    while let Some((directory, tree)) = pending.pop() {
        for entry in store.read_tree(tree)?.entries {
            let path = directory.join(entry.name);
            pending.extend((entry.kind == Kind::Tree).then(|| (path.clone(), entry.hash)));
            files.insert(path, (entry.hash, entry.kind));
        }
    }
    Ok(files)
}

type WantedFiles<'a> = BTreeMap<&'a Path, WantedFile<'a>>;

struct WantedFile<'a> {
    step: &'a str,
    hash: Hash,
    kind: Kind,
}

impl WantedFile<'_> {
    /// Returns the name of its content in the ledger. A directory has none.
    fn id(&self) -> Option<String> {
        (self.kind != Kind::Tree).then(|| format!("{}:{}", self.hash, self.kind.letter()))
    }
}

pub struct Placer<'a> {
    manifest: &'a Manifest,
    survey: &'a Survey,
    store: &'a Store,
    top: Dir,
    has_removed_logs: bool,
}

impl<'a> Placer<'a> {
    pub fn new(manifest: &'a Manifest, survey: &'a Survey, store: &'a Store) -> Result<Self> {
        let top = Dir::open_ambient_dir(&manifest.directory, cap_std::ambient_authority())?;
        Ok(Self { manifest, survey, store, top, has_removed_logs: false })
    }

    /// Places the `results` of steps. Of two that have written the same path, the later one wins.
    /// Returns whether the `ledger` now vouches for every file.
    pub fn place(
        &mut self,
        results: &[(StepId, &WrittenFiles)],
        ledger: &mut Ledger,
    ) -> Result<bool> {
        let wanted = self.wanted_files(results);
        let built = results.iter().map(|(step, _)| self.manifest.name(*step)).collect();
        self.remove_stale(&built, &wanted, ledger)?;
        let (mut pending, mut has_entered) = (Vec::new(), false);
        for (path, file) in wanted {
            match ledger.files.get_mut(&*path.to_string_lossy()) {
                Some(placed)
                    if placed.vouches_for(file.id().as_deref()) && self.is_intact(path, placed) =>
                {
                    file.step.clone_into(&mut placed.step);
                }
                _ => {
                    has_entered |= self.enter(path, &file, ledger);
                    pending.push((path, file));
                }
            }
        }
        if has_entered {
            ledger.save(&self.manifest.directory)?;
        }
        let mut is_vouched_for = true;
        for (path, file) in pending {
            let placed = self.place_one(path, &file, ledger);
            is_vouched_for &= placed.with_context(|| {
                format!("cannot write {}", self.manifest.directory.join(path).display())
            })?;
        }
        Ok(is_vouched_for)
    }

    fn wanted_files<'r>(&self, results: &[(StepId, &'r WrittenFiles)]) -> WantedFiles<'r>
    where
        'a: 'r,
    {
        let (manifest, mut wanted) = (self.manifest, WantedFiles::new());
        for (id, files) in results {
            let (step, name) = (&manifest.steps[*id], manifest.name(*id));
            let temporary =
                manifest.inner(&step.depfile).filter(|_| step.has_deps).map(PathBuf::from);
            for (path, &(hash, kind)) in files.iter().filter(|it| Some(it.0) != temporary.as_ref())
            {
                wanted.insert(path, WantedFile { step: name, hash, kind });
            }
        }
        // A file may have taken the place of an earlier step's directory.
        let mut last_file = None;
        wanted.retain(|path, file| {
            let is_covered = last_file.is_some_and(|above| path.starts_with(above));
            if !is_covered {
                last_file = (file.kind != Kind::Tree).then_some(*path);
            }
            !is_covered
        });
        wanted
    }

    /// Removes what the `built` steps have made before, and no longer do.
    fn remove_stale(
        &mut self,
        built: &BTreeSet<&str>,
        wanted: &WantedFiles,
        ledger: &mut Ledger,
    ) -> Result<()> {
        let is_stale = |path: &String, placed: &mut PlacedFile| {
            built.contains(&*placed.step) && !wanted.contains_key(Path::new(path))
        };
        let stale: Vec<_> = ledger.files.extract_if(.., is_stale).collect();
        for (path, placed) in stale.iter().rev() {
            if self.is_intact(path.as_ref(), placed) {
                self.remove_logs()?;
                // A directory stays if something else is in it.
                _ = self.top.remove_file(path).or_else(|_| self.top.remove_dir(path));
            }
        }
        Ok(())
    }

    fn is_intact(&self, path: &Path, placed: &PlacedFile) -> bool {
        !self.survey.is_plain(&path.to_string_lossy())
            && placed.is_intact(&self.manifest.directory.join(path))
    }

    /// Enters a file in the `ledger` as pending, and returns whether it has.
    fn enter(&self, path: &Path, file: &WantedFile, ledger: &mut Ledger) -> bool {
        let name = path.to_string_lossy();
        let before = ledger.files.get(&*name);
        // A plain file stays one if a step changes it. Otherwise the step would not find it again.
        if before.is_none() && self.survey.is_plain(&name) {
            return false;
        }
        let replaced = before.filter(|placed| self.is_intact(path, placed));
        let status =
            replaced.and_then(|_| self.manifest.directory.join(path).symlink_metadata().ok());
        let content = file.id().map(|id| PlacedContent::pending(id, status));
        ledger.files.insert(name.into(), PlacedFile { step: file.step.into(), content });
        true
    }

    /// Returns whether the `ledger` now vouches for the file.
    fn place_one(&mut self, path: &Path, file: &WantedFile, ledger: &mut Ledger) -> Result<bool> {
        if !self.has(path, file.hash, file.kind).unwrap_or(false) {
            self.write(path, file.hash, file.kind)?;
        }
        let placed = ledger.files.get_mut(&*path.to_string_lossy());
        let Some(content) = placed.and_then(|placed| placed.content.as_mut()) else {
            return Ok(file.kind == Kind::Tree);
        };
        let status = self.manifest.directory.join(path).symlink_metadata()?;
        *content = PlacedContent::new(content.id.clone(), status);
        Ok(content.is_settled)
    }

    fn has(&self, path: &Path, hash: Hash, kind: Kind) -> Result<bool> {
        let status = self.top.symlink_metadata(path)?;
        Ok(match kind {
            Kind::Tree => status.is_dir(),
            Kind::Symlink => {
                self.top.read_link_contents(path)?.as_os_str().as_bytes()
                    == self.store.read(hash, kind)?
            }
            _ if !status.is_file() || kind != Kind::of_file(status.mode() & 0o111 != 0) => false,
            _ => same_content(
                self.top.open(path)?.into_std(),
                File::open(self.store.file(hash, kind)?)?,
            )?,
        })
    }

    fn write(&mut self, path: &Path, hash: Hash, kind: Kind) -> Result<()> {
        self.remove_logs()?;
        match self.top.symlink_metadata(path) {
            Ok(status) if status.is_dir() => self.top.remove_dir(path)?,
            Ok(_) => self.top.remove_file(path)?,
            Err(_) => {}
        }
        match kind {
            Kind::Tree => self.top.create_dir(path)?,
            Kind::Symlink => {
                self.top.symlink_contents(OsStr::from_bytes(&self.store.read(hash, kind)?), path)?
            }
            Kind::File | Kind::Executable => {
                let mode = if kind == Kind::Executable { 0o777 } else { 0o666 };
                let (partial, mut options) =
                    (path.with_file_name(PARTIAL_FILE_NAME), OpenOptions::new());
                _ = self.top.remove_file(&partial);
                let file = self
                    .top
                    .open_with(&partial, options.write(true).create_new(true).mode(mode))?;
                let copied = self.store.copy_to_file(hash, kind, &file.into_std());
                copied.inspect_err(|_| _ = self.top.remove_file(&partial))?;
                self.top.rename(&partial, &self.top, path)?;
            }
        }
        Ok(())
    }

    fn remove_logs(&mut self) -> Result<()> {
        if !std::mem::replace(&mut self.has_removed_logs, true) {
            forget_ninja_s_logs(self.manifest)?;
        }
        Ok(())
    }
}

/// Makes Ninja's next build run every step. Its logs would vouch for outputs that are no longer its.
fn forget_ninja_s_logs(manifest: &Manifest) -> Result<()> {
    for path in logs_of_ninja(manifest).map(|path| manifest.directory.join(path)) {
        match fs::remove_file(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(error).with_context(|| format!("cannot remove {}", path.display()));
            }
            _ => {}
        }
    }
    Ok(())
}

fn same_content(first: File, second: File) -> io::Result<bool> {
    if first.metadata()?.len() != second.metadata()?.len() {
        return Ok(false);
    }
    let [mut first, mut second] = [first, second].map(|it| BufReader::with_capacity(64 << 10, it));
    loop {
        let (left, right) = (first.fill_buf()?, second.fill_buf()?);
        let length = left.len().min(right.len());
        if length == 0 || left[..length] != right[..length] {
            return Ok(left.is_empty() && right.is_empty());
        }
        first.consume(length);
        second.consume(length);
    }
}
