//! Looks for damage in the cache. The repair is left to the next set-up; see [`root_cache`].

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use belljar_store::{Hash, Kind, root_cache};
use git2::ObjectType;

use super::{CacheGeneration, CacheLayout, cannot_use};

/// Reads every object of the cache under `build_root`. Marks each generation that turns out
/// damaged, and returns it with the first fault in it.
pub fn check_cache(build_root: &Path) -> Result<Vec<(PathBuf, anyhow::Error)>> {
    if !build_root.join(root_cache::DIRECTORY).exists() {
        return Ok(Vec::new());
    }
    let open = || {
        let layout = CacheLayout::lock(build_root)?;
        let paths = layout.generations()?.into_iter().map(|number| layout.path_of(number));
        let unmarked = paths.filter(|path| !root_cache::is_damaged(path));
        anyhow::Ok(Vec::from_iter(unmarked.map(|path| (path.clone(), CacheGeneration::open(path)))))
    };
    let mut findings = Vec::new();
    for (path, generation) in open().with_context(|| cannot_use(build_root))? {
        if let Err(fault) = generation.and_then(|generation| generation.check_objects()) {
            root_cache::mark_damaged(&path);
            findings.push((path, fault));
        }
    }
    Ok(findings)
}

impl CacheGeneration {
    /// Reads all that a set-up may read of these trees: their directories and their links.
    pub(super) fn check_trees(&self, mut pending: Vec<Hash>) -> Result<()> {
        let mut seen = HashSet::new();
        while let Some(tree) = pending.pop() {
            if !seen.insert(tree) {
                continue;
            }
            for entry in self.objects.read_tree(tree)?.entries {
                let is_there = match entry.kind {
                    Kind::Tree => {
                        pending.push(entry.hash);
                        true
                    }
                    Kind::Symlink => self.objects.read(entry.hash, entry.kind)?.is_some(),
                    kind => self.objects.find(entry.hash, kind)?.is_some(),
                };
                ensure!(is_there, "the tree {tree} lacks its entry {:?}", entry.name);
            }
        }
        Ok(())
    }

    fn check_objects(&self) -> Result<()> {
        let (mut ids, mut trees) = (Vec::new(), Vec::new());
        self.database.foreach(|id| {
            ids.push(*id);
            true
        })?;
        for id in ids {
            // libgit2 checks what it reads against its id.
            let object = self.database.read(id).with_context(|| format!("cannot read {id}"))?;
            if object.kind() == ObjectType::Tree {
                trees.extend(Hash::from_bytes(id.as_bytes()));
            }
        }
        self.check_trees(trees)
    }
}
