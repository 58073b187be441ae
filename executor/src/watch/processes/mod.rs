//! Keeps the [`ProcessRecord`] of an audited action.
//!
//! Writes are held and hashed. Reads are far more numerous and are not held: a process counts as
//! reading what it opens, its standard input, and the pipes that it creates and gives to nobody.

mod channels;
mod questions;

use std::hash::BuildHasher;
use std::io;
use std::sync::LazyLock;

use libc::{AT_FDCWD, seccomp_data};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use rustix::process::Pid;

use self::channels::{ChannelTable, Written};
use super::caller::{HeldThread, ProcFs};
use super::calls::{HeldCall, PathArgument};
use crate::bpf::{self, ABIS, FilterDecision, FilterRule};
use crate::process_record::{ProcessRecord, RecordedProcess, Tick};
use crate::variation::Variations;

/// The record stops growing at about this size, which is enough for some 100,000 processes.
const MAX_BYTES: usize = 64 << 20;
const MAX_COMMAND_BYTES: usize = 4 << 10;

/// A call that moves data, or that makes a way for it.
#[derive(Clone, Copy)]
enum DataCall {
    Write(i32, Written),
    /// The call stores the two ends of a new pipe at this address.
    Pipe(u64),
    Open(PathArgument, i32),
    Random {
        length: u64,
    },
}

type DecodeFn = fn([u64; 6]) -> DataCall;

const DATA_CALLS: [(&str, DecodeFn); 10] = [
    ("write pwrite64", |it| DataCall::Write(it[0] as i32, Written::Buffer(it[1], it[2]))),
    ("writev pwritev pwritev2", |it| DataCall::Write(it[0] as i32, Written::Vector(it[1], it[2]))),
    ("sendfile", |it| DataCall::Write(it[0] as i32, Written::Copy(it[1] as i32))),
    ("copy_file_range splice", |it| DataCall::Write(it[2] as i32, Written::Copy(it[0] as i32))),
    ("ioctl", |it| DataCall::Write(it[0] as i32, Written::Copy(it[2] as i32))),
    ("pipe pipe2", |it| DataCall::Pipe(it[0])),
    ("socketpair", |it| DataCall::Pipe(it[3])),
    ("open", |it| DataCall::Open(PathArgument { start: AT_FDCWD, address: it[0] }, it[1] as i32)),
    ("openat", |it| {
        DataCall::Open(PathArgument { start: it[0] as i32, address: it[1] }, it[2] as i32)
    }),
    ("getrandom", |it| DataCall::Random { length: it[1] }),
];

pub fn rules(hold: &FilterDecision) -> impl Iterator<Item = FilterRule> {
    let clones = ("ioctl", bpf::if_among(1, &[libc::FICLONE as u32], hold.clone(), bpf::allow()));
    let names = DATA_CALLS.map(|(names, _)| names).into_iter().chain(questions::calls());
    [clones].into_iter().chain(names.map(|names| (names, hold.clone())))
}

fn decode(call: &seccomp_data) -> Option<DataCall> {
    static DECODERS: LazyLock<FxHashMap<i32, DecodeFn>> =
        LazyLock::new(|| ABIS[0].by_number(DATA_CALLS));
    Some(DECODERS.get(&call.nr)?(call.args))
}

/// A thread that is alive.
#[derive(Default)]
struct Task {
    /// The action's first thread is part of no process until it starts the command.
    process: Option<usize>,
    /// Whether it has created a pipe since it last forked.
    has_new_pipe: bool,
    /// Its latest child, unless that is a stage of a pipeline.
    job: Option<Pid>,
    /// The address to which its pending call writes the ends of a pipe.
    pending_pipe: Option<u64>,
    has_allocator_key: bool,
}

pub struct ProcessRecorder {
    proc: ProcFs,
    root: String,
    record: ProcessRecord,
    tasks: FxHashMap<Pid, Task>,
    channels: ChannelTable,
    /// The hashes of the variables with which the action was started.
    given_variables: FxHashSet<u64>,
    now: Tick,
    bytes: usize,
}

impl ProcessRecorder {
    pub fn new(proc: ProcFs, root: &str) -> Self {
        let (record, tasks, given_variables) = Default::default();
        let channels = ChannelTable::new(root);
        Self { proc, root: root.into(), record, tasks, channels, given_variables, now: 0, bytes: 0 }
    }

    /// Returns the record, and starts a new one.
    pub fn end(&mut self) -> ProcessRecord {
        let fresh = Self::new(self.proc.clone(), &self.root);
        let Self { mut record, channels, .. } = std::mem::replace(self, fresh);
        channels.finish(&mut record);
        record
    }

    /// Notes a thread that may be new. Either the thread or its creator reports it first, and the
    /// creator is stopped until both have, so the thread has not been orphaned yet.
    pub fn on_thread(&mut self, thread: Pid) -> io::Result<()> {
        if self.tasks.contains_key(&thread) {
            return Ok(());
        }
        let status = HeldThread { thread, proc: &self.proc }.status()?;
        let pid = |name| status.number(name, 10).map(|it| Pid::from_raw(it as i32));
        let is_thread = pid("Tgid")? != Some(thread);
        let creator = if is_thread { pid("Tgid")? } else { pid("PPid")? };
        let creator = creator.filter(|_| !status.is_zombie());
        let Some(creator) = creator.and_then(|it| self.tasks.get_mut(&it)) else { return Ok(()) };
        let is_job = !is_thread && !std::mem::take(&mut creator.has_new_pipe);
        let earlier_job = std::mem::replace(&mut creator.job, is_job.then_some(thread));
        let task = Task { process: creator.process, has_allocator_key: true, ..Task::default() };
        if let Some(process) = task.process.map(|it| &mut self.record.processes[it]) {
            process.has_threads |= is_thread;
            process.runs_jobs |= earlier_job.is_some_and(|it| self.tasks.contains_key(&it));
        }
        self.tasks.insert(thread, task);
        Ok(())
    }

    pub fn on_exit(&mut self, thread: Pid) {
        if let Some(Task { process: Some(process), .. }) = self.tasks.remove(&thread) {
            self.channels.hash_mapped_files(process, thread, self.now);
        }
    }

    pub fn on_exec(&mut self, thread: Pid) -> io::Result<()> {
        let parent = self.tasks.insert(thread, Task::default()).and_then(|task| task.process);
        if !self.has_room() {
            return Ok(());
        }
        let caller = HeldThread { thread, proc: &self.proc };
        let (words, variables) = (caller.read_list("cmdline")?, caller.read_list("environ")?);
        // The root's name is in many arguments that do not pass it on, such as paths to headers.
        let hash = |text: &str| FxBuildHasher.hash_one(text.replace(&self.root, ""));
        let digest = |part: fn(&str) -> &str| {
            FxBuildHasher.hash_one(Vec::from_iter(words.iter().map(|word| hash(part(word)))))
        };
        let variables = variables.iter().map(|variable| hash(variable));
        if self.record.processes.is_empty() {
            self.given_variables = variables.clone().collect();
        }
        let own_variables = variables.filter(|it| !self.given_variables.contains(it));
        let process = RecordedProcess {
            pid: thread.as_raw_pid(),
            parent,
            arguments: digest(|word| word),
            lasting_arguments: digest(|word| word.split_once("/tmp/").map_or(word, |it| it.0)),
            environment: own_variables.fold(0, u64::wrapping_add),
            command: shortened(words),
            started: self.now,
            met: questions::met_without_asking(),
            ..RecordedProcess::default()
        };
        let words = process.command.iter().map(|word| size_of::<String>() + word.len());
        self.bytes += size_of_val(&process) + words.sum::<usize>();
        self.record.met |= process.met;
        let index = self.record.processes.len();
        self.record.processes.push(process);
        self.tasks.insert(thread, Task { process: Some(index), ..Task::default() });
        self.channels.read_standard_input(index, &caller.path_of(0)?, self.now);
        Ok(())
    }

    /// Notes that a thread has learnt something that these variations change.
    pub fn meet(&mut self, thread: Pid, variations: Variations) {
        self.record.met |= variations;
        if let Some(process) = self.process_of(thread) {
            process.met |= variations;
        }
    }

    /// Notes the start of a call, and returns whether the thread must stop when the call returns.
    pub fn on_call(&mut self, thread: Pid, held: Option<HeldCall>, call: &seccomp_data) -> bool {
        if call.arch != ABIS[0].arch {
            return false;
        }
        self.meet(thread, questions::asked_by_call(call.nr));
        // A call that cannot be inspected is about to fail, or its process forbids that.
        _ = self.record_call(thread, held, decode(call));
        self.tasks.get(&thread).is_some_and(|task| task.pending_pipe.is_some())
    }

    fn record_call(
        &mut self,
        thread: Pid,
        held: Option<HeldCall>,
        call: Option<DataCall>,
    ) -> io::Result<()> {
        let (proc, has_room) = (self.proc.clone(), self.has_room());
        let caller = HeldThread { thread, proc: &proc };
        let mut path = Vec::new();
        if let Some(HeldCall::Open(name)) = held {
            path = caller.read_string(name.address)?;
            self.meet(thread, questions::asked_by_path(&path));
        }
        let task = self.tasks.get_mut(&thread).filter(|_| has_room);
        let Some((process, task)) = task.and_then(|task| Some((task.process?, task))) else {
            return Ok(());
        };
        let draws = &mut self.record.processes[process].draws_random_bytes;
        match (call, held) {
            (Some(DataCall::Write(descriptor, data)), _) => {
                self.channels.write(process, caller, descriptor, data, self.now)?;
            }
            (Some(DataCall::Pipe(address)), _) => task.pending_pipe = Some(address),
            (Some(DataCall::Open(name, flags)), _) => {
                *draws |= questions::is_random_source(&path);
                self.channels.open(process, caller, name.start, &path, flags, self.now)?;
            }
            // Every program of glibc's draws a key for its allocator, and shows it to nobody.
            (Some(DataCall::Random { length }), _) => {
                *draws |= length != 8 || std::mem::replace(&mut task.has_allocator_key, true);
            }
            (_, Some(HeldCall::Move { paths, .. })) => {
                self.channels.rename(caller, paths, false)?
            }
            (_, Some(HeldCall::Link(paths))) => self.channels.rename(caller, paths, true)?,
            _ => {}
        }
        Ok(())
    }

    pub fn on_return(&mut self, thread: Pid, result: i64) -> io::Result<()> {
        let Some(task) = self.tasks.get_mut(&thread) else { return Ok(()) };
        if let (Some(address), Some(process), 0) = (task.pending_pipe.take(), task.process, result)
        {
            task.has_new_pipe = true;
            let caller = HeldThread { thread, proc: &self.proc };
            let end = |at| caller.path_of(caller.read_number(at, 4)? as i32);
            self.channels.create_pipe(process, [end(address)?, end(address + 4)?], self.now);
        }
        Ok(())
    }

    fn process_of(&mut self, thread: Pid) -> Option<&mut RecordedProcess> {
        self.record.processes.get_mut(self.tasks.get(&thread)?.process?)
    }

    /// Moves on to the next event, and returns whether it is to be recorded.
    fn has_room(&mut self) -> bool {
        self.now = self.now.saturating_add(1);
        self.record.is_truncated |= self.bytes + self.channels.bytes > MAX_BYTES;
        !self.record.is_truncated
    }
}

fn shortened(mut words: Vec<String>) -> Vec<String> {
    let mut room = MAX_COMMAND_BYTES;
    for (index, word) in words.iter_mut().enumerate() {
        let Some(rest) = room.checked_sub(word.len() + 1) else {
            *word = format!("{}...", &word[..word.floor_char_boundary(room)]);
            words.truncate(index + 1);
            break;
        };
        room = rest;
    }
    words
}
