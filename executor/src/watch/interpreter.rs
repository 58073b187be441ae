//! Finds the interpreter that the kernel opens, without a system call, when a program is run.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use object::elf::{ELFCLASS64, ELFMAG, FileHeader32, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{Endianness, ReadCache};
use rustix::fs::{Mode, OFlags};

/// The kernel reads this much of a script to find its interpreter.
const HEAD_BYTES: usize = 256;

/// The interpreter of a script, or the dynamic loader of an ELF program.
pub fn interpreter_of(program: &[u8]) -> io::Result<Option<Vec<u8>>> {
    let flags = OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(program, flags, Mode::empty())?);
    let mut head = [0; HEAD_BYTES];
    let length = file.read_at(&mut head, 0)?;
    Ok(match head[..length].split_at_checked(ELFMAG.len()) {
        Some((magic, [ELFCLASS64, ..])) if magic == ELFMAG => loader::<FileHeader64<_>>(file),
        Some((magic, _)) if magic == ELFMAG => loader::<FileHeader32<_>>(file),
        _ => head[..length].strip_prefix(b"#!").and_then(first_word),
    })
}

fn first_word(text: &[u8]) -> Option<Vec<u8>> {
    let line = text.split(|byte| matches!(byte, b'\n' | 0)).next()?;
    line.split(|byte| matches!(byte, b' ' | b'\t')).find(|word| !word.is_empty()).map(Vec::from)
}

/// Finds an ELF program's loader. A malformed program has none, since the kernel will not run it.
fn loader<Header: FileHeader<Endian = Endianness>>(file: File) -> Option<Vec<u8>> {
    let data = &ReadCache::new(file);
    let header = Header::parse(data).ok()?;
    let order = header.endian().ok()?;
    let mut segments = header.program_headers(order, data).ok()?.iter();
    segments.find_map(|segment| {
        let is_path = segment.p_filesz(order).into() <= libc::PATH_MAX as u64;
        is_path.then(|| segment.interpreter(order, data).ok()?.map(Vec::from))?
    })
}
