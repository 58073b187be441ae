//! Adds objects to a generation of the cache.
//!
//! Invariant: nothing is visible before [`CacheWriter::finish`], and a tree never is before what
//! is in it. So a repository that has a tree has all of it, wherever a process is killed.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{Read, Write};

use anyhow::{Context, Result, ensure};
use belljar_store::{Hash, Kind, ObjectSink, Tree};
use flate2::Compression;
use flate2::write::ZlibEncoder;

use super::CacheGeneration;
use super::pack::{PackWriter, temporary};

/// Up to this size an object is hashed first, so that a known one is not compressed.
const SMALL_OBJECT: u64 = 1 << 20;
/// Up to this many objects are written as loose files, because every pack slows every look-up down.
const FEW_OBJECTS: usize = 24;

pub struct CacheWriter<'a> {
    generation: &'a CacheGeneration,
    added: HashSet<Hash>,
    few: Vec<(Hash, Kind, Vec<u8>)>,
    pack: Option<PackWriter>,
}

impl<'a> CacheWriter<'a> {
    pub fn new(generation: &'a CacheGeneration) -> Self {
        Self { generation, added: HashSet::new(), few: Vec::new(), pack: None }
    }

    pub fn put_stream(&mut self, size: u64, mut content: &mut dyn Read) -> Result<Hash> {
        if size <= SMALL_OBJECT {
            let mut bytes = Vec::with_capacity(size as usize);
            let hash = Hash::copy_and_hash(Kind::File, size, &mut content, &mut bytes)?;
            return self.add(hash, Kind::File, &bytes);
        }
        let mut pack = self.take_pack()?;
        let hash = pack.add_stream(size, content, |hash| self.claim(hash))?;
        self.pack = Some(pack);
        Ok(hash)
    }

    /// Copies what the generation lacks of a tree, byte for byte.
    pub fn copy_tree(
        &mut self,
        root: Hash,
        read: impl Fn(Hash, Kind) -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        let mut pending = vec![(root, Kind::Tree, None::<Vec<u8>>)];
        while let Some((hash, kind, content)) = pending.pop() {
            if let Some(content) = content {
                ensure!(self.put(kind, &content)? == hash, "the object {hash} is damaged");
            } else if !self.added.contains(&hash) && !self.generation.has(hash) {
                let content = read(hash, kind)?;
                let content = content.with_context(|| format!("the object {hash} is missing"))?;
                let tree =
                    if kind == Kind::Tree { Tree::decode(&content) } else { Ok(Tree::default()) };
                let tree = tree.with_context(|| format!("the tree {hash} is invalid"))?;
                pending.push((hash, kind, Some(content)));
                pending.extend(tree.entries.iter().map(|entry| (entry.hash, entry.kind, None)));
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        let finish = || {
            self.pack.map(PackWriter::finish).transpose()?;
            let mut few = self.few.iter();
            few.try_for_each(|(hash, kind, content)| loose(self.generation, *hash, *kind, content))
        };
        finish().with_context(|| self.generation.cannot_write())
    }

    fn add(&mut self, hash: Hash, kind: Kind, content: &[u8]) -> Result<Hash> {
        if !self.claim(hash) {
            return Ok(hash);
        }
        let is_small = content.len() as u64 <= SMALL_OBJECT;
        if is_small && self.pack.is_none() && self.few.len() < FEW_OBJECTS {
            self.few.push((hash, kind, content.to_vec()));
        } else {
            let pack = self.take_pack()?;
            let added = self.pack.insert(pack).add(hash, kind, content);
            added.with_context(|| self.generation.cannot_write())?;
        }
        Ok(hash)
    }

    /// Says whether the object is new, in which case the caller has to add it.
    fn claim(&mut self, hash: Hash) -> bool {
        !self.generation.has(hash) && self.added.insert(hash)
    }

    fn take_pack(&mut self) -> Result<PackWriter> {
        let start = || {
            let mut pack = PackWriter::create(self.generation.path.join("objects/pack"))?;
            for (hash, kind, content) in self.few.drain(..) {
                pack.add(hash, kind, &content)?;
            }
            std::io::Result::Ok(pack)
        };
        self.pack.take().map_or_else(start, Ok).with_context(|| self.generation.cannot_write())
    }
}

impl ObjectSink for CacheWriter<'_> {
    fn put(&mut self, kind: Kind, content: &[u8]) -> Result<Hash> {
        self.add(Hash::of(kind, content), kind, content)
    }

    fn put_file(&mut self, file: &mut File, _executable: bool) -> Result<Hash> {
        let size = file.metadata()?.len();
        if size > SMALL_OBJECT {
            // Reading twice is much cheaper than compressing in vain at every set-up.
            let hash = Hash::copy_and_hash(Kind::File, size, file, &mut std::io::sink())?;
            if self.generation.has(hash) {
                return Ok(hash);
            }
            std::io::Seek::rewind(file)?;
        }
        self.put_stream(size, file)
    }
}

fn loose(
    generation: &CacheGeneration,
    hash: Hash,
    kind: Kind,
    content: &[u8],
) -> std::io::Result<()> {
    let name = hash.to_string();
    let directory = generation.path.join("objects").join(&name[..2]);
    fs::create_dir_all(&directory)?;
    let mut file = ZlibEncoder::new(temporary(&directory)?, Compression::fast());
    write!(file, "{} {}\0", if kind == Kind::Tree { "tree" } else { "blob" }, content.len())?;
    file.write_all(content)?;
    file.finish()?.persist(directory.join(&name[2..]))?;
    Ok(())
}
