//! Writes a git pack and its index, both in version 2 (see gitformat-pack(5)).
//!
//! Objects are stored whole. Looking for deltas would cost more time than the space is worth.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use belljar_base::checksum;
use belljar_store::{Hash, Kind};
use flate2::write::ZlibEncoder;
use flate2::{Compression, CrcWriter};
use sha1::{Digest, Sha1};
use tempfile::NamedTempFile;

const HEADER: &[u8; 12] = b"PACK\0\0\0\x02\0\0\0\0";
const COUNT_OFFSET: u64 = 8;
/// In the index, an offset with this bit is a position in the table of large offsets.
const LARGE: u32 = 1 << 31;

pub struct PackWriter {
    directory: PathBuf,
    file: BufWriter<NamedTempFile>,
    length: u64,
    objects: BTreeMap<Hash, PackEntry>,
    /// The compressor is reused, because making one costs more than compressing a small file.
    compressor: ZlibEncoder<Vec<u8>>,
}

struct PackEntry {
    offset: u64,
    crc: u32,
}

impl PackWriter {
    /// Git takes no notice of the pack until it is finished.
    pub fn create(directory: PathBuf) -> io::Result<Self> {
        let mut file = BufWriter::with_capacity(1 << 18, temporary(&directory)?);
        file.write_all(HEADER)?;
        let compressor = ZlibEncoder::new(Vec::new(), Compression::fast());
        let length = HEADER.len() as u64;
        Ok(Self { directory, file, length, objects: BTreeMap::new(), compressor })
    }

    /// Adds an object that the pack does not have yet.
    pub fn add(&mut self, hash: Hash, kind: Kind, content: &[u8]) -> io::Result<()> {
        *self.compressor.get_mut() = entry_header(kind, content.len() as u64);
        self.compressor.write_all(content)?;
        let entry = self.compressor.reset(Vec::new())?;
        self.file.write_all(&entry)?;
        self.objects.insert(hash, PackEntry { offset: self.length, crc: crc32fast::hash(&entry) });
        self.length += entry.len() as u64;
        Ok(())
    }

    /// Adds a blob of any size, and takes it out again unless its id turns out to be `wanted`.
    pub fn add_stream(
        &mut self,
        size: u64,
        mut content: &mut dyn Read,
        wanted: impl FnOnce(Hash) -> bool,
    ) -> io::Result<Hash> {
        let mut entry = CrcWriter::new(&mut self.file);
        entry.write_all(&entry_header(Kind::File, size))?;
        let mut compressor = ZlibEncoder::new(entry, Compression::fast());
        let hash = Hash::copy_and_hash(Kind::File, size, &mut content, &mut compressor)?;
        let crc = compressor.finish()?.crc().sum();
        if wanted(hash) {
            self.objects.insert(hash, PackEntry { offset: self.length, crc });
            self.length = self.file.stream_position()?;
        } else {
            self.file.seek(SeekFrom::Start(self.length))?;
        }
        Ok(hash)
    }

    pub fn finish(self) -> io::Result<()> {
        if self.objects.is_empty() {
            return Ok(());
        }
        let mut pack = self.file.into_inner()?;
        pack.as_file().set_len(self.length)?;
        pack.as_file().write_all_at(&(self.objects.len() as u32).to_be_bytes(), COUNT_OFFSET)?;
        pack.rewind()?;
        let checksum = checksum::of::<Sha1>(&mut pack)?;
        pack.write_all(&checksum)?;
        let mut index = temporary(&self.directory)?;
        index.write_all(&encode_index(&self.objects, &checksum))?;
        // Readers find a pack by its index, so the index comes last.
        for (file, extension) in [(pack, "pack"), (index, "idx")] {
            file.as_file().sync_data()?;
            let name = format!("pack-{}.{extension}", hex::encode(checksum));
            file.persist(self.directory.join(name))?;
        }
        Ok(())
    }
}

/// Makes a temporary file that is readable by all, and is removed unless it is given a name.
pub fn temporary(directory: &Path) -> io::Result<NamedTempFile> {
    let permissions = std::os::unix::fs::PermissionsExt::from_mode(0o444);
    tempfile::Builder::new().prefix("tmp_").permissions(permissions).tempfile_in(directory)
}

/// Encodes the type and the size of a pack's entry, seven bits at a time.
fn entry_header(kind: Kind, size: u64) -> Vec<u8> {
    let object_type = if kind == Kind::Tree { 2 } else { 3 };
    let mut header = Vec::new();
    let (mut byte, mut rest) = (object_type << 4 | size as u8 & 0xF, size >> 4);
    while rest > 0 {
        header.push(byte | 0x80);
        (byte, rest) = (rest as u8 & 0x7F, rest >> 7);
    }
    header.push(byte);
    header
}

fn encode_index(objects: &BTreeMap<Hash, PackEntry>, pack_checksum: &[u8]) -> Vec<u8> {
    let mut index = b"\xFFtOc\0\0\0\x02".to_vec();
    let hashes: Vec<_> = objects.keys().collect();
    for first_byte in 0..=u8::MAX {
        let up_to_here = hashes.partition_point(|hash| hash.as_bytes()[0] <= first_byte);
        index.extend((up_to_here as u32).to_be_bytes());
    }
    index.extend(hashes.iter().flat_map(|hash| hash.as_bytes()));
    index.extend(objects.values().flat_map(|object| object.crc.to_be_bytes()));
    let mut large = Vec::new();
    for PackEntry { offset, .. } in objects.values() {
        if *offset < LARGE.into() {
            index.extend((*offset as u32).to_be_bytes());
        } else {
            index.extend((LARGE | large.len() as u32).to_be_bytes());
            large.push(offset.to_be_bytes());
        }
    }
    index.extend(large.as_flattened());
    index.extend(pack_checksum);
    index.extend(Sha1::digest(&index));
    index
}
