//! A value as bytes: in place if it is small, and otherwise as an object of the store.
//!
//! A large record would slow down every search of the index that passes it. And as an object,
//! what many actions share is kept once.

use anyhow::Result;
use belljar_store::{Hash, Kind, Store};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Packed {
    Here(Vec<u8>),
    Stored(Hash),
}

impl Packed {
    /// `room` is how many bytes may stay in place.
    pub fn new(value: &impl Serialize, room: usize, store: &Store) -> Result<Self> {
        let bytes = postcard::to_allocvec(value)?;
        if bytes.len() <= room {
            return Ok(Self::Here(bytes));
        }
        Ok(Self::Stored(store.put(Kind::File, &bytes)?.hash))
    }

    pub fn unpack<T: DeserializeOwned>(&self, store: &Store) -> Result<T> {
        Ok(match self {
            Self::Here(bytes) => postcard::from_bytes(bytes)?,
            Self::Stored(hash) => postcard::from_bytes(&store.read(*hash, Kind::File)?)?,
        })
    }
}
