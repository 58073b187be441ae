//! What each process of an audited action asked of the machine, and what it read and wrote.
//!
//! The record only informs. A process can learn much without a system call, so the absence of an
//! entry makes a cause unlikely, and never rules it out.

use serde::{Deserialize, Serialize};

use crate::variation::Variations;

/// Counts the events of one run, and so orders them.
pub type Tick = u32;

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProcessRecord {
    /// The processes are in the order in which they started.
    pub processes: Vec<RecordedProcess>,
    pub channels: Vec<Channel>,
    /// What any process met, including those for which the record had no room.
    pub met: Variations,
    /// Whether a directory was listed that has enough entries for their order to matter.
    pub reordered: bool,
    /// Whether the record reached its limit, and lacks what happened afterwards.
    pub is_truncated: bool,
}

/// One run of a program. Its threads and its forks count as the process itself, since they have its
/// memory, until they start another program.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordedProcess {
    pub pid: i32,
    /// The index of the process that started this one, or that turned into it.
    pub parent: Option<usize>,
    /// A very long command is cut short, and then ends in "...".
    pub command: Vec<String>,
    /// This digest covers all arguments, except for the name of the action's root.
    pub arguments: u64,
    /// This one also leaves out the names of temporary files.
    pub lasting_arguments: u64,
    /// This digest covers the variables that the action has set itself.
    pub environment: u64,
    pub started: Tick,
    /// The process asked for something that each of these variations changes.
    pub met: Variations,
    pub draws_random_bytes: bool,
    pub has_threads: bool,
    /// Whether it ran children side by side, other than in a pipeline.
    pub runs_jobs: bool,
    /// The index of each channel that the process could read, and since when.
    pub reads: Vec<(usize, Tick)>,
    pub writes: Vec<RecordedWrite>,
}

/// All that one process wrote to one channel.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordedWrite {
    pub channel: usize,
    pub digest: u64,
    pub first: Tick,
    pub last: Tick,
}

/// Something through which data gets from one process to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Channel {
    /// A file has the last name that it had. Inside the action's root, that is relative to the root.
    File(String),
    /// This is a pipe or a socket.
    Pipe,
}
