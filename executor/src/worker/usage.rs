//! Checks a running action against its limits.
//!
//! An ordinary user has no cgroup that could enforce them, so we poll. An action can overshoot a
//! limit by what it takes between two polls.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::process::{self, Pid};

use super::streams::CapturedStream;
use crate::sandbox::WorkerPaths;
use crate::settings::{ActionLimits, LimitedResource};

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub struct LimitMonitor<'a> {
    limits: ActionLimits,
    paths: &'a WorkerPaths,
    pub streams: &'a [CapturedStream; 2],
    pub next_poll: Instant,
}

impl<'a> LimitMonitor<'a> {
    pub fn new(
        limits: ActionLimits,
        paths: &'a WorkerPaths,
        streams: &'a [CapturedStream; 2],
    ) -> Self {
        Self { limits, paths, streams, next_poll: Instant::now() + SHORTEST_PAUSE }
    }

    /// Returns the limit that the action exceeds, if any. Does nothing until the next poll is due.
    pub fn exceeded(&mut self) -> io::Result<Option<LimitedResource>> {
        let start = Instant::now();
        if start < self.next_poll {
            return Ok(None);
        }
        let exceeded = self.measure();
        // The pause grows with the number of processes, so polling takes a hundredth of the time.
        let pause = (100 * start.elapsed()).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        self.next_poll = Instant::now() + pause;
        exceeded
    }

    /// Cuts the streams down to the limit, and tells whether they were above it.
    pub fn trim_output(&self) -> io::Result<bool> {
        if !self.has_printed_too_much()? {
            return Ok(false);
        }
        for CapturedStream { file, .. } in self.streams {
            file.set_len(file.metadata()?.len().min(self.limits.output_bytes))?;
        }
        Ok(true)
    }

    fn measure(&self) -> io::Result<Option<LimitedResource>> {
        let processes = descendants(&self.paths.proc)?;
        let threads: u64 = processes.iter().map(|process| process.threads).sum();
        Ok(if threads > self.limits.processes.into() {
            Some(LimitedResource::Processes)
        } else if self.limits.memory_bytes.is_some_and(|limit| self.memory(&processes) > limit) {
            Some(LimitedResource::Memory)
        } else {
            self.has_printed_too_much()?.then_some(LimitedResource::Output)
        })
    }

    fn has_printed_too_much(&self) -> io::Result<bool> {
        let [out, errors] = self.streams.each_ref().map(|stream| stream.file.metadata());
        Ok(out?.len() + errors?.len() > self.limits.output_bytes)
    }

    /// The memory that the kernel cannot reclaim. A page that several processes share counts once.
    fn memory(&self, processes: &[ProcessStatus]) -> u64 {
        let (mut private, mut shared) = (0, 0);
        for process in processes {
            let path = self.paths.proc.join(format!("{}/smaps_rollup", process.pid));
            let text = std::fs::read_to_string(path).unwrap_or_default();
            private += bytes(&text, "Pss_Anon:") + bytes(&text, "SwapPss:");
            shared += bytes(&text, "Pss_Shmem:");
        }
        let temporary = self.paths.temporary.iter().flat_map(|path| rustix::fs::statvfs(*path));
        let files: u64 = temporary.map(|it| (it.f_blocks - it.f_bfree) * it.f_frsize).sum();
        // A temporary file that is mapped counts both as shared memory and as a file.
        private + shared.max(files)
    }
}

fn descendants(proc: &Path) -> io::Result<Vec<ProcessStatus>> {
    let mut children = HashMap::<Pid, Vec<_>>::new();
    for process in list_processes(proc)? {
        children.entry(process.parent).or_default().push(process);
    }
    let (mut found, mut next) = (children.remove(&process::getpid()).unwrap_or_default(), 0);
    while let Some(process) = found.get(next) {
        found.extend(children.remove(&process.pid).unwrap_or_default());
        next += 1;
    }
    Ok(found)
}

fn bytes(text: &str, field: &str) -> u64 {
    let value = text.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
    value.and_then(|kibibytes| kibibytes.parse::<u64>().ok()).unwrap_or(0) << 10
}

pub struct ProcessStatus {
    pub pid: Pid,
    pub parent: Pid,
    pub threads: u64,
}

/// Lists the processes in `proc` that have a parent. Any of them may have ended since.
pub fn list_processes(proc: &Path) -> io::Result<Vec<ProcessStatus>> {
    let mut processes = Vec::new();
    for entry in std::fs::read_dir(proc)? {
        let pid = entry?.file_name().to_str().and_then(|name| Pid::from_raw(name.parse().ok()?));
        processes.extend(pid.and_then(|pid| process_status(proc, pid)));
    }
    Ok(processes)
}

fn process_status(proc: &Path, pid: Pid) -> Option<ProcessStatus> {
    let status = std::fs::read(proc.join(format!("{pid}/stat"))).ok()?;
    // The file begins with `pid (name)`, and the name may contain any character.
    let after_name = status.rsplit(|&byte| byte == b')').next()?;
    let fields: Vec<_> = str::from_utf8(after_name).ok()?.split_whitespace().collect();
    // The fields are numbered as in proc_pid_stat(5).
    let field = |number: usize| fields.get(number - 3);
    let (parent, threads) = (field(4)?.parse().ok()?, field(20)?.parse().ok()?);
    Some(ProcessStatus { pid, parent: Pid::from_raw(parent)?, threads })
}
