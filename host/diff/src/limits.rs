//! How far an explanation goes.

use std::time::Duration;

/// Of one difference.
pub const MAX_LINES: usize = 40;
/// Of one line, name or value.
pub const MAX_WIDTH: usize = 160;
/// The lines or strings of one file that are compared, from the first that differs.
pub const MAX_PIECES: usize = 200_000;

#[derive(Clone, Copy, Debug)]
pub struct DiffLimits {
    /// Of archives within archives.
    pub depth: usize,
    /// Of a larger file, only the first bytes that differ are shown.
    pub file_bytes: u64,
    /// What may be decompressed in all.
    pub unpacked_bytes: u64,
    /// Of one archive; also the sections and the symbols of one ELF file.
    pub members: usize,
    pub differences: usize,
    /// After this, the comparison goes on only until it has one difference.
    pub time: Duration,
}

impl Default for DiffLimits {
    fn default() -> Self {
        Self {
            depth: 8,
            file_bytes: 256 << 20,
            unpacked_bytes: 512 << 20,
            members: 500_000,
            differences: 100,
            time: Duration::from_secs(20),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Limit {
    Depth,
    FileBytes,
    UnpackedBytes,
    Members,
    Pieces,
    Differences,
    Time,
}

impl DiffLimits {
    pub(crate) fn describe(&self, limit: Limit) -> String {
        match limit {
            Limit::Depth => format!("containers are opened only {} deep", self.depth),
            Limit::FileBytes => {
                format!("a file of more than {} is not taken apart", size(self.file_bytes))
            }
            Limit::UnpackedBytes => {
                format!("no more than {} is decompressed", size(self.unpacked_bytes))
            }
            Limit::Members => {
                format!("a container of more than {} parts is not taken apart", self.members)
            }
            Limit::Pieces => format!("only {MAX_PIECES} lines or strings of a file are compared"),
            Limit::Differences => format!("only {} differences are listed", self.differences),
            Limit::Time => format!("the comparison was cut short after {:?}", self.time),
        }
    }
}

pub fn size(bytes: u64) -> String {
    if bytes >= 1 << 20 { format!("{} MiB", bytes >> 20) } else { format!("{bytes} bytes") }
}
