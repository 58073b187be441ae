//! Answers what an action would find at a path among its inputs, without staging them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use anyhow::{Context, Result};
use belljar_base::key::KeyEncoder;
use belljar_executor::InputAccess;
use belljar_store::{Hash, Kind, Object, Tree};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::cas::Cas;
use crate::staging::StagedContent;

const NOT_HERE: &str = "an input is not in the store";

/// This reads directories of inputs. Many actions share one, so each is read and hashed only once.
pub struct InputTrees {
    cas: Cas,
    stored: Mutex<FxHashMap<Hash, Arc<Tree>>>,
    listings: Mutex<FxHashMap<Hash, [u8; 32]>>,
}

/// This is all that an access tells of a path.
#[derive(PartialEq, Eq)]
pub(super) enum InputState {
    Missing,
    Type(Kind),
    Size(Kind, u64),
    /// This is a hash of the names and types of a directory's entries.
    Listing([u8; 32]),
    Content(Kind, Hash),
}

impl InputTrees {
    pub fn new(cas: Cas) -> Self {
        Self { cas, stored: Mutex::default(), listings: Mutex::default() }
    }

    /// Returns the entry `name` of `parent`, if that is a directory and has one.
    pub(super) fn child(
        &self,
        parent: Option<&StagedContent>,
        name: &OsStr,
    ) -> Result<Option<StagedContent>> {
        Ok(match parent {
            Some(StagedContent::Arranged(directory)) => {
                let entries = &directory.entries;
                let position =
                    entries.binary_search_by(|(other, _)| OsStr::new(&**other).cmp(name));
                position.ok().map(|position| entries[position].1.clone())
            }
            Some(StagedContent::Stored(tree)) if tree.kind == Kind::Tree => {
                self.read(tree.hash)?.get(name).map(|entry| StagedContent::Stored(entry.object()))
            }
            _ => None,
        })
    }

    pub(super) fn state(
        &self,
        content: Option<&StagedContent>,
        access: InputAccess,
    ) -> Result<InputState> {
        let Some(content) = content else { return Ok(InputState::Missing) };
        let Object { hash, size, kind } = content.object();
        Ok(match (kind, access) {
            (Kind::Symlink, _) | (_, InputAccess::Whole | InputAccess::Removed) => {
                InputState::Content(kind, hash)
            }
            (_, InputAccess::Type) => InputState::Type(kind),
            // File systems work out a directory's size and link count from its entries, each in its
            // own way.
            (Kind::Tree, _) => InputState::Listing(self.listing(content)?),
            (_, InputAccess::Content) => InputState::Content(kind, hash),
            // Git's trees give no sizes.
            _ if size == 0 => {
                InputState::Size(kind, self.cas.file_size(hash, kind)?.context(NOT_HERE)?)
            }
            _ => InputState::Size(kind, size),
        })
    }

    fn listing(&self, directory: &StagedContent) -> Result<[u8; 32]> {
        let hash = directory.object().hash;
        if let Some(known) = self.listings.lock().get(&hash) {
            return Ok(*known);
        }
        let add = |key: KeyEncoder, name: &[u8], kind| key.field(name).field([listed_type(kind)]);
        let key = KeyEncoder::new("input listing 1");
        let key = match directory {
            StagedContent::Arranged(directory) => (directory.entries.iter())
                .fold(key, |key, (name, it)| add(key, name.as_bytes(), it.object().kind)),
            StagedContent::Stored(_) => (self.read(hash)?.entries.iter())
                .fold(key, |key, entry| add(key, entry.name.as_bytes(), entry.kind)),
        };
        Ok(*self.listings.lock().entry(hash).or_insert(key.finish()))
    }

    fn read(&self, hash: Hash) -> Result<Arc<Tree>> {
        if let Some(known) = self.stored.lock().get(&hash) {
            return Ok(known.clone());
        }
        let tree = Arc::new(self.cas.peek_tree(hash)?.context(NOT_HERE)?);
        Ok(self.stored.lock().entry(hash).or_insert(tree).clone())
    }
}

/// Returns the type that a listing gives for an entry. It does not tell executables from files.
pub(super) fn listed_type(kind: Kind) -> u8 {
    match kind {
        Kind::File | Kind::Executable => b'f',
        Kind::Symlink => b'l',
        Kind::Tree => b'd',
    }
}

impl InputState {
    pub fn add_to(&self, key: KeyEncoder) -> KeyEncoder {
        let tag = |tag: u8, kind: &Kind| [tag, kind.letter() as u8];
        match self {
            Self::Missing => key.field("-"),
            Self::Type(kind) => key.field(tag(b't', kind)),
            Self::Size(kind, size) => key.field(tag(b's', kind)).number(*size),
            Self::Listing(hash) => key.field("l").field(hash),
            Self::Content(kind, hash) => key.field(tag(b'c', kind)).field(hash.as_bytes()),
        }
    }
}
