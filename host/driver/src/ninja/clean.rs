//! Removes what steps have made from the build directory. The store keeps it.

use std::fs;
use std::io::ErrorKind;

use anyhow::{Context, Result};
use indexmap::IndexSet;
use rustc_hash::FxHashSet;

use super::ledger::{Ledger, PlacedFile};
use super::manifest::{Manifest, StepId};

/// Returns the files of these steps that exist, whether they are declared or not.
pub fn files_of(manifest: &Manifest, steps: &[StepId]) -> Vec<String> {
    let steps = steps.iter().copied().filter(|step| !manifest.is_phony(*step));
    let names: FxHashSet<_> = steps.clone().map(|step| manifest.name(step)).collect();
    let declared = steps.map(|step| &manifest.steps[step]).flat_map(|step| {
        let outputs = step.outputs.iter().map(|output| manifest.path(*output));
        outputs.chain([&*step.depfile, &step.response_file])
    });
    let declared = declared.filter(|path| !path.is_empty());
    let paths = placed(manifest, |_, placed| names.contains(&*placed.step)).into_iter();
    let paths: IndexSet<_> =
        paths.chain(declared.map(|path| manifest.inner(path).unwrap_or(path.into()))).collect();
    let exists = |path: &String| manifest.directory.join(path).symlink_metadata().is_ok();
    paths.into_iter().filter(exists).collect()
}

/// Returns the files of steps that the manifest no longer has.
pub fn dead_files(manifest: &Manifest) -> Vec<String> {
    let is_made = |path: &str| manifest.find(path).and_then(|it| manifest.producer(it)).is_some();
    placed(manifest, |path, placed| !is_made(&placed.step) && manifest.find(path).is_none())
}

/// Removes a file, or a directory that is empty. Returns whether it is gone.
pub fn remove(manifest: &Manifest, path: &str) -> Result<bool> {
    let path = manifest.directory.join(path);
    match fs::remove_file(&path) {
        Err(error) if error.kind() == ErrorKind::IsADirectory => Ok(fs::remove_dir(&path).is_ok()),
        removed => {
            removed.map(|()| true).with_context(|| format!("cannot remove {}", path.display()))
        }
    }
}

/// Returns the untouched files of the ledger that are `wanted`, each directory after what is in it.
fn placed(manifest: &Manifest, wanted: impl Fn(&str, &PlacedFile) -> bool) -> Vec<String> {
    let files = Ledger::load(&manifest.directory).files.into_iter().rev();
    let files =
        files.filter(|(path, it)| wanted(path, it) && it.is_intact(&manifest.directory.join(path)));
    files.map(|(path, _)| path).collect()
}
