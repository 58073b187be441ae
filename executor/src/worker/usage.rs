//! Checks a running action against its limits.
//!
//! An ordinary user has no cgroup that could enforce them, so we poll. An action can overshoot a
//! limit by what it takes between two polls.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::process::{self, Pid};

use super::table::{self, Process};
use crate::sandbox::Places;
use crate::{ActionLimits, LimitedResource, sys};

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub struct Usage<'a> {
    limits: ActionLimits,
    places: &'a Places,
    streams: &'a [File; 2],
    pub next_look: Instant,
}

impl<'a> Usage<'a> {
    pub fn new(limits: ActionLimits, places: &'a Places, streams: &'a [File; 2]) -> Self {
        Self { limits, places, streams, next_look: Instant::now() + SHORTEST_PAUSE }
    }

    /// Returns the limit that the action exceeds, if any. Does nothing until the next poll is due.
    pub fn exceeded(&mut self) -> io::Result<Option<LimitedResource>> {
        let start = Instant::now();
        if start < self.next_look {
            return Ok(None);
        }
        // The listener holds our calls too, and would blame the action for an interrupted one.
        let exceeded = sys::without_signals(|| self.look());
        // The pause grows with the number of processes, so polling takes a hundredth of the time.
        let pause = (100 * start.elapsed()).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        self.next_look = Instant::now() + pause;
        exceeded
    }

    /// Cuts the streams down to the limit, and tells whether they were above it.
    pub fn trim_output(&self) -> io::Result<bool> {
        if !self.has_printed_too_much()? {
            return Ok(false);
        }
        for stream in self.streams {
            stream.set_len(stream.metadata()?.len().min(self.limits.output_bytes))?;
        }
        Ok(true)
    }

    fn look(&self) -> io::Result<Option<LimitedResource>> {
        let processes = descendants(&self.places.proc)?;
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
        let [out, errors] = self.streams.each_ref().map(File::metadata);
        Ok(out?.len() + errors?.len() > self.limits.output_bytes)
    }

    /// The memory that the kernel cannot reclaim. A page that several processes share counts once.
    fn memory(&self, processes: &[Process]) -> u64 {
        let (mut private, mut shared) = (0, 0);
        for process in processes {
            let path = self.places.proc.join(format!("{}/smaps_rollup", process.pid));
            let text = std::fs::read_to_string(path).unwrap_or_default();
            private += bytes(&text, "Pss_Anon:") + bytes(&text, "SwapPss:");
            shared += bytes(&text, "Pss_Shmem:");
        }
        let temporary = self.places.temporary.iter().flat_map(|path| rustix::fs::statvfs(*path));
        let files: u64 = temporary.map(|it| (it.f_blocks - it.f_bfree) * it.f_frsize).sum();
        // A temporary file that is mapped counts both as shared memory and as a file.
        private + shared.max(files)
    }
}

fn descendants(proc: &Path) -> io::Result<Vec<Process>> {
    let mut children = HashMap::<Pid, Vec<_>>::new();
    for process in table::read(proc)? {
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
