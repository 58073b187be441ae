//! Trees, and their encodings as git objects and as `Directory` messages.

mod directory;

use std::cmp::Ordering;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, bail, ensure};

use crate::{Hash, Kind, Object, Scheme};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TreeEntry {
    /// The name is one path component, and need not be UTF-8.
    pub name: OsString,
    pub hash: Hash,
    pub kind: Kind,
    /// The size is zero if it is not known: git's trees give no sizes.
    pub size: u64,
}

impl TreeEntry {
    pub fn new(name: impl Into<OsString>, Object { hash, size, kind }: Object) -> Self {
        Self { name: name.into(), hash, kind, size }
    }

    pub fn object(&self) -> Object {
        Object { hash: self.hash, size: self.size, kind: self.kind }
    }
}

/// A decoded tree. Every name in it is safe to create in a directory, and occurs once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tree {
    /// The entries are sorted bytewise by name.
    pub entries: Vec<TreeEntry>,
    /// A git tree can name submodules, but its repository has none of their content.
    pub submodules: Vec<OsString>,
    /// The content of the links, which a `Directory` message has in it and a git tree has not.
    pub link_targets: Vec<Vec<u8>>,
}

impl Scheme {
    /// Encodes a tree with these entries, which may come in any order. A `Directory` message needs
    /// their sizes, and asks `link_target` for the content of each link.
    pub fn encode_tree<'a>(
        self,
        entries: impl IntoIterator<Item = (&'a OsStr, Object)>,
        link_target: impl Fn(Hash) -> Result<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        let entries = entries.into_iter();
        match self {
            Self::Git => Ok(Tree::encode(entries.map(|(name, it)| (name, it.hash, it.kind)))),
            Self::Compatible => directory::encode(entries, link_target),
        }
    }

    pub fn decode_tree(self, bytes: &[u8]) -> Result<Tree> {
        match self {
            Self::Git => Tree::decode(bytes),
            Self::Compatible => directory::decode(bytes),
        }
    }
}

impl Tree {
    pub fn get(&self, name: impl AsRef<OsStr>) -> Option<&TreeEntry> {
        let index = self.entries.binary_search_by(|it| it.name.as_os_str().cmp(name.as_ref()));
        Some(&self.entries[index.ok()?])
    }

    /// Fails if this tree, whose id is `hash`, has a submodule and so cannot be had whole.
    pub fn refuse_submodules(&self, hash: Hash) -> Result<()> {
        let Some(name) = self.submodules.first() else { return Ok(()) };
        bail!("{name:?} in the tree {hash} is a git submodule, whose content is not in the tree")
    }

    /// Encodes a git tree with these entries, which may come in any order.
    pub fn encode<'a>(entries: impl IntoIterator<Item = (&'a OsStr, Hash, Kind)>) -> Vec<u8> {
        let mut entries: Vec<_> = entries.into_iter().collect();
        entries.sort_by(|a, b| git_order((a.0, a.2), (b.0, b.2)));
        let mut bytes = Vec::with_capacity(entries.len() * 48);
        for (name, hash, kind) in entries {
            let mode: &[u8] = match kind {
                Kind::File => b"100644 ",
                Kind::Executable => b"100755 ",
                Kind::Symlink => b"120000 ",
                Kind::Tree => b"40000 ",
            };
            for part in [mode, name.as_bytes(), b"\0", hash.as_bytes()] {
                bytes.extend_from_slice(part);
            }
        }
        bytes
    }

    /// Reads git's encoding.
    pub fn decode(mut bytes: &[u8]) -> Result<Self> {
        let mut tree = Self::default();
        while !bytes.is_empty() {
            let (mode, name, hash) = take_entry(&mut bytes).context("an entry is malformed")?;
            let name = OsStr::from_bytes(name).to_owned();
            let kind = match mode & 0o170000 {
                0o100000 => Kind::of_file(mode & 0o100 != 0),
                0o120000 => Kind::Symlink,
                0o040000 => Kind::Tree,
                0o160000 => {
                    tree.submodules.push(name);
                    continue;
                }
                _ => bail!("the entry {name:?} has the unknown mode {mode:o}"),
            };
            tree.entries.push(TreeEntry { name, hash, kind, size: 0 });
        }
        tree.checked()
    }

    /// Sorts the entries, and makes sure of what is promised about their names.
    fn checked(mut self) -> Result<Self> {
        self.entries.sort_by(|a, b| a.name.cmp(&b.name));
        for name in self.entries.iter().map(|entry| &entry.name).chain(&self.submodules) {
            let bytes = name.as_bytes();
            let is_path = matches!(bytes, b"" | b"." | b"..") || bytes.contains(&b'/');
            ensure!(!is_path && !bytes.contains(&0), "an entry is called {name:?}");
        }
        if let Some([twice, _]) = self.entries.array_windows().find(|[a, b]| a.name == b.name) {
            bail!("two entries are called {:?}", twice.name);
        }
        Ok(self)
    }
}

/// Git sorts a directory as if its name ended in a slash.
fn git_order(a: (&OsStr, Kind), b: (&OsStr, Kind)) -> Ordering {
    fn key((name, kind): (&OsStr, Kind)) -> impl Iterator<Item = u8> {
        name.as_bytes().iter().copied().chain((kind == Kind::Tree).then_some(b'/'))
    }
    key(a).cmp(key(b))
}

fn take_entry<'a>(bytes: &mut &'a [u8]) -> Option<(u32, &'a [u8], Hash)> {
    let (header, rest) = bytes.split_at(bytes.iter().position(|byte| *byte == 0)?);
    let (mode, name) = header.split_at(header.iter().position(|byte| *byte == b' ')?);
    let (hash, rest) = rest[1..].split_first_chunk()?;
    *bytes = rest;
    Some((u32::from_str_radix(str::from_utf8(mode).ok()?, 8).ok()?, &name[1..], Hash::Git(*hash)))
}
