//! Defines the keys and values that a remote cache holds.
//!
//! Other versions of belljar share the server, so a change to a value needs a new [`VERSION`].

use belljar_base::key::KeyEncoder;
use belljar_remote::client::CacheKey;
use belljar_store::{Hash, Kind, Object, Scheme};
use serde::{Deserialize, Serialize};

use crate::host_files::Sha256;

const VERSION: u8 = 1;

/// An index lists the questions that runs of an action have asked, the latest first.
pub type Index = Vec<Questions>;

/// These are the questions of one run. They have no answers, so machines whose tools differ only in
/// content have the same.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Questions {
    /// This is the encoded read set. It is empty in the index of an exact key.
    pub of_inputs: Vec<u8>,
    /// Each of these blobs has the queries of one chunk of facts. Most runs share most of them.
    pub of_host: Vec<Object>,
}

/// This is all that a build needs to know of a result, short of the content of its files.
#[derive(Default, Serialize, Deserialize)]
pub struct SharedResult {
    pub outputs: Vec<Object>,
    /// These are standard output and standard error.
    pub streams: Vec<Object>,
    /// This has the bytes of each directory and link among those objects, or inside them.
    pub structure: Vec<(Kind, Vec<u8>)>,
    /// This has the id of each file, and the blob that the server has it as.
    pub files: Vec<(Hash, Object)>,
}

/// Returns the key of the index for an action's weak or exact key.
pub fn index_key(action: &[u8], confinement: &[u8], scheme: Scheme) -> CacheKey {
    let key = KeyEncoder::new("remote cache index").number(VERSION).field(action);
    // No fact says which processor a program among the inputs can run on.
    key.field(confinement).field(std::env::consts::ARCH).number(scheme == Scheme::Git).finish()
}

/// Returns the key of the result for these answers of the inputs and of the host.
pub fn result_key(index: &CacheKey, inputs: &[u8; 32], facts: Sha256) -> CacheKey {
    KeyEncoder::new("remote cache result").field(index).field(inputs).field(facts.0).finish()
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(value).expect("a vector takes all that is written to it")
}

/// An index is a mere hint, so one that cannot be read counts as empty.
pub fn decode_index(value: Option<&[u8]>) -> Index {
    value.and_then(|value| postcard::from_bytes(value).ok()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Teams with several versions of belljar share results only while these bytes stay the same.
    #[test]
    fn the_encodings_are_pinned() {
        let blob = Object { hash: Hash::Git([1; 20]), size: 2, kind: Kind::File };
        let index = vec![Questions { of_inputs: vec![3], of_host: vec![blob] }];
        let result = SharedResult {
            outputs: vec![blob],
            streams: Vec::new(),
            structure: vec![(Kind::Symlink, vec![4])],
            files: vec![(blob.hash, blob)],
        };
        let object = format!("00{}0200", "01".repeat(20));
        assert_eq!(hex::encode(encode(&index)), format!("01010301{object}"));
        assert_eq!(
            hex::encode(encode(&result)),
            format!("01{object}00010201040100{}{object}", "01".repeat(20))
        );
        assert_eq!(
            hex::encode(result_key(&[0; 32], &[1; 32], Sha256([2; 32]))),
            "c930141da9257413dc10cbfb4e298af8391e29d54852254cbe3584e6dddfeb85"
        );
    }
}
