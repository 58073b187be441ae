//! Holds directories that exist only in memory: an action's inputs, before anything is staged.
//!
//! Actions that share a layer share its directories and their hashes, so the cost of an
//! action's input tree is that of the directories in which its layers meet.

use std::ffi::OsStr;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use anyhow::Result;
use belljar_store::{Kind, Object, Store};

use crate::cas::Cas;

/// Two contents are equal if their hashes are, wherever they are kept.
#[derive(Clone)]
pub enum StagedContent {
    /// This is an artifact. Even if it is a tree, nothing is staged into it.
    Stored(Object),
    Arranged(Arc<StagedDirectory>),
}

pub struct StagedDirectory {
    object: Object,
    /// The entries are sorted by name.
    pub entries: Vec<(Arc<str>, StagedContent)>,
}

impl StagedContent {
    pub fn object(&self) -> Object {
        match self {
            Self::Stored(object) => *object,
            Self::Arranged(directory) => directory.object,
        }
    }

    /// Returns the directory with these objects at these paths, which are sorted and do not
    /// conflict.
    pub fn arrange(store: &Store, mut objects: &[(&str, Object)]) -> Result<Self> {
        if let Some((_, tree)) = objects.iter().find(|(path, _)| *path == ".") {
            return Ok(Self::Stored(*tree));
        }
        let mut entries = Vec::new();
        while let [(path, object), rest @ ..] = objects {
            let Some((name, _)) = path.split_once('/') else {
                entries.push(((*path).into(), Self::Stored(*object)));
                objects = rest;
                continue;
            };
            let prefix = &path[..=name.len()];
            let inside: Vec<_> = objects
                .iter()
                .map_while(|(path, it)| Some((path.strip_prefix(prefix)?, *it)))
                .collect();
            entries.push((name.into(), Self::arrange(store, &inside)?));
            objects = &objects[inside.len()..];
        }
        entries.sort_by(|a: &(Arc<str>, _), b| a.0.cmp(&b.0));
        Self::directory(store, entries)
    }

    /// Puts layers on top of each other: at equal paths the last one wins.
    pub fn stack(store: &Store, layers: &[&Self]) -> Result<Self> {
        let visible: Vec<_> = layers.iter().filter(|layer| !layer.is_empty_arrangement()).collect();
        let directories: Vec<_> =
            visible.iter().rev().map_while(|layer| layer.as_arranged()).collect();
        if let (0 | 1, Some(top)) = (directories.len(), visible.last()) {
            return Ok((**top).clone());
        }
        let mut all: Vec<_> =
            directories.iter().rev().flat_map(|directory| &directory.entries).collect();
        all.sort_by_key(|(name, _)| name);
        let merge = |same: &[&(Arc<str>, Self)]| match same {
            [only] => Ok((*only).clone()),
            _ => {
                let layers: Vec<_> = same.iter().map(|(_, content)| content).collect();
                Ok((same[0].0.clone(), Self::stack(store, &layers)?))
            }
        };
        Self::directory(store, all.chunk_by(|a, b| a.0 == b.0).map(merge).collect::<Result<_>>()?)
    }

    /// Gives `keep` the bytes of each directory, after those of the directories in it.
    pub fn encode_all(
        &self,
        store: &Store,
        keep: &mut impl FnMut(Object, Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let Self::Arranged(directory) = self else { return Ok(()) };
        for (_, content) in &directory.entries {
            content.encode_all(store, keep)?;
        }
        keep(directory.object, encode(store, &directory.entries)?)
    }

    /// Returns the artifacts that this content is arranged from.
    pub fn stored(&self) -> Vec<Object> {
        match self {
            Self::Stored(object) => vec![*object],
            Self::Arranged(directory) => {
                directory.entries.iter().flat_map(|(_, it)| it.stored()).collect()
            }
        }
    }

    /// Puts the directories into the store, where their files are already.
    pub fn save(&self, store: &Store) -> Result<Object> {
        self.encode_all(store, &mut |_, bytes| store.put(Kind::Tree, &bytes).map(drop))?;
        Ok(self.object())
    }

    /// Works like [`save`](Self::save), but the files may be on a server instead.
    pub fn keep(&self, cas: &Cas) -> Result<Object> {
        self.encode_all(&cas.store, &mut |_, bytes| cas.keep_tree(bytes).map(drop))?;
        Ok(self.object())
    }

    fn directory(store: &Store, entries: Vec<(Arc<str>, Self)>) -> Result<Self> {
        let object = store.scheme().object(Kind::Tree, &encode(store, &entries)?);
        Ok(Self::Arranged(Arc::new(StagedDirectory { object, entries })))
    }

    fn as_arranged(&self) -> Option<&StagedDirectory> {
        if let Self::Arranged(directory) = self { Some(directory) } else { None }
    }

    fn is_empty_arrangement(&self) -> bool {
        self.as_arranged().is_some_and(|directory| directory.entries.is_empty())
    }
}

fn encode(store: &Store, entries: &[(Arc<str>, StagedContent)]) -> Result<Vec<u8>> {
    store.encode_tree(entries.iter().map(|(name, content)| (OsStr::new(&**name), content.object())))
}

impl PartialEq for StagedContent {
    fn eq(&self, other: &Self) -> bool {
        self.object().hash == other.object().hash
    }
}

impl Eq for StagedContent {}

impl Hash for StagedContent {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.object().hash.hash(state);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn stacking_layers_equals_arranging_their_union() {
        let build_root = tempfile::tempdir().unwrap();
        let store = &Store::open(build_root.path()).unwrap();
        let arrange = |files: &BTreeMap<&str, Object>| {
            let files: Vec<_> = files.iter().map(|(path, object)| (*path, *object)).collect();
            StagedContent::arrange(store, &files).unwrap()
        };
        let paths = ["a.c", "a/b/c", "a/b/d", "a/b.h", "a/e", "a-b/c", "f"];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut layer = |_| -> BTreeMap<_, _> {
                let entry = |random: &mut fastrand::Rng| {
                    let kind = if random.bool() { Kind::Tree } else { Kind::File };
                    (paths[random.usize(..paths.len())], Object::of(kind, &[random.u8(..3)]))
                };
                (0..random.usize(..4)).map(|_| entry(&mut random)).collect()
            };
            let layers = [0, 1, 2].map(&mut layer);
            let stacked =
                StagedContent::stack(store, &layers.each_ref().map(arrange).each_ref()).unwrap();
            assert_eq!(stacked.object(), arrange(&layers.into_iter().flatten().collect()).object());
        }
    }
}
