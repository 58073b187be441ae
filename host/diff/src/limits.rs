//! How far an explanation goes.

use std::time::Duration;

/// One difference shows at most so many lines.
pub const MAX_LINES: usize = 40;
/// A line, name or value is cut to so many bytes.
pub const MAX_WIDTH: usize = 160;
/// So many lines or strings of a file are compared, from the first that differs.
pub const MAX_PIECES: usize = 200_000;

#[derive(Clone, Copy, Debug)]
pub struct DiffLimits {
    /// Archives within archives are opened to this depth.
    pub depth: usize,
    /// A larger file is not taken apart: only its first differing bytes are shown.
    pub file_bytes: u64,
    /// One comparison decompresses at most so many bytes.
    pub unpacked_bytes: u64,
    /// An archive may have so many members, and an ELF file so many sections and symbols.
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
pub enum LimitKind {
    Depth,
    FileBytes,
    UnpackedBytes,
    Members,
    Pieces,
    Differences,
    Time,
}

impl DiffLimits {
    pub(crate) fn describe(&self, limit: LimitKind) -> String {
        match limit {
            LimitKind::Depth => format!("containers are opened only {} deep", self.depth),
            LimitKind::FileBytes => {
                format!("a file of more than {} is not taken apart", size(self.file_bytes))
            }
            LimitKind::UnpackedBytes => {
                format!("no more than {} is decompressed", size(self.unpacked_bytes))
            }
            LimitKind::Members => {
                format!("a container of more than {} parts is not taken apart", self.members)
            }
            LimitKind::Pieces => {
                format!("only {MAX_PIECES} lines or strings of a file are compared")
            }
            LimitKind::Differences => format!("only {} differences are listed", self.differences),
            LimitKind::Time => format!("the comparison was cut short after {:?}", self.time),
        }
    }
}

pub fn size(bytes: u64) -> String {
    if bytes >= 1 << 20 { format!("{} MiB", bytes >> 20) } else { format!("{bytes} bytes") }
}
