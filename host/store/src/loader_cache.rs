//! Reads `/etc/ld.so.cache`, in which glibc's dynamic loader looks up libraries by name.
//!
//! The file has a header, a table of entries, and the strings that the entries point at. All
//! numbers are in the machine's byte order. Before glibc 2.32, a table in an older format came first.

use std::collections::BTreeMap;
use std::ffi::CStr;

const MAGIC: &[u8] = b"glibc-ld.so.cache1.1";
const HEADER_BYTES: usize = 48;
const ENTRY_BYTES: usize = 24;

const OLD_MAGIC: &[u8] = b"ld.so-1.7.0\0";
const OLD_HEADER_BYTES: usize = 16;
const OLD_ENTRY_BYTES: usize = 12;

/// No path is longer, and the bound keeps the work linear however the strings overlap.
const MAX_STRING_BYTES: usize = 4096;

/// Maps each name to its files, in the order in which the loader considers them.
pub type SharedLibraries<'a> = BTreeMap<&'a [u8], Vec<SharedLibrary<'a>>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SharedLibrary<'a> {
    /// The flags say which kind of program the library is for, such as 32 or 64 bits.
    pub flags: u32,
    pub path: &'a [u8],
}

/// Returns `None` if the file is damaged, or of an unknown format.
pub fn parse(file: &[u8]) -> Option<SharedLibraries<'_>> {
    let cache = after_old_table(file)?;
    let count = number(cache.strip_prefix(MAGIC)?, 0)? as usize;
    let table = cache.get(HEADER_BYTES..)?.get(..count.checked_mul(ENTRY_BYTES)?)?;
    let mut libraries = SharedLibraries::new();
    for entry in table.chunks(ENTRY_BYTES) {
        let (name, path) = (string(cache, number(entry, 4)?)?, string(cache, number(entry, 8)?)?);
        libraries.entry(name).or_default().push(SharedLibrary { flags: number(entry, 0)?, path });
    }
    Some(libraries)
}

fn after_old_table(file: &[u8]) -> Option<&[u8]> {
    let Some(rest) = file.strip_prefix(OLD_MAGIC) else { return Some(file) };
    let table = (number(rest, 0)? as usize).checked_mul(OLD_ENTRY_BYTES)?;
    file.get(table.checked_add(OLD_HEADER_BYTES)?.checked_next_multiple_of(8)?..)
}

fn number(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

fn string(cache: &[u8], offset: u32) -> Option<&[u8]> {
    let rest = cache.get(offset as usize..)?;
    Some(CStr::from_bytes_until_nul(&rest[..rest.len().min(MAX_STRING_BYTES)]).ok()?.to_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cache(entries: &[(u32, &str, &str)]) -> Vec<u8> {
        let mut table = [MAGIC, &(entries.len() as u32).to_ne_bytes(), &[0; 24]].concat();
        let mut strings = Vec::new();
        for (flags, name, path) in entries {
            table.extend(flags.to_ne_bytes());
            for text in [name, path] {
                let offset = HEADER_BYTES + entries.len() * ENTRY_BYTES + strings.len();
                table.extend((offset as u32).to_ne_bytes());
                strings.extend(text.bytes().chain([0]));
            }
            table.extend([0; 12]);
        }
        [table, strings].concat()
    }

    const ENTRIES: [(u32, &str, &str); 3] =
        [(0x303, "b.so", "/lib64/b.so"), (3, "b.so", "/lib/b.so"), (3, "a.so", "/lib/a.so")];

    #[test]
    fn a_name_has_all_its_files_in_order_with_or_without_an_old_table() {
        let new = cache(&ENTRIES);
        let both = [OLD_MAGIC, &1u32.to_ne_bytes(), &[0; 16], &new].concat();
        for file in [&new, &both] {
            let libraries = parse(file).unwrap();
            let expected = [
                SharedLibrary { flags: 0x303, path: b"/lib64/b.so" },
                SharedLibrary { flags: 3, path: b"/lib/b.so" },
            ];
            assert_eq!((libraries.len(), &libraries[&b"b.so"[..]][..]), (2, &expected[..]));
        }
    }

    #[test]
    fn a_file_that_is_cut_short_is_refused() {
        let file = cache(&ENTRIES);
        (0..file.len()).for_each(|length| assert_eq!(parse(&file[..length]), None));
    }
}
