//! How content is named: by git's ids, or as the Remote Execution API names it.

use std::fmt;
use std::io::{self, Read, Write};
use std::str::FromStr;

use anyhow::{Result, anyhow};
use hex::FromHex;
use serde::{Deserialize, Serialize};
use sha1::{Digest, Sha1};
use sha2::Sha256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Scheme {
    /// The ids of git's blobs and trees.
    #[default]
    Git,
    /// The SHA-256 of the bytes alone, which for a tree are a `Directory` message.
    Compatible,
}

impl Scheme {
    pub fn hash(self, kind: Kind, content: &[u8]) -> Hash {
        let mut hasher = ObjectHasher::new(self, kind, content.len() as u64);
        hasher.update(content);
        hasher.finish()
    }

    pub fn object(self, kind: Kind, content: &[u8]) -> Object {
        Object { hash: self.hash(kind, content), size: content.len() as u64, kind }
    }

    /// Hashes `size` bytes while copying them. There is no hash unless that is all that `from` has.
    pub fn copy_and_hash_exact(
        self,
        kind: Kind,
        size: u64,
        from: &mut impl Read,
        to: &mut impl Write,
    ) -> io::Result<Option<Hash>> {
        let mut hasher = ObjectHasher::new(self, kind, size);
        let mut buffer = vec![0; size.clamp(1, 1 << 18) as usize];
        let mut copied = 0;
        while copied <= size {
            let chunk = match from.read(&mut buffer) {
                Ok(0) => break,
                Ok(length) => &buffer[..length],
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            };
            hasher.update(chunk);
            to.write_all(chunk)?;
            copied += chunk.len() as u64;
        }
        Ok((copied == size).then(|| hasher.finish()))
    }

    pub fn parse(self, text: &str) -> Result<Hash> {
        match self {
            Self::Git => FromHex::from_hex(text)
                .map(Hash::Git)
                .map_err(|_| anyhow!("{text:?} is not a git id (SHA-1), which has 40 hex digits")),
            Self::Compatible => FromHex::from_hex(text).map(Hash::Sha256).map_err(|_| {
                anyhow!("{text:?} is not a compatible id (SHA-256), which has 64 hex digits")
            }),
        }
    }
}

enum ObjectHasher {
    Git(Sha1),
    Sha256(Sha256),
}

impl ObjectHasher {
    fn new(scheme: Scheme, kind: Kind, size: u64) -> Self {
        let git_type = if kind == Kind::Tree { "tree" } else { "blob" };
        match scheme {
            Scheme::Git => Self::Git(Sha1::new_with_prefix(format!("{git_type} {size}\0"))),
            Scheme::Compatible => Self::Sha256(Sha256::new()),
        }
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Git(hasher) => hasher.update(bytes),
            Self::Sha256(hasher) => hasher.update(bytes),
        }
    }

    fn finish(self) -> Hash {
        match self {
            Self::Git(hasher) => Hash::Git(hasher.finalize().into()),
            Self::Sha256(hasher) => Hash::Sha256(hasher.finalize().into()),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Hash {
    Git([u8; 20]),
    Sha256([u8; 32]),
}

impl Hash {
    /// Computes the git id. Code that works in either scheme calls [`Scheme::hash`].
    pub fn of(kind: Kind, content: &[u8]) -> Self {
        Scheme::Git.hash(kind, content)
    }

    /// Computes the git id of `size` bytes while copying them. Fails if `from` has another size.
    pub fn copy_and_hash(
        kind: Kind,
        size: u64,
        from: &mut impl Read,
        to: &mut impl Write,
    ) -> io::Result<Self> {
        let hash = Scheme::Git.copy_and_hash_exact(kind, size, from, to)?;
        hash.ok_or_else(|| io::Error::other("its size changed while it was being read"))
    }

    /// Reads an id of either scheme, which the length tells apart.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().map(Self::Git).or_else(|_| bytes.try_into().map(Self::Sha256)).ok()
    }

    /// Works like [`Self::from_bytes`] on hex digits.
    pub fn from_hex(text: &str) -> Option<Self> {
        Self::from_bytes(&hex::decode(text).ok()?)
    }

    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Git(bytes) => bytes,
            Self::Sha256(bytes) => bytes,
        }
    }

    pub fn scheme(self) -> Scheme {
        match self {
            Self::Git(_) => Scheme::Git,
            Self::Sha256(_) => Scheme::Compatible,
        }
    }

    /// Says whether this is the id of `content`.
    pub fn is_id_of(self, kind: Kind, content: &[u8]) -> bool {
        self.scheme().hash(kind, content) == self
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.as_bytes()))
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Parses a git id. Code that works in either scheme calls [`Scheme::parse`].
impl FromStr for Hash {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Scheme::Git.parse(text)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    File,
    Executable,
    /// A link's content is its target.
    Symlink,
    Tree,
}

impl Kind {
    pub fn of_file(executable: bool) -> Self {
        if executable { Self::Executable } else { Self::File }
    }

    pub fn letter(self) -> char {
        match self {
            Self::File => 'f',
            Self::Executable => 'x',
            Self::Symlink => 'l',
            Self::Tree => 't',
        }
    }

    pub fn from_letter(letter: char) -> Option<Self> {
        [Self::File, Self::Executable, Self::Symlink, Self::Tree]
            .into_iter()
            .find(|kind| kind.letter() == letter)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Object {
    pub hash: Hash,
    pub size: u64,
    pub kind: Kind,
}

impl Object {
    /// Names `content` by its git id. Code that works in either scheme calls [`Scheme::object`].
    pub fn of(kind: Kind, content: &[u8]) -> Self {
        Scheme::Git.object(kind, content)
    }
}

/// Writes `[id:size:type]`, which `install-cas` takes.
impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}:{}:{}]", self.hash, self.size, self.kind.letter())
    }
}

/// What becomes of a source or an output that is, or holds, a link which [`leads_upwards`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UpwardLinks {
    /// The link is data like any other. It is kept as it is, and never followed.
    #[default]
    Keep,
    /// It is an error, as in justbuild.
    Refuse,
}

/// Says whether a link with this target, read as text, leaves the directory that it is in.
pub fn leads_upwards(target: &[u8]) -> bool {
    let depth =
        target.split(|byte| *byte == b'/').try_fold(0_usize, |depth, component| match component {
            b"" | b"." => Some(depth),
            b".." => depth.checked_sub(1),
            _ => Some(depth + 1),
        });
    target.starts_with(b"/") || depth.is_none()
}
