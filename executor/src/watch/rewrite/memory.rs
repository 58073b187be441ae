//! Edits the memory of a traced thread: the results of its calls, and its initial stack.

use std::io;
use std::mem::offset_of;
use std::ops::Range;

use rustix::process::Pid;

use crate::sys::trace;
use crate::watch::caller::decode_word;

/// A call that has succeeded, and whose thread has not seen the result yet.
pub struct ReturningCall {
    pub thread: Pid,
    pub arguments: [u64; 6],
    pub result: usize,
}

impl ReturningCall {
    /// The descriptor and the address of the path, in a call such as `openat`.
    pub fn path_at(&self) -> (i32, u64) {
        (self.arguments[0] as i32, self.arguments[1])
    }

    /// Changes the memory that an argument points to, unless that is null.
    pub fn edit(
        &self,
        argument: usize,
        length: usize,
        edit: impl FnOnce(&mut [u8]),
    ) -> io::Result<()> {
        let (address, mut bytes) = (self.arguments[argument], vec![0; length]);
        if address == 0 || length == 0 {
            return Ok(());
        }
        trace::read_memory(self.thread, address, &mut bytes)?;
        edit(&mut bytes);
        trace::write_memory(self.thread, address, &bytes)
    }
}

/// This field of a directory entry says where the next call continues.
const POSITION: Range<usize> = offset_of!(libc::dirent64, d_off)..LENGTH.start;
const LENGTH: Range<usize> =
    offset_of!(libc::dirent64, d_reclen)..offset_of!(libc::dirent64, d_type);
const NAME: usize = offset_of!(libc::dirent64, d_name);

const INODE: Range<usize> = offset_of!(libc::dirent64, d_ino)..POSITION.start;

/// Sorts by name the entries that one `getdents64` has returned, and passes the name and the inode
/// number of each through `renumber`. Returns whether there are at least two besides `.` and `..`.
pub fn sort_listing(
    entries: &mut [u8],
    is_reversed: bool,
    mut renumber: impl FnMut(&[u8], u64) -> u64,
) -> bool {
    let original = entries.to_vec();
    let mut rest = &original[..];
    let listed: Vec<&[u8]> = std::iter::from_fn(|| {
        let length = decode_word(rest.get(LENGTH)?) as usize;
        rest.split_off(..length).filter(|_| length > NAME)
    })
    .collect();
    let mut sorted = listed.clone();
    // Each name ends in a NUL, so the padding behind it never affects the order.
    sorted.sort_unstable_by_key(|entry| &entry[NAME..]);
    if is_reversed {
        sorted.reverse();
    }
    let mut at = 0;
    for (entry, replaced) in sorted.into_iter().zip(&listed) {
        entries[at..][..entry.len()].copy_from_slice(entry);
        entries[at..][POSITION].copy_from_slice(&replaced[POSITION]);
        let name = entry[NAME..].split(|byte| *byte == 0).next().unwrap_or_default();
        let number = renumber(name, decode_word(&entry[INODE]));
        entries[at..][INODE].copy_from_slice(&number.to_le_bytes());
        at += entry.len();
    }
    let is_dot = |name: &[u8]| name.starts_with(b".\0") || name.starts_with(b"..\0");
    listed.iter().filter(|entry| !is_dot(&entry[NAME..])).count() > 1
}

const WORD: usize = 8;

/// Hides the vDSO, through which a new program would read the clock without a system call.
///
/// The program's stack holds the count of its arguments, two lists that each end in a null
/// (arguments and environment), and then the auxiliary vector, which has pairs of a key and a
/// value.
pub fn hide_vdso(thread: Pid, stack: u64) -> io::Result<()> {
    let mut words = StackReader { thread, next: stack + WORD as u64, ahead: Vec::new() };
    for _list in 0..2 {
        while words.take()? != 0 {}
    }
    loop {
        let address = words.next;
        match (words.take()?, words.take()?) {
            (libc::AT_NULL, _) => return Ok(()),
            (libc::AT_SYSINFO_EHDR, _) => {
                return trace::write_memory(thread, address, &libc::AT_IGNORE.to_le_bytes());
            }
            _ => {}
        }
    }
}

struct StackReader {
    thread: Pid,
    next: u64,
    /// The words from `next` to the end of its page, in reverse order.
    ahead: Vec<u64>,
}

impl StackReader {
    fn take(&mut self) -> io::Result<u64> {
        if self.ahead.is_empty() {
            let mut page = vec![0; 4096 - self.next as usize % 4096];
            trace::read_memory(self.thread, self.next, &mut page)?;
            self.ahead = page.chunks(WORD).rev().map(decode_word).collect();
        }
        self.next += WORD as u64;
        Ok(self.ahead.pop().unwrap_or(0))
    }
}
