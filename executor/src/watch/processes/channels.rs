//! Follows the files and pipes that an action writes, and hashes what each process puts into them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;

use rustc_hash::FxHashMap;
use rustix::process::Pid;
use sha1::{Digest, Sha1};

use crate::process_record::{Channel, ProcessRecord, RecordedWrite, Tick};
use crate::sys::trace;
use crate::watch::caller::{HeldThread, decode_word};
use crate::watch::calls::PathArgument;

/// Only the start of a longer call is hashed, so that no process waits long for the tracer.
const MAX_HASHED_BYTES: u64 = 256 << 20;
const CHUNK_BYTES: u64 = 64 << 10;
/// One entry of a table takes about this much memory.
const ENTRY_BYTES: usize = 200;

/// An action cannot write below these directories, and most of what it opens lies there.
const READ_ONLY: [&[u8]; 5] = [b"/usr/", b"/lib", b"/etc/", b"/proc/", b"/sys/"];

/// Where a call takes the bytes from that it writes.
#[derive(Clone, Copy)]
pub enum Written {
    /// The numbers are an address and a length.
    Buffer(u64, u64),
    /// The numbers are the address of a list of buffers, and its length.
    Vector(u64, u64),
    /// The kernel copies from this descriptor.
    Copy(i32),
}

struct OpenWrite {
    hash: Sha1,
    first: Tick,
    last: Tick,
    /// The file that was last copied here. A copy takes several calls, and is hashed at the first.
    source: Vec<u8>,
}

#[derive(Default)]
pub struct ChannelTable {
    root: String,
    /// The name of each channel, as `/proc` gives it.
    names: Vec<Vec<u8>>,
    by_name: BTreeMap<Vec<u8>, usize>,
    /// The keys of this table and the next are a process and a channel.
    writes: FxHashMap<(usize, usize), OpenWrite>,
    reads: FxHashMap<(usize, usize), Tick>,
    /// The creator of each pipe that is nobody's standard input, as in a command substitution.
    pipe_creators: FxHashMap<usize, (usize, Tick)>,
    /// The files that each thread may fill through memory, as some linkers do.
    mapped: FxHashMap<Pid, Vec<usize>>,
    pub bytes: usize,
}

impl ChannelTable {
    pub fn new(root: &str) -> Self {
        Self { root: root.into(), ..Self::default() }
    }

    pub fn create_pipe(&mut self, process: usize, [one, other]: [Vec<u8>; 2], now: Tick) {
        let channel = self.add(one);
        // The ends of a pair of sockets have different names.
        self.by_name.insert(other, channel);
        self.pipe_creators.insert(channel, (process, now));
    }

    pub fn read_standard_input(&mut self, process: usize, name: &[u8], now: Tick) {
        if let Some(channel) = self.read(process, name, now) {
            self.pipe_creators.remove(&channel);
        }
    }

    fn read(&mut self, process: usize, name: &[u8], now: Tick) -> Option<usize> {
        let channel = *self.by_name.get(undeleted(name))?;
        self.bytes += ENTRY_BYTES * usize::from(!self.reads.contains_key(&(process, channel)));
        self.reads.entry((process, channel)).or_insert(now);
        Some(channel)
    }

    pub fn open(
        &mut self,
        process: usize,
        caller: HeldThread,
        start: i32,
        path: &[u8],
        flags: i32,
        now: Tick,
    ) -> io::Result<()> {
        if flags & libc::O_DIRECTORY != 0 || READ_ONLY.iter().any(|it| path.starts_with(it)) {
            return Ok(());
        }
        let descriptor = path.strip_prefix(b"/dev/fd/").and_then(|it| str::from_utf8(it).ok());
        let name = match descriptor.and_then(|it| it.parse().ok()) {
            Some(descriptor) => caller.path_of(descriptor)?,
            None => caller.canonical(start, path).or_else(|_| caller.entry(start, path))?,
        };
        let (is_replaced, mode) =
            (flags & (libc::O_TRUNC | libc::O_EXCL) != 0, flags & libc::O_ACCMODE);
        if is_replaced && name.starts_with(b"/") {
            // What was written under this name before reaches no later reader.
            self.by_name.remove(&name);
        } else if mode != libc::O_WRONLY {
            self.read(process, &name, now);
        }
        if mode == libc::O_RDWR && !name.starts_with(b"/dev/") {
            let channel = self.find_or_add(&name);
            self.bytes += size_of_val(&channel);
            self.mapped.entry(caller.thread).or_default().push(channel);
            self.read(process, &name, now);
        }
        Ok(())
    }

    pub fn write(
        &mut self,
        process: usize,
        caller: HeldThread,
        descriptor: i32,
        data: Written,
        now: Tick,
    ) -> io::Result<()> {
        let name = caller.path_of(descriptor)?;
        if name == b"/dev/null" || name.starts_with(b"anon_inode:") {
            return Ok(());
        }
        let channel = self.find_or_add(undeleted(&name));
        let write = self.open_write(process, channel, now);
        match data {
            Written::Buffer(address, length) => {
                hash_memory(&mut write.hash, caller.thread, address, length)?;
            }
            Written::Vector(address, count) => {
                for index in 0..count.min(libc::UIO_MAXIOV as u64) {
                    let field = |at| caller.read_number(address.wrapping_add(16 * index + at), 8);
                    hash_memory(&mut write.hash, caller.thread, field(0)?, field(8)?)?;
                }
            }
            Written::Copy(source) => {
                let source = caller.path_of(source)?;
                if write.source != source {
                    write.source = source;
                    hash_file(&mut write.hash, &write.source)?;
                }
            }
        }
        Ok(())
    }

    /// Hashes the files that an ended thread had open for writing, and to which no call wrote.
    pub fn hash_mapped_files(&mut self, process: usize, thread: Pid, now: Tick) {
        for channel in self.mapped.remove(&thread).unwrap_or_default() {
            let mut hash = Sha1::new();
            if !self.writes.contains_key(&(process, channel))
                && let Ok(1..) = hash_file(&mut hash, &self.names[channel])
            {
                self.open_write(process, channel, now).hash = hash;
            }
        }
    }

    /// Gives a file, or all files below a directory, the new name.
    pub fn rename(
        &mut self,
        caller: HeldThread,
        paths: [PathArgument; 2],
        keeps_old_name: bool,
    ) -> io::Result<()> {
        let [from, to] = paths.map(|it| caller.entry(it.start, &caller.read_string(it.address)?));
        let (from, to) = (from?, to?);
        // The digit 0 follows the slash in ASCII.
        let below = self.by_name.range([&from[..], b"/"].concat()..[&from[..], b"0"].concat());
        let moved = self.by_name.get_key_value(&from).into_iter().chain(below);
        for (old, channel) in Vec::from_iter(moved.map(|(old, channel)| (old.clone(), *channel))) {
            if !keeps_old_name {
                self.by_name.remove(&old);
            }
            self.names[channel] = [&to, &old[from.len()..]].concat();
            self.bytes += to.len() + ENTRY_BYTES * usize::from(keeps_old_name);
            self.by_name.insert(self.names[channel].clone(), channel);
        }
        Ok(())
    }

    pub fn finish(self, record: &mut ProcessRecord) {
        for ((process, channel), OpenWrite { hash, first, last, .. }) in self.writes {
            let digest = decode_word(&hash.finalize()[..8]);
            record.processes[process].writes.push(RecordedWrite { channel, digest, first, last });
        }
        let creators = self.pipe_creators.into_iter();
        let creators = creators.map(|(channel, (process, since))| ((process, channel), since));
        for ((process, channel), since) in self.reads.into_iter().chain(creators) {
            record.processes[process].reads.push((channel, since));
        }
        for process in &mut record.processes {
            process.reads.sort_unstable();
            process.writes.sort_unstable_by_key(|write| write.first);
        }
        let inside = format!("{}/", self.root);
        let channel = |name: &Vec<u8>| match String::from_utf8_lossy(name) {
            name if !name.starts_with('/') => Channel::Pipe,
            name => Channel::File(name.strip_prefix(&inside).unwrap_or(&name).into()),
        };
        record.channels = self.names.iter().map(channel).collect();
    }

    fn open_write(&mut self, process: usize, channel: usize, now: Tick) -> &mut OpenWrite {
        let write = self.writes.entry((process, channel)).or_insert_with(|| {
            self.bytes += ENTRY_BYTES;
            OpenWrite { hash: Sha1::new(), first: now, last: now, source: Vec::new() }
        });
        write.last = now;
        write
    }

    fn find_or_add(&mut self, name: &[u8]) -> usize {
        self.by_name.get(name).copied().unwrap_or_else(|| self.add(name.into()))
    }

    fn add(&mut self, name: Vec<u8>) -> usize {
        self.bytes += ENTRY_BYTES + 2 * name.len();
        self.by_name.insert(name.clone(), self.names.len());
        self.names.push(name);
        self.names.len() - 1
    }
}

fn undeleted(name: &[u8]) -> &[u8] {
    name.strip_suffix(b" (deleted)").unwrap_or(name)
}

fn hash_memory(hash: &mut Sha1, thread: Pid, address: u64, length: u64) -> io::Result<()> {
    let (length, mut done) = (length.min(MAX_HASHED_BYTES), 0);
    let mut chunk = vec![0; length.min(CHUNK_BYTES) as usize];
    while done < length {
        let wanted = &mut chunk[..(length - done).min(CHUNK_BYTES) as usize];
        let read = trace::read_memory(thread, address.wrapping_add(done), wanted)?;
        hash.update(&wanted[..read]);
        done += read as u64;
    }
    Ok(())
}

/// Hashes a regular file, and returns its length. Opening a FIFO could end another's wait for it.
fn hash_file(hash: &mut Sha1, name: &[u8]) -> io::Result<usize> {
    let path = OsStr::from_bytes(name);
    if !name.starts_with(b"/") || !std::fs::symlink_metadata(path)?.is_file() {
        return Ok(0);
    }
    let file =
        File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW).open(path)?;
    let (mut file, mut chunk) = (file.take(MAX_HASHED_BYTES), vec![0; CHUNK_BYTES as usize]);
    let mut length = 0;
    while let read @ 1.. = file.read(&mut chunk)? {
        hash.update(&chunk[..read]);
        length += read;
    }
    Ok(length)
}
