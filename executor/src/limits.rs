//! How much one action may take.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ActionLimits {
    /// Of all its processes together, with what it keeps in temporary directories in memory.
    pub memory_bytes: Option<u64>,
    /// At one time. Threads count too.
    pub processes: u32,
    /// Of its standard output and standard error together.
    pub output_bytes: u64,
}

impl Default for ActionLimits {
    fn default() -> Self {
        Self { memory_bytes: None, processes: 4096, output_bytes: 4 << 30 }
    }
}

/// The limit that an action was ended for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LimitedResource {
    Memory,
    Processes,
    Output,
}
