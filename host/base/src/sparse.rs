//! Writes files in which zeros take no room.
//!
//! As with `cp`, a copy has holes only if its original has. A file that was written in full may
//! need its blocks, as a swap file does.

use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};

/// Common file systems have no smaller hole.
const BLOCK_BYTES: usize = 4096;

/// Fills an empty file from its start.
pub struct SparseWriter<'a> {
    file: &'a File,
    length: u64,
    makes_holes: bool,
}

impl<'a> SparseWriter<'a> {
    /// Returns a writer that leaves a hole for each block of zeros.
    pub fn new(file: &'a File) -> Self {
        Self { file, length: 0, makes_holes: true }
    }

    /// Returns a writer that leaves holes if the `original` has any.
    pub fn like(original: &Metadata, file: &'a File) -> Self {
        Self { file, length: 0, makes_holes: has_holes(original) }
    }

    /// Says whether `bytes` start with a hole, and measures that hole or the data before the next.
    fn first_run(&self, bytes: &[u8]) -> (bool, usize) {
        if !self.makes_holes {
            return (false, bytes.len());
        }
        let is_zero = |block: &[u8]| *block == [0; BLOCK_BYTES][..block.len()];
        let rest_of_block = BLOCK_BYTES - (self.length % BLOCK_BYTES as u64) as usize;
        let (first, rest) = bytes.split_at(rest_of_block.min(bytes.len()));
        let is_hole = is_zero(first);
        let alike = rest.chunks(BLOCK_BYTES).take_while(|block| is_zero(block) == is_hole);
        (is_hole, first.len() + alike.map(<[u8]>::len).sum::<usize>())
    }
}

impl Write for SparseWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (is_hole, length) = self.first_run(bytes);
        if is_hole {
            self.file.set_len(self.length + length as u64)?;
        } else {
            self.file.write_all_at(&bytes[..length], self.length)?;
        }
        self.length += length as u64;
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Copies a file that is open at its start to an empty one.
pub fn copy(mut from: &File, mut to: &File) -> io::Result<u64> {
    if has_holes(&from.metadata()?) {
        io::copy(&mut io::BufReader::with_capacity(1 << 18, from), &mut SparseWriter::new(to))
    } else {
        // The kernel makes this copy, and may share the blocks.
        io::copy(&mut from, &mut to)
    }
}

pub fn has_holes(status: &Metadata) -> bool {
    status.blocks() * 512 + BLOCK_BYTES as u64 <= status.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_are_the_same_however_holes_and_writes_fall() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            let run = |_| vec![random.u8(..2); random.usize(..5 * BLOCK_BYTES)];
            let content: Vec<u8> = (0..6).flat_map(run).collect();
            let file = tempfile::tempfile().unwrap();
            let mut writer = SparseWriter::new(&file);
            for chunk in content.chunks(random.usize(100..3 * BLOCK_BYTES)) {
                writer.write_all(chunk).unwrap();
            }
            assert!(io::read_to_string(&file).unwrap().as_bytes() == content);
        }
    }

    #[test]
    fn a_copy_has_holes_only_if_the_original_has() {
        let [sparse, dense] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        sparse.set_len(1 << 20).unwrap();
        dense.write_all_at(&vec![0; 1 << 20], 0).unwrap();
        for original in [sparse, dense] {
            let duplicate = tempfile::tempfile().unwrap();
            assert_eq!(copy(&original, &duplicate).unwrap(), 1 << 20);
            let shape = |file: File| file.metadata().map(|it| (it.len(), has_holes(&it))).unwrap();
            assert_eq!(shape(duplicate), shape(original));
        }
    }
}
