//! Computes overlays of trees. Only the directories that the trees have in common are read.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use belljar_store::{Hash, Kind, Object, TreeEntry};
use rustc_hash::FxHashMap;

use crate::cas::Cas;

/// Two trees of a disjoint overlay have different things at one path.
pub struct OverlayConflict {
    pub path: PathBuf,
    pub first: (Hash, Kind),
    pub second: (Hash, Kind),
}

/// Merges `trees`. At each path the last tree wins, unless the overlay must be `disjoint`.
pub fn overlay(
    cas: &Cas,
    trees: Vec<Object>,
    disjoint: bool,
) -> Result<Result<Object, OverlayConflict>> {
    TreeMerger { cas, disjoint, merged: FxHashMap::default() }.merge(trees)
}

struct TreeMerger<'a> {
    cas: &'a Cas,
    disjoint: bool,
    /// A small tree can unfold to a huge directory, by having one subtree many times.
    merged: FxHashMap<Vec<Object>, Object>,
}

impl TreeMerger<'_> {
    fn merge(&mut self, mut trees: Vec<Object>) -> Result<Result<Object, OverlayConflict>> {
        trees.dedup();
        if let Some(known) = if trees.len() == 1 { trees.first() } else { self.merged.get(&trees) }
        {
            return Ok(Ok(*known));
        }
        let mut by_name = BTreeMap::<_, Vec<_>>::new();
        for tree in &trees {
            for entry in self.cas.read_tree(*tree)?.entries {
                let object = entry.object();
                by_name.entry(entry.name).or_default().push(object);
            }
        }
        let mut entries = Vec::with_capacity(by_name.len());
        for (name, versions) in by_name {
            match self.merge_versions(&versions)? {
                Ok(object) => entries.push(TreeEntry::new(name, object)),
                Err(inner) => {
                    let path = std::iter::once(&*name).chain(&inner.path).collect();
                    return Ok(Err(OverlayConflict { path, ..inner }));
                }
            }
        }
        let merged = self.cas.put_tree(&entries)?;
        self.merged.insert(trees, merged);
        Ok(Ok(merged))
    }

    /// Returns what one name comes to, given what the trees have under it, in order.
    fn merge_versions(&mut self, versions: &[Object]) -> Result<Result<Object, OverlayConflict>> {
        let clashes =
            |[a, b]: &&[Object; 2]| a != b && (a.kind, b.kind) != (Kind::Tree, Kind::Tree);
        if let Some([first, second]) =
            versions.array_windows().find(clashes).filter(|_| self.disjoint)
        {
            let [first, second] = [first, second].map(|version| (version.hash, version.kind));
            return Ok(Err(OverlayConflict { path: PathBuf::new(), first, second }));
        }
        // A file hides all that came before it.
        match versions.rsplit(|version| version.kind != Kind::Tree).next() {
            Some(trees @ [_, ..]) => self.merge(trees.to_vec()),
            _ => Ok(Ok(versions[versions.len() - 1])),
        }
    }
}
