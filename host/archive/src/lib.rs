//! Reads tar, zip and 7z archives into a [`TreeBuilder`].
//!
//! Invariant: no name from an archive reaches the file system while the archive is read.
//! The format is told from the content, whatever the file is called.

mod compression;
pub mod rootfs;
mod tar;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use belljar_store::{Hash, Kind, MAX_TREE_ENTRIES, TreeBuilder, TreeNode};

/// The files of one archive may add up to this size.
const MAX_UNPACKED_BYTES: u64 = 16 << 30;
/// A decompressor may ask for this much memory.
const MAX_WINDOW_KIB: u32 = 2 << 20;
const MAX_LINK_BYTES: u64 = 4095;
const NOT_A_FILE: TreeNode = TreeNode::Special("a device, a socket or a named pipe");

/// This callback stores the given number of bytes from the reader as a blob, and returns its id.
pub type PutBlob<'a> = dyn FnMut(u64, &mut dyn Read) -> Result<Hash> + 'a;

/// These are the entries of a tree by their paths, so each directory is followed by all that is in it.
type FlatTree = BTreeMap<PathBuf, TreeNode>;

pub fn read(file: File, put: &mut PutBlob<'_>) -> Result<TreeBuilder> {
    read_over(None, file, put)
}

/// If there is a `lower` tree, the archive is a layer of an image on top of that.
fn read_over(
    lower: Option<&FlatTree>,
    mut file: File,
    put: &mut PutBlob<'_>,
) -> Result<TreeBuilder> {
    ensure!(file.metadata()?.len() > 0, "the file is empty");
    let mut reader =
        ArchiveReader { builder: TreeBuilder::default(), put, lower, entries: 0, bytes: 0 };
    file.rewind()?;
    if let Some(mut input) = compression::open_tar(Box::new(&file))? {
        return reader.tar(&mut input).map(|()| reader.builder);
    }
    file.rewind()?;
    let mut input = BufReader::with_capacity(1 << 16, &file);
    match *input.fill_buf()? {
        [b'7', b'z', 0xBC, 0xAF, 0x27, 0x1C, ..] => reader.seven_zip(input),
        [b'P', b'K', ..=8, ..] => reader.zip(input),
        // A zip may have anything before it.
        _ => match zip::ZipArchive::new(&mut input) {
            Ok(_) => reader.zip(input),
            Err(_) => bail!("it is not a tar, zip or 7z archive"),
        },
    }?;
    Ok(reader.builder)
}

/// Leaves the content of each file in the directory `blobs`, named by its id.
fn read_into(archive: File, lower: Option<&FlatTree>, blobs: &Path) -> Result<TreeBuilder> {
    read_over(lower, archive, &mut |size, content| put_blob(blobs, size, content))
}

fn put_blob(blobs: &Path, size: u64, mut content: &mut dyn Read) -> Result<Hash> {
    let mut copy = tempfile::NamedTempFile::new_in(blobs)?;
    let hash = Hash::copy_and_hash(Kind::File, size, &mut content, &mut copy)?;
    copy.persist(blobs.join(hash.to_string()))?;
    Ok(hash)
}

struct ArchiveReader<'a, 'b> {
    builder: TreeBuilder,
    put: &'a mut PutBlob<'b>,
    lower: Option<&'a FlatTree>,
    entries: usize,
    bytes: u64,
}

impl ArchiveReader<'_, '_> {
    fn zip(&mut self, input: impl Read + Seek) -> Result<()> {
        const DOS_DIRECTORY: u32 = 0x10;
        let mut archive =
            zip::ZipArchive::new(input).context("the zip archive is damaged or cut short")?;
        for index in 0..archive.len() {
            let mut entry = archive.by_index(index)?;
            let (name, size) = (with_slashes(entry.name_raw()), entry.size());
            let attributes = entry.external_attributes();
            // As in libarchive, an entry has a mode only if it says that it was made on Unix.
            let mode = match entry.system() {
                _ if name.ends_with(b"/") => DIRECTORY,
                zip::System::Unix => attributes >> 16,
                zip::System::Dos if attributes & DOS_DIRECTORY != 0 => DIRECTORY,
                _ => 0,
            };
            self.add(&name, size, |this| this.by_mode(mode, size, &mut entry))?;
        }
        Ok(())
    }

    fn seven_zip(&mut self, input: impl Read + Seek) -> Result<()> {
        const HAS_UNIX_MODE: u32 = 0x8000;
        let damaged = |error| anyhow!("the 7z archive is damaged or cut short: {error}");
        let password = sevenz_rust2::Password::empty();
        let limit = MAX_WINDOW_KIB as _;
        let mut archive =
            sevenz_rust2::ArchiveReader::new_with_memory_limit(input, password, limit)
                .map_err(damaged)?;
        let mut outcome = Ok(());
        let read = archive.for_each_entries(|entry, content| {
            let mode = match entry.windows_attributes {
                _ if entry.is_directory => DIRECTORY,
                attributes if attributes & HAS_UNIX_MODE != 0 => attributes >> 16,
                _ => 0,
            };
            let name = with_slashes(entry.name.as_bytes());
            outcome = self.add(&name, entry.size, |this| this.by_mode(mode, entry.size, content));
            if outcome.is_ok() { Ok(true) } else { Err(io::Error::other("stopped").into()) }
        });
        outcome.and(read.map_err(damaged))
    }

    fn add(
        &mut self,
        name: &[u8],
        size: u64,
        content: impl FnOnce(&mut Self) -> Result<TreeNode>,
    ) -> Result<()> {
        self.count(size)?;
        // File hosts begin a zip with an entry for its root, under this name.
        let name = if name == b"/" { b"." } else { name };
        let added =
            content(self).and_then(|content| self.builder.insert(self.path_of(name), content));
        added.with_context(|| format!("in its entry {:?}", as_path(&name[..name.len().min(300)])))
    }

    /// Some programs give the entries of a layer absolute paths, which start at the image's top.
    fn path_of<'n>(&self, name: &'n [u8]) -> &'n Path {
        let path = as_path(name);
        path.strip_prefix("/").ok().filter(|_| self.lower.is_some()).unwrap_or(path)
    }

    /// Returns the entry that a hard link names, which may be in a lower layer.
    fn earlier(&self, name: &[u8]) -> Option<&TreeNode> {
        let path = self.path_of(name);
        self.builder.get(path).or_else(|| self.lower?.get(path.strip_prefix(".").unwrap_or(path)))
    }

    fn count(&mut self, size: u64) -> Result<()> {
        (self.entries, self.bytes) = (self.entries + 1, self.bytes.saturating_add(size));
        ensure!(self.entries <= MAX_TREE_ENTRIES, "it has more than {MAX_TREE_ENTRIES} entries");
        let limit = MAX_UNPACKED_BYTES >> 30;
        ensure!(self.bytes <= MAX_UNPACKED_BYTES, "it unpacks to more than {limit} GiB");
        Ok(())
    }

    fn by_mode(&mut self, mode: u32, size: u64, content: &mut dyn Read) -> Result<TreeNode> {
        match mode & 0o170000 {
            DIRECTORY => Ok(TreeNode::empty_directory()),
            0o120000 => link_node(size, content),
            0o020000 | 0o060000 | 0o140000 => Ok(NOT_A_FILE),
            // A pipe counts as a file here: that is how zip marks what it read from standard input.
            _ => self.file(mode, size, content),
        }
    }

    fn file(&mut self, mode: u32, size: u64, content: &mut dyn Read) -> Result<TreeNode> {
        let hash = (self.put)(size, &mut ExactReader { content, left: size })?;
        Ok(TreeNode::File(hash, Kind::of_file(mode & 0o111 != 0)))
    }
}

const DIRECTORY: u32 = 0o040000;

/// Reads the target of a link, which has `size` bytes.
pub fn link_node(size: u64, content: &mut dyn Read) -> Result<TreeNode> {
    ensure!((1..=MAX_LINK_BYTES).contains(&size), "it is a link to a path of {size} bytes");
    let mut target = Vec::new();
    ExactReader { content, left: size }.read_to_end(&mut target)?;
    ensure!(!target.contains(&0), "it is a link to a path with a NUL in it");
    Ok(TreeNode::Link(as_path(&target).to_owned()))
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// Turns the backslashes with which some Windows programs separate directories into slashes.
fn with_slashes(name: &[u8]) -> Vec<u8> {
    let windows = !name.contains(&b'/');
    name.iter().map(|byte| if windows && *byte == b'\\' { b'/' } else { *byte }).collect()
}

/// This reader fails unless the content has the size that the archive states.
struct ExactReader<'a> {
    content: &'a mut dyn Read,
    left: u64,
}

impl Read for ExactReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.content.read(buffer)?;
        if length == 0 && self.left > 0 && !buffer.is_empty() {
            return Err(io::Error::other("the archive is cut short"));
        }
        let left = self.left.checked_sub(length as u64);
        self.left = left.ok_or_else(|| io::Error::other("it is larger than the archive states"))?;
        Ok(length)
    }
}
