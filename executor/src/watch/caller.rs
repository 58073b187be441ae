//! Inspects a thread whose system call is being held.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use rustix::process::Pid;

use super::calls::{PathArgument, SocketAddress};
use crate::files;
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

    /// The path of one of our own descriptors.
    pub fn path_of(&self, handle: &OwnedFd) -> io::Result<Vec<u8>> {
        let link = format!("self/fd/{}", handle.as_raw_fd());
        Ok(rustix::fs::readlinkat(&*self.0, link, Vec::new())?.into_bytes())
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

    /// Reads an unsigned number of `size` bytes.
    pub fn read_number(self, address: u64, size: usize) -> io::Result<u64> {
        let mut bytes = [0; 8];
        trace::read_memory(self.thread, address, &mut bytes[..size])?;
        Ok(decode_word(&bytes))
    }

    /// Reads the path in the address of a Unix socket. Any other address has an empty one.
    pub fn read_socket_path(self, socket: SocketAddress) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; size_of::<libc::sockaddr_un>().min(socket.length as usize)];
        trace::read_memory(self.thread, socket.address, &mut bytes)?;
        let path = bytes.strip_prefix(&(libc::AF_UNIX as u16).to_ne_bytes()).unwrap_or_default();
        Ok(path.iter().copied().take_while(|byte| *byte != 0).collect())
    }

    /// The type of the file to which a path leads.
    pub fn type_of(self, path: PathArgument) -> io::Result<FileType> {
        let (start, name) = (self.reopen(path.start)?, self.read_string(path.address)?);
        Ok(files::type_of(&rustix::fs::statat(start, name, AtFlags::empty())?))
    }

    pub fn is_blocking(self, descriptor: i32) -> io::Result<bool> {
        let flags = self.read_fields(&format!("fdinfo/{descriptor}"))?.number("flags", 8)?;
        Ok(flags & u64::from(OFlags::NONBLOCK.bits()) == 0)
    }

    pub fn status(self) -> io::Result<ProcFields> {
        self.read_fields("status")
    }

    fn read_fields(self, name: &str) -> io::Result<ProcFields> {
        let mut bytes = Vec::new();
        self.open(name)?.read_to_end(&mut bytes)?;
        Ok(ProcFields(String::from_utf8_lossy(&bytes).into()))
    }

    /// Reads a file of `/proc` in which each string ends in a NUL.
    pub fn read_list(self, name: &str) -> io::Result<Vec<String>> {
        let mut bytes = Vec::new();
        self.open(name)?.read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).split_terminator('\0').map(String::from).collect())
    }

    /// Finds what a path leads to, without opening it. The links of `/proc` are not followed, since
    /// they would lead to our own files.
    pub fn locate(self, start: i32, path: &[u8], flags: OFlags) -> io::Result<OwnedFd> {
        let (flags, rules) = (flags | OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::NO_MAGICLINKS);
        Ok(match path {
            [] => self.reopen(start)?,
            [b'/', ..] => rustix::fs::openat2(rustix::fs::ABS, path, flags, Mode::empty(), rules)?,
            _ => rustix::fs::openat2(self.reopen(start)?, path, flags, Mode::empty(), rules)?,
        })
    }

    /// The absolute path, without links, of the file to which a path leads.
    pub fn canonical(self, start: i32, path: &[u8]) -> io::Result<Vec<u8>> {
        self.proc.path_of(&self.locate(start, path, OFlags::empty())?)
    }

    /// Works like [`Self::canonical`], but the last name is kept, and need not exist.
    pub fn entry(self, start: i32, path: &[u8]) -> io::Result<Vec<u8>> {
        let path = path.strip_suffix(b"/").unwrap_or(path);
        let name = path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1);
        Ok([&self.canonical(start, &path[..name])?[..], b"/", &path[name..]].concat())
    }

    /// Opens a file in the thread's directory of `/proc`.
    fn open(self, name: &str) -> io::Result<File> {
        let path = format!("{}/{name}", self.thread);
        Ok(rustix::fs::openat(&*self.proc.0, path, OFlags::CLOEXEC, Mode::empty())?.into())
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
        let mut vector = [0; 1024];
        let length = self.open("auxv")?.read(&mut vector)?;
        let pairs = vector[..length].chunks_exact(2 * word).map(|pair| pair.split_at(word));
        let base = pairs.map(|(key, value)| (decode_word(key), decode_word(value)));
        let base = base.filter(|(key, _)| *key == libc::AT_BASE).map(|(_, base)| base).next();
        Ok(base.is_some_and(|base| base != 0 && address.wrapping_sub(base) < LOADER_BYTES))
    }
}

/// The text of a file in `/proc` whose lines have the form `name: value`.
pub struct ProcFields(String);

impl ProcFields {
    pub fn number(&self, name: &str, radix: u32) -> io::Result<u64> {
        u64::from_str_radix(self.value(name), radix).map_err(io::Error::other)
    }

    pub fn is_zombie(&self) -> bool {
        self.value("State").starts_with('Z')
    }

    fn value(&self, name: &str) -> &str {
        let value = self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value.unwrap_or_default().trim()
    }
}

/// Decodes a word of 4 or 8 bytes. All supported machines are little-endian.
pub fn decode_word(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}
