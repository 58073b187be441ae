//! Puts the entries of a directory in a chosen order, as many as one call returns.

use std::mem::offset_of;
use std::ops::Range;

use crate::watch::caller::number;

/// This field of a directory entry says where the next call continues.
const POSITION: Range<usize> = offset_of!(libc::dirent64, d_off)..LENGTH.start;
const LENGTH: Range<usize> =
    offset_of!(libc::dirent64, d_reclen)..offset_of!(libc::dirent64, d_type);
const NAME: usize = offset_of!(libc::dirent64, d_name);

/// Sorts by name the entries that one `getdents64` has returned. Returns whether there are at least
/// two besides `.` and `..`.
pub fn sort(entries: &mut [u8], is_reversed: bool) -> bool {
    let original = entries.to_vec();
    let mut rest = &original[..];
    let listed: Vec<&[u8]> = std::iter::from_fn(|| {
        let length = number(rest.get(LENGTH)?) as usize;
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
        at += entry.len();
    }
    let is_dot = |name: &[u8]| name.starts_with(b".\0") || name.starts_with(b"..\0");
    listed.iter().filter(|entry| !is_dot(&entry[NAME..])).count() > 1
}
