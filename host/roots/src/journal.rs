//! Records what has been read from roots on the file system, so that it can be checked later.
//!
//! A read holds if a stamp vouches for it, as for a source. Otherwise it is repeated, and compared
//! by content.

use belljar_base::key::KeyEncoder;
use belljar_base::path::or_dot;
use belljar_base::stamp::stamp;
use belljar_report::MAX_FILE_BYTES;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::directory::DirectoryRoot;
use crate::entry::{RootEntry, RootError};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum ReadKind {
    Listing,
    Content,
    LinkTarget,
}

#[derive(Serialize, Deserialize)]
pub struct RootRead {
    kind: ReadKind,
    path: String,
    answer: [u8; 32],
    stamp: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct ReadJournal(Mutex<Vec<RootRead>>);

/// This is what a successful read returns.
pub trait ReadOutput {
    fn encode(&self, key: KeyEncoder) -> KeyEncoder;
}

impl ReadOutput for Vec<u8> {
    fn encode(&self, key: KeyEncoder) -> KeyEncoder {
        key.field(self)
    }
}

/// The entries of a listing must be sorted.
impl ReadOutput for Vec<RootEntry> {
    fn encode(&self, key: KeyEncoder) -> KeyEncoder {
        self.iter().fold(key, |key, entry| key.field(&entry.name).field([entry.kind as u8]))
    }
}

fn digest(answer: &Result<impl ReadOutput, RootError>) -> [u8; 32] {
    let key = KeyEncoder::new("root read 1");
    match answer {
        Ok(answer) => answer.encode(key.field("ok")).finish(),
        Err(RootError::Missing(cause)) => key.field("missing").field(cause).finish(),
        Err(RootError::Unusable(cause)) => key.field("unusable").field(cause).finish(),
    }
}

impl ReadJournal {
    pub fn take(&self) -> Vec<RootRead> {
        std::mem::take(&mut self.0.lock())
    }

    /// Records the result of a read, and passes it on.
    pub fn record<T: ReadOutput>(
        &self,
        kind: ReadKind,
        path: &str,
        answer: Result<T, RootError>,
    ) -> Result<T, RootError> {
        let read = RootRead { kind, path: path.into(), answer: digest(&answer), stamp: None };
        self.0.lock().push(read);
        answer
    }
}

impl RootRead {
    /// Adds a stamp, if one can vouch for this read. That takes repeating it, after the stamp.
    pub(crate) fn stamped(self, directory: &DirectoryRoot) -> Self {
        let stamp =
            directory.trusted_stamp(&self.path).filter(|_| self.comes_out_the_same(directory));
        Self { stamp, ..self }
    }

    pub(crate) fn holds_in(&self, directory: &DirectoryRoot) -> bool {
        let status = || directory.metadata(or_dot(&self.path));
        self.stamp.as_ref().is_some_and(|old| status().is_ok_and(|now| stamp(&now) == *old))
            || self.comes_out_the_same(directory)
    }

    fn comes_out_the_same(&self, directory: &DirectoryRoot) -> bool {
        self.answer
            == match self.kind {
                ReadKind::Listing => digest(&directory.list(&self.path)),
                ReadKind::Content => digest(&directory.read(&self.path, MAX_FILE_BYTES)),
                ReadKind::LinkTarget => digest(&directory.link_target(&self.path)),
            }
    }
}

/// Each read comes with the number of its root among those of all repositories.
pub type RootReads = Vec<(u32, RootRead)>;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::entry::RootEntryKind;

    #[test]
    fn the_digests_are_pinned() {
        let entry = RootEntry { name: "src".into(), kind: RootEntryKind::Directory, content: None };
        let failed = |error| digest(&Err::<Vec<u8>, _>(error));
        let digests = [
            digest(&Ok(b"text".to_vec())),
            digest(&Ok(vec![entry])),
            failed(RootError::Missing("cause".into())),
            failed(RootError::Unusable("cause".into())),
        ];
        assert_eq!(
            digests.map(hex::encode),
            [
                "05985b1d1cabc2f748b3dc9f23daa3b25e843ecab3f89acf22dfdfc9d0b4703f",
                "fb34748e069cb88124bef8ce68a32984dbfa61f27519d69f6521b6ba7383c78c",
                "57cd5369721c15031942f2779538ee3b2d08cb827599a0547dd2268a8bc18502",
                "000840edf11f46dbb7fa61d4a031341ac54eb50c0d80d60f31ea4350a6883195"
            ]
        );
    }
}
