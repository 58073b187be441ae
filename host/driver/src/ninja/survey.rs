//! Sorts what lies in the build directory into the results of steps, and the *plain* files that no
//! step makes. Every step sees the plain ones.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use belljar_base::path;
use rustc_hash::{FxHashMap, FxHashSet};

use super::ledger::{self, Ledger};
use super::manifest::{Manifest, StepId};

pub struct Survey {
    /// These are the plain files and links.
    pub files: BTreeSet<String>,
    /// These are the plain directories, and those that outputs will need.
    pub directories: BTreeSet<String>,
    /// This has the path of each output that a confined step declares.
    pub declared: FxHashMap<String, StepId>,
    /// These files of the ledger are as they were left.
    pub intact: FxHashSet<String>,
}

/// Returns the files in which Ninja keeps what it knows of the outputs.
pub fn logs_of_ninja(manifest: &Manifest) -> [String; 2] {
    [".ninja_log", ".ninja_deps"].map(|name| path::join(&manifest.log_directory, name))
}

impl Survey {
    /// Takes stock of the directory. The outputs of `unconfined` steps are plain files, and nothing
    /// in the `store` is.
    pub fn take(
        manifest: &Manifest,
        unconfined: &FxHashSet<StepId>,
        ledger: &Ledger,
        store: &Path,
    ) -> Result<Self> {
        let is_intact = |(path, placed): &(&String, &ledger::PlacedFile)| {
            placed.is_intact(&manifest.directory.join(path))
        };
        let intact = ledger.files.iter().filter(is_intact).map(|(path, _)| path.clone()).collect();
        let own = ledger::OWN_FILES.map(String::from);
        let logs = logs_of_ninja(manifest).into_iter().filter_map(|it| manifest.inner(&it));
        let store = store.canonicalize().ok().and_then(|it| manifest.inner(it.to_str()?));
        let mut hidden: FxHashSet<_> = own.into_iter().chain(logs).chain(store).collect();
        let (mut declared, mut plain) = (FxHashMap::default(), FxHashSet::default());
        for (id, step) in manifest.steps.iter().enumerate().filter(|it| !manifest.is_phony(it.0)) {
            let outputs = step.outputs.iter().filter_map(|it| manifest.inner(manifest.path(*it)));
            if unconfined.contains(&id) {
                plain.extend(outputs);
            } else {
                declared.extend(outputs.map(|path| (path, id)));
                let others = [&step.depfile, &step.response_file];
                hidden.extend(others.into_iter().filter_map(|it| manifest.inner(it)));
            }
        }
        let (files, directories) = Default::default();
        let mut survey = Self { files, directories, declared, intact };
        survey.intact.retain(|path| !plain.contains(path));
        survey.scan(&manifest.directory, &hidden)?;
        survey.add_parents_of_outputs();
        Ok(survey)
    }

    /// A name that is not UTF-8 is left out, as is a special file.
    fn scan(&mut self, top: &Path, hidden: &FxHashSet<String>) -> Result<()> {
        let mut pending = vec![String::new()];
        while let Some(directory) = pending.pop() {
            let place = top.join(&directory);
            let entries = fs::read_dir(&place).and_then(|entries| {
                let describe = |entry: fs::DirEntry| Ok((entry.file_name(), entry.file_type()?));
                entries.map(|entry| describe(entry?)).collect::<std::io::Result<Vec<_>>>()
            });
            for (name, kind) in
                entries.with_context(|| format!("cannot list {}", place.display()))?
            {
                let Some(name) = name.to_str().filter(|it| *it != ledger::PARTIAL_FILE_NAME) else {
                    continue;
                };
                let path = path::join(&directory, name);
                if hidden.contains(&path) || self.declared.contains_key(&path) {
                    continue;
                }
                let is_plain = !self.intact.contains(&path);
                if kind.is_dir() {
                    if is_plain {
                        self.add_directory(&path);
                    }
                    pending.push(path);
                } else if is_plain && (kind.is_file() || kind.is_symlink()) {
                    self.add_directory(&directory);
                    self.files.insert(path);
                }
            }
        }
        Ok(())
    }

    /// Ninja creates these as it goes. If every step finds them all, then no step's inputs depend on
    /// what has been built before.
    fn add_parents_of_outputs(&mut self) {
        let parents: BTreeSet<_> =
            self.declared.keys().map(|it| path::split(it).0.to_owned()).collect();
        for parent in parents {
            let is_taken =
                |path: &str| self.declared.contains_key(path) || self.files.contains(path);
            if !is_taken(&parent) && !path::ancestors(&parent).any(is_taken) {
                self.add_directory(&parent);
            }
        }
    }

    fn add_directory(&mut self, path: &str) {
        for directory in [path].into_iter().chain(path::ancestors(path)) {
            if directory.is_empty() || !self.directories.insert(directory.into()) {
                return;
            }
        }
    }

    pub fn empty_directories(&self) -> impl Iterator<Item = &String> {
        let all = self.files.iter().chain(&self.directories);
        let parents: FxHashSet<_> = all.map(|path| path::split(path).0).collect();
        self.directories.iter().filter(move |directory| !parents.contains(directory.as_str()))
    }

    pub fn is_plain(&self, path: &str) -> bool {
        self.files.contains(path) || self.directories.contains(path)
    }
}
