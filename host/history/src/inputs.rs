//! Stores an action's inputs, and finds where two sets of inputs differ.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use belljar_base::path;
use belljar_build::StagedContent;
use belljar_store::{Kind, Object, Store};
use rustc_hash::FxHashMap;

use crate::entry::{ActionRecord, PackedValue};
use crate::report::ValueChange;

/// A layer of a file or two stays inline. A larger one is likely to be shared, so it becomes an
/// object.
const MAX_INLINE_LAYER_BYTES: usize = 200;

type LayerListing = Vec<(String, Object)>;

pub fn pack(layer: &StagedContent, store: &Store) -> Result<PackedValue> {
    let mut listing = LayerListing::new();
    list(layer, String::new(), &mut listing);
    PackedValue::new(&listing, MAX_INLINE_LAYER_BYTES, store)
}

fn list(content: &StagedContent, at: String, listing: &mut LayerListing) {
    match content {
        StagedContent::Stored(object) => listing.push((path::or_dot(&at).into(), *object)),
        StagedContent::Arranged(directory) => {
            for (name, inner) in &directory.entries {
                list(inner, path::join(&at, name), listing);
            }
        }
    }
}

/// This cache holds the layers that have been unpacked so far.
#[derive(Default)]
pub struct LayerCache(FxHashMap<PackedValue, StagedContent>);

impl LayerCache {
    /// Returns the directory that an action was given.
    pub fn inputs_of(&mut self, entry: &ActionRecord, store: &Store) -> Result<StagedContent> {
        for layer in &entry.layers {
            if !self.0.contains_key(layer) {
                let listing: LayerListing = layer.unpack(store)?;
                let objects: Vec<_> = listing.iter().map(|(path, it)| (&**path, *it)).collect();
                self.0.insert(layer.clone(), StagedContent::arrange(store, &objects)?);
            }
        }
        StagedContent::stack(
            store,
            &entry.layers.iter().map(|layer| &self.0[layer]).collect::<Vec<_>>(),
        )
    }
}

/// Returns the paths of the files, links and empty directories that are not the same in both.
pub fn differences(
    before: StagedContent,
    now: StagedContent,
    store: &Store,
) -> Vec<(String, ValueChange)> {
    let (mut found, mut pending) = (Vec::new(), vec![(String::new(), Some(before), Some(now))]);
    while let Some((at, before, now)) = pending.pop() {
        if before.as_ref().map(identity) == now.as_ref().map(identity) {
            continue;
        }
        let change = match (&before, &now) {
            (None, _) => ValueChange::Added(None),
            (_, None) => ValueChange::Removed(None),
            _ => ValueChange::Changed(None),
        };
        let inside =
            |it: Option<StagedContent>| it.map_or(Some(BTreeMap::new()), |it| entries(&it, store));
        match inside(before).zip(inside(now)) {
            Some((mut before, mut now)) if before.len() + now.len() > 0 => {
                let names: BTreeSet<_> = before.keys().chain(now.keys()).cloned().collect();
                let both = |name: String| {
                    (path::join(&at, &name), before.remove(&name), now.remove(&name))
                };
                pending.extend(names.into_iter().map(both));
            }
            _ => found.push((at, change)),
        }
    }
    found
}

/// Returns what identifies `content`. The size is left out, because a tree does not record those of
/// its entries.
fn identity(content: &StagedContent) -> (belljar_store::Hash, Kind) {
    (content.object().hash, content.object().kind)
}

/// Lists a directory. Returns `None` for a file, and for a tree that is only on a server.
fn entries(content: &StagedContent, store: &Store) -> Option<BTreeMap<String, StagedContent>> {
    Some(match content {
        StagedContent::Arranged(directory) => {
            directory.entries.iter().map(|(name, it)| (name.to_string(), it.clone())).collect()
        }
        StagedContent::Stored(tree) if tree.kind == Kind::Tree => {
            let bytes = store.peek_tree(tree.hash).ok()??;
            let entries = store.decode_tree(tree.hash.scheme(), &bytes).ok()?.entries.into_iter();
            entries
                .map(|it| (it.name.to_string_lossy().into(), StagedContent::Stored(it.object())))
                .collect()
        }
        StagedContent::Stored(_) => return None,
    })
}
