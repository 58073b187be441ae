//! Inspects a thread whose system call is being held.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::process::Pid;

use crate::sys::trace;

/// No supported machine has smaller pages than this.
const PAGE: u64 = 4096;

/// A `/proc` in which the action's processes can be seen.
#[derive(Clone)]
pub struct ProcFs(Arc<OwnedFd>);

impl ProcFs {
    pub fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self(Arc::new(rustix::fs::open(path, flags, Mode::empty())?)))
    }
}

#[derive(Clone, Copy)]
pub struct HeldThread<'a> {
    pub thread: Pid,
    pub proc: &'a ProcFs,
}

impl HeldThread<'_> {
    /// Reads the NUL-terminated string at an address, without its terminator.
    pub fn read_string(self, address: u64) -> io::Result<Vec<u8>> {
        let (mut text, mut buffer) = (Vec::new(), [0; 256]);
        while text.len() < libc::PATH_MAX as usize {
            let next = address.wrapping_add(text.len() as u64);
            let wanted = buffer.len().min((PAGE - next % PAGE) as usize);
            let length = trace::read_memory(self.thread, next, &mut buffer[..wanted])?;
            let end = buffer[..length].iter().position(|byte| *byte == 0);
            text.extend_from_slice(&buffer[..end.unwrap_or(length)]);
            if end.is_some() {
                return Ok(text);
            }
        }
        // The kernel refuses a path this long, just as it refuses one that it cannot read.
        Err(Errno::FAULT.into())
    }

    /// The path of a descriptor, or of the working directory.
    pub fn path_of(self, descriptor: i32) -> io::Result<Vec<u8>> {
        Ok(rustix::fs::readlinkat(&*self.proc.0, self.link(descriptor), Vec::new())?.into_bytes())
    }

    pub fn reopen(self, descriptor: i32) -> io::Result<OwnedFd> {
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(&*self.proc.0, self.link(descriptor), flags, Mode::empty())?)
    }

    fn link(self, descriptor: i32) -> String {
        match descriptor {
            libc::AT_FDCWD => format!("{}/cwd", self.thread),
            _ => format!("{}/fd/{descriptor}", self.thread),
        }
    }

    /// Whether an address lies in the dynamic loader that the kernel gave to this program.
    pub fn is_in_loader(self, address: u64, word: usize) -> io::Result<bool> {
        /// This is twice the size of glibc's loader, but too small to reach any library's `open`.
        const LOADER_BYTES: u64 = 512 << 10;
        let (path, mut vector) = (format!("{}/auxv", self.thread), [0; 1024]);
        let file = rustix::fs::openat(&*self.proc.0, path, OFlags::CLOEXEC, Mode::empty())?;
        let length = File::from(file).read(&mut vector)?;
        let pairs = vector[..length].chunks_exact(2 * word).map(|pair| pair.split_at(word));
        let base = pairs.map(|(key, value)| (decode_word(key), decode_word(value)));
        let base = base.filter(|(key, _)| *key == libc::AT_BASE).map(|(_, base)| base).next();
        Ok(base.is_some_and(|base| base != 0 && address.wrapping_sub(base) < LOADER_BYTES))
    }
}

/// Decodes a word of 4 or 8 bytes. All supported machines are little-endian.
pub fn decode_word(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}
