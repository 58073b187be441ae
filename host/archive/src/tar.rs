//! Reads the entries of a tar archive, in the V7, ustar, GNU and pax formats.

use std::io::{self, Read};

use anyhow::{Context, Result, anyhow, bail, ensure};
use belljar_store::TreeNode;
use tar_core::parse::{Limits, ParseError, ParseEvent, ParsedEntry, Parser};
use tar_core::{EntryType, Header, SparseEntry};

use crate::{ArchiveReader, NOT_A_FILE, as_path, link_node};

pub const BLOCK_BYTES: u64 = 512;
/// Long names and other extended headers are read into memory, so their size is limited.
const MAX_HEADER_BYTES: u32 = 1 << 20;
/// So is the map of a sparse file, which comes on top of them.
const MAX_MAP_BYTES: usize = 32 << 20;
const VOLUME_LABEL: EntryType = EntryType::Other(b'V');
const DAMAGED: &str = "the tar archive is damaged or cut short";

/// The oldest kind of tar has no mark, so its checksum has to tell.
pub fn is_first_block(start: &[u8]) -> bool {
    let Ok(block) = start.try_into() else { return start.is_empty() };
    start.get(257..262) == Some(b"ustar")
        || is_end(start)
        || Header::from_bytes(block).verify_checksum().is_ok()
}

/// One block of zeros ends an archive, whatever follows it.
fn is_end(headers: &[u8]) -> bool {
    headers.get(..BLOCK_BYTES as usize).is_some_and(|block| block.iter().all(|byte| *byte == 0))
}

impl ArchiveReader<'_, '_> {
    pub(crate) fn tar(&mut self, input: &mut dyn Read) -> Result<()> {
        let mut parser = parser();
        // This holds the next entry's headers, and may hold some of what follows them.
        let mut buffer = Vec::new();
        while !is_end(&buffer) {
            let (consumed, entry, sparse) = match parser.parse(&buffer).map_err(parse_error)? {
                ParseEvent::NeedData { min_bytes } => {
                    ensure!(min_bytes <= MAX_MAP_BYTES, "the map of a sparse file is too large");
                    // The parser starts over each time, so the buffer at least doubles.
                    let more = min_bytes.saturating_sub(buffer.len()).max(buffer.len());
                    input.take(more as u64).read_to_end(&mut buffer).context(DAMAGED)?;
                    // Some programs leave out the blocks that mark the end.
                    if buffer.is_empty() {
                        break;
                    }
                    ensure!(buffer.len() >= min_bytes, DAMAGED);
                    continue;
                }
                ParseEvent::End { .. } => break,
                ParseEvent::GlobalExtensions { consumed, .. } => {
                    self.count(consumed as u64)?;
                    buffer.drain(..consumed);
                    continue;
                }
                ParseEvent::Entry { consumed, entry } => (consumed, entry, None),
                ParseEvent::SparseEntry { consumed, entry, sparse_map, real_size } => {
                    (consumed, entry, Some(SparseMap { regions: sparse_map, size: real_size }))
                }
            };
            let mut buffered = &buffer[consumed..];
            self.tar_entry(&entry, sparse, &mut (&mut buffered).chain(&mut *input))?;
            let used = buffer.len() - buffered.len();
            buffer.drain(..used);
        }
        Ok(())
    }

    /// Adds an entry, and leaves `input` at the next one.
    fn tar_entry(
        &mut self,
        entry: &ParsedEntry,
        sparse: Option<SparseMap>,
        input: &mut dyn Read,
    ) -> Result<()> {
        use EntryType::{Block, Char, Directory, Fifo, Symlink};
        // Some programs state a size for what has no content.
        let is_bare = matches!(entry.entry_type, Directory | Symlink | Char | Block | Fifo);
        let stored = if is_bare { 0 } else { entry.size };
        let mut content = input.take(stored);
        if entry.entry_type == VOLUME_LABEL {
            self.count(stored)?;
        } else {
            let size = sparse.as_ref().map_or(stored, |map| map.size.max(stored));
            self.add(&entry.path, size, |this| this.tar_node(entry, sparse, &mut content))?;
        }
        let padding = stored.next_multiple_of(BLOCK_BYTES) - stored;
        let left = content.limit() + padding;
        let mut rest = content.into_inner().take(left);
        io::copy(&mut rest, &mut io::sink()).context(DAMAGED)?;
        // umoci ends a layer with the last byte of its last file.
        ensure!(rest.limit() == 0 || rest.limit() == padding && self.lower.is_some(), DAMAGED);
        Ok(())
    }

    fn tar_node(
        &mut self,
        entry: &ParsedEntry,
        sparse: Option<SparseMap>,
        content: &mut dyn Read,
    ) -> Result<TreeNode> {
        let target = entry.link_target.as_deref().unwrap_or_default();
        match (entry.entry_type, sparse) {
            (EntryType::Directory, _) => Ok(TreeNode::empty_directory()),
            (EntryType::Symlink, _) => link_node(target.len() as u64, &mut &*target),
            (EntryType::Link, _) => match self.earlier(target) {
                Some(TreeNode::Directory(_)) | None => {
                    bail!("it is a hard link to {:?}, which is no earlier file", as_path(target))
                }
                Some(content) => Ok(content.clone()),
            },
            (EntryType::Char | EntryType::Block | EntryType::Fifo, _) => Ok(NOT_A_FILE),
            _ if entry.path.ends_with(b"/") => Ok(TreeNode::empty_directory()),
            (_, None) => self.file(entry.mode, entry.size, content),
            (_, Some(map)) => {
                ensure!(map.fits(entry.size), "its map of holes does not fit its size");
                let mut filled =
                    SparseReader { content, regions: &map.regions, position: 0, size: map.size };
                self.file(entry.mode, map.size, &mut filled)
            }
        }
    }
}

fn parser() -> Parser {
    let limits = Limits {
        max_metadata_size: MAX_HEADER_BYTES,
        max_sparse_entries: MAX_MAP_BYTES / 32,
        ..Limits::default()
    };
    let mut parser = Parser::new(limits);
    // An owner or a date that cannot be read, such as one before 1970, is no part of a tree.
    parser.set_ignore_pax_errors(true);
    parser.set_allow_empty_path(true);
    parser
}

fn parse_error(error: ParseError) -> anyhow::Error {
    match error {
        ParseError::MetadataTooLarge { .. } => anyhow!("a header is larger than 1 MiB"),
        error => anyhow!("{DAMAGED}: {error}"),
    }
}

/// A sparse file has `size` bytes. All are zero, except those in the regions, which are stored.
struct SparseMap {
    regions: Vec<SparseEntry>,
    size: u64,
}

impl SparseMap {
    /// Says whether the regions are in order, lie in the file, and add up to `stored` bytes.
    fn fits(&self, stored: u64) -> bool {
        let end = self.regions.iter().try_fold(0, |end, region| {
            region.offset.checked_add(region.length).filter(|_| region.offset >= end)
        });
        end.is_some_and(|end| end <= self.size)
            && self.regions.iter().map(|region| region.length).sum::<u64>() == stored
    }
}

/// This reader fills in the holes of a map that fits.
struct SparseReader<'a> {
    content: &'a mut dyn Read,
    regions: &'a [SparseEntry],
    position: u64,
    size: u64,
}

impl Read for SparseReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let end = |region: &SparseEntry| region.offset + region.length;
        while let [first, rest @ ..] = self.regions
            && end(first) <= self.position
        {
            self.regions = rest;
        }
        let (source, until): (&mut dyn Read, _) = match self.regions.first() {
            Some(region) if region.offset <= self.position => (&mut *self.content, end(region)),
            Some(region) => (&mut io::repeat(0), region.offset),
            None => (&mut io::repeat(0), self.size),
        };
        let length = source.take(until - self.position).read(buffer)?;
        self.position += length as u64;
        Ok(length)
    }
}
