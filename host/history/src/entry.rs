//! Defines what is kept of one action: enough to see how another differs, and to set it up again.

use anyhow::Result;
use belljar_build::host_files::Sha256;
use belljar_graph::Setting;
use belljar_store::{Hash, Kind, Store};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::migration::added_later;
use crate::sandbox::SandboxRecord;
use crate::title::ActionTitle;

#[derive(Serialize, Deserialize)]
pub struct ActionRecord {
    pub title: ActionTitle,
    /// This is the configuration of the action's target, as JSON.
    pub configuration: String,
    pub command: Vec<String>,
    pub cwd: String,
    pub environment: Vec<(String, String)>,
    pub output_files: Vec<String>,
    pub output_directories: Vec<String>,
    pub execution_properties: Vec<(String, String)>,
    pub(super) layers: Vec<PackedValue>,
    pub(super) sandbox: PackedValue,
    /// This is the id of the facts about the host that the action used, if they are known.
    pub facts: Option<Sha256>,
    pub failed: bool,
    #[serde(deserialize_with = "added_later")]
    pub setting: Setting,
    /// This names what the action read of its inputs, if only that counts.
    #[serde(deserialize_with = "added_later")]
    pub(super) read_set: Option<Hash>,
}

impl ActionRecord {
    pub fn sandbox(&self, store: &Store) -> Result<SandboxRecord> {
        self.sandbox.unpack(store)
    }
}

/// A packed value is inline if it is small, and otherwise an object of the store.
///
/// A large record would slow down every search of the index that passes it. And as an object,
/// what many actions share is kept once.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PackedValue {
    Inline(Vec<u8>),
    Stored(Hash),
}

impl PackedValue {
    /// Serialises `value`, and keeps it inline if it takes at most `room` bytes.
    pub fn new(value: &impl Serialize, room: usize, store: &Store) -> Result<Self> {
        let bytes = postcard::to_allocvec(value)?;
        if bytes.len() <= room {
            return Ok(Self::Inline(bytes));
        }
        Ok(Self::Stored(store.put(Kind::File, &bytes)?.hash))
    }

    pub fn unpack<T: DeserializeOwned>(&self, store: &Store) -> Result<T> {
        Ok(match self {
            Self::Inline(bytes) => postcard::from_bytes(bytes)?,
            Self::Stored(hash) => postcard::from_bytes(&store.read(*hash, Kind::File)?)?,
        })
    }
}
