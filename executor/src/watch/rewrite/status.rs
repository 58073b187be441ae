//! Reads and changes the status of a file, in both forms in which the kernel gives it.

use std::mem::offset_of;

use libc::{stat, statx};

use super::clock::TIME_BYTES;
use crate::watch::caller::decode_word;

/// The offsets of the fields in one form.
pub struct StatusLayout {
    pub size: usize,
    mode: usize,
    inode: usize,
    /// The mtime comes first and the ctime second.
    times: &'static [usize],
    device: fn(&[u8]) -> u64,
}

pub const STAT: StatusLayout = StatusLayout {
    size: size_of::<stat>(),
    mode: offset_of!(stat, st_mode),
    inode: offset_of!(stat, st_ino),
    times: &[offset_of!(stat, st_mtime), offset_of!(stat, st_ctime), offset_of!(stat, st_atime)],
    device: |bytes| decode_word(&bytes[offset_of!(stat, st_dev)..][..8]),
};

pub const STATX: StatusLayout = StatusLayout {
    size: size_of::<statx>(),
    mode: offset_of!(statx, stx_mode),
    inode: offset_of!(statx, stx_ino),
    times: &[
        offset_of!(statx, stx_mtime),
        offset_of!(statx, stx_ctime),
        offset_of!(statx, stx_atime),
        offset_of!(statx, stx_btime),
    ],
    device: |bytes| {
        let part = |offset: usize| decode_word(&bytes[offset..][..4]) as u32;
        libc::makedev(
            part(offset_of!(statx, stx_dev_major)),
            part(offset_of!(statx, stx_dev_minor)),
        )
    },
};

pub struct FileStatus<'a> {
    pub layout: &'a StatusLayout,
    pub bytes: &'a mut [u8],
}

impl FileStatus<'_> {
    /// Whether it is a file, directory or link, as opposed to a pipe, socket or device.
    pub fn is_on_disk(&self) -> bool {
        let mode = decode_word(&self.bytes[self.layout.mode..][..2]) as libc::mode_t;
        matches!(mode & libc::S_IFMT, libc::S_IFREG | libc::S_IFDIR | libc::S_IFLNK)
    }

    /// The numbers of the device and of the inode.
    pub fn identity(&self) -> (u64, u64) {
        ((self.layout.device)(self.bytes), decode_word(&self.bytes[self.layout.inode..][..8]))
    }

    pub fn set_inode(&mut self, number: u64) {
        self.bytes[self.layout.inode..][..8].copy_from_slice(&number.to_le_bytes());
    }

    /// The seconds and nanoseconds of the ctime.
    pub fn changed(&self) -> (i64, u32) {
        let time = &self.bytes[self.layout.times[1]..];
        (decode_word(&time[..8]).cast_signed(), decode_word(&time[8..12]) as u32)
    }

    /// Passes each time to `edit`, and returns its answers for the mtime and the ctime.
    pub fn edit_times(&mut self, edit: impl Fn(&mut [u8]) -> bool) -> [bool; 2] {
        let times = self.layout.times.iter().map(|at| edit(&mut self.bytes[*at..][..TIME_BYTES]));
        let answers: Vec<_> = times.collect();
        [answers[0], answers[1]]
    }
}
