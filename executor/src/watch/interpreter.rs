//! Finds the interpreter that the kernel opens, without a system call, when a program is run.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use object::elf::{ELFCLASS64, ELFMAG, FileHeader32, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{Endianness, ReadCache};
use rustix::fs::{Mode, OFlags};

use super::paths::{PathClass, PathTarget, ResolvedPath};
use crate::action::UnstartableInput;

/// The kernel reads this much of a script to find its interpreter.
const HEAD_BYTES: usize = 256;

/// The interpreter of a script, or the dynamic loader of an ELF program.
pub fn interpreter_of(program: &[u8]) -> io::Result<Option<Vec<u8>>> {
    let file = open(program)?;
    let mut head = [0; HEAD_BYTES];
    let length = file.read_at(&mut head, 0)?;
    Ok(match head[..length].split_at_checked(ELFMAG.len()) {
        Some((magic, [ELFCLASS64, ..])) if magic == ELFMAG => loader::<FileHeader64<_>>(file),
        Some((magic, _)) if magic == ELFMAG => loader::<FileHeader32<_>>(file),
        _ => head[..length].strip_prefix(b"#!").and_then(first_word),
    })
}

/// Says why running `program`, whose interpreter is the one given, is bound to fail, if it is.
pub fn why_unstartable(
    program: &[u8],
    interpreter: Option<&ResolvedPath>,
) -> Option<UnstartableInput> {
    let (file, mut head) = (open(program).ok()?, Vec::new());
    if rustix::fs::fstat(&file).ok()?.st_mode & libc::S_IXUSR == 0 {
        return Some(UnstartableInput::NotExecutable);
    }
    file.take(HEAD_BYTES as u64).read_to_end(&mut head).ok()?;
    let line = head.split(|byte| *byte == b'\n').next()?;
    if line.starts_with(b"#!") && line.ends_with(b"\r") {
        return Some(UnstartableInput::CarriageReturn);
    }
    let missing =
        interpreter.filter(|it| it.node == PathTarget::Missing || it.class == PathClass::Denied)?;
    Some(UnstartableInput::MissingInterpreter(OsStr::from_bytes(&missing.path).into()))
}

fn open(program: &[u8]) -> io::Result<File> {
    let flags = OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::open(program, flags, Mode::empty())?.into())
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
