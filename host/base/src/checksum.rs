//! Computes a checksum of any kind over a stream.

use std::io::{self, BufReader, Read, Write};

use sha2::digest::{Digest, Output};

/// Feeds all that is written to it to a hasher.
pub struct HashWriter<D>(pub D);

impl<D: Digest> Write for HashWriter<D> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Hashes the rest of `content`.
pub fn of<D: Digest>(content: impl Read) -> io::Result<Output<D>> {
    let mut hasher = HashWriter(D::new());
    io::copy(&mut BufReader::with_capacity(1 << 16, content), &mut hasher)?;
    Ok(hasher.0.finalize())
}
