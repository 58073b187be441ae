//! All that is kept of one action: enough to see how another differs, and to set it up again.

use anyhow::Result;
use belljar_store::Store;
use serde::{Deserialize, Serialize};

use super::packed::Packed;
use super::{Surroundings, Title};
use belljar_build::host_files::Sha256;

#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub title: Title,
    /// Of its target, as JSON.
    pub configuration: String,
    pub command: Vec<String>,
    pub cwd: String,
    pub environment: Vec<(String, String)>,
    pub output_files: Vec<String>,
    pub output_directories: Vec<String>,
    pub execution_properties: Vec<(String, String)>,
    pub(super) layers: Vec<Packed>,
    pub(super) surroundings: Packed,
    /// The id of what it used of the host, if that is known.
    pub facts: Option<Sha256>,
    pub failed: bool,
}

impl Entry {
    pub fn surroundings(&self, store: &Store) -> Result<Surroundings> {
        self.surroundings.unpack(store)
    }
}
