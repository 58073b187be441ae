//! Takes the compression off a tar archive, which the first bytes tell.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use anyhow::{Result, bail};
use lzma_rust2::{LzipReader, LzmaReader, XzReader};

use crate::{MAX_WINDOW_KIB, tar};

/// A server that compresses what is compressed already makes two layers.
const MAX_LAYERS: usize = 4;

/// Returns the tar archive in `input`, or `None` if there is none.
pub fn open_tar<'a>(mut input: Box<dyn Read + 'a>) -> Result<Option<Box<dyn Read + 'a>>> {
    for _ in 0..=MAX_LAYERS {
        let mut start = Vec::new();
        input.by_ref().take(tar::BLOCK_BYTES).read_to_end(&mut start)?;
        let whole = BufReader::with_capacity(1 << 16, Cursor::new(start.clone()).chain(input));
        input = match start[..] {
            _ if tar::is_first_block(&start) => return Ok(Some(Box::new(whole))),
            [0x1F, 0x8B, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(whole)),
            [b'B', b'Z', b'h', ..] => Box::new(bzip2::bufread::MultiBzDecoder::new(whole)),
            [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => {
                Box::new(XzReader::new_mem_limit(whole, true, MAX_WINDOW_KIB))
            }
            [b'L', b'Z', b'I', b'P', ..] => Box::new(LzipReader::new(whole)),
            // The format has no mark. These are its usual settings, or any with an unknown size.
            [0x5D, 0, 0, ..] | [..225, 0, 0, _, _, 0xFF, 0xFF, 0xFF, 0xFF, ..] => {
                Box::new(LzmaReader::new_mem_limit(whole, MAX_WINDOW_KIB, None)?)
            }
            // The second pattern is a skippable frame, with which parallel compressors begin.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
                let mut decoder = zstd::Decoder::with_buffer(whole)?;
                decoder.window_log_max(MAX_WINDOW_KIB.ilog2() + 10)?;
                Box::new(decoder)
            }
            [0x04, 0x22, 0x4D, 0x18, ..] | [0x02, 0x21, 0x4C, 0x18, ..] => {
                Box::new(Lz4Frames(lz4_flex::frame::FrameDecoder::new(whole)))
            }
            [0x1F, 0x9D, ..] => bail!("the format of compress (.Z) is not supported"),
            _ => break,
        };
    }
    Ok(None)
}

/// This reader goes on after the end of a frame, where the decoder alone would report the end.
struct Lz4Frames<R: BufRead>(lz4_flex::frame::FrameDecoder<R>);

impl<R: BufRead> Read for Lz4Frames<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.0.read(buffer)?;
            if length > 0 || buffer.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(length);
            }
        }
    }
}
