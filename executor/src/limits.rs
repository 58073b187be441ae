//! How much one action may take.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ActionLimits {
    /// The memory of all the action's processes together, plus its files in `/tmp` and `/dev/shm`.
    pub memory_bytes: Option<u64>,
    /// The number of processes and threads that may exist at one time.
    pub processes: u32,
    /// The size of the standard output and the standard error together.
    pub output_bytes: u64,
}

impl Default for ActionLimits {
    fn default() -> Self {
        Self { memory_bytes: None, processes: 4096, output_bytes: 4 << 30 }
    }
}

/// Which of the [`ActionLimits`] an action exceeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LimitedResource {
    Memory,
    Processes,
    Output,
}
