//! Files and directories, whether in the store or outside. Nothing else here knows the store.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use belljar_store::{Hash, Kind, Store};

use crate::DiffInput;
use crate::limits::{DiffLimits, size};

pub struct InputNode<'a> {
    /// A device, socket or pipe inside a directory has no kind, and is never opened.
    pub kind: Option<Kind>,
    source: InputLocation<'a>,
}

enum InputLocation<'a> {
    Stored(&'a Store, Hash, Kind),
    Path(PathBuf),
    /// The bytes were read from a pipe.
    Bytes(Vec<u8>),
}

impl<'a> InputNode<'a> {
    pub fn of(artifact: DiffInput<'a>, limits: &DiffLimits) -> Result<Self> {
        match artifact {
            DiffInput::Stored(store, object) => Ok(Self::stored(store, object.hash, object.kind)),
            DiffInput::Path(path) => Self::named(path, limits).with_context(|| cannot_read(path)),
        }
    }

    fn stored(store: &'a Store, hash: Hash, kind: Kind) -> Self {
        Self { kind: Some(kind), source: InputLocation::Stored(store, hash, kind) }
    }

    fn named(path: &Path, limits: &DiffLimits) -> Result<Self> {
        let status = path.metadata()?;
        if status.is_file() || status.is_dir() {
            return Ok(Self::found(path.to_owned(), &status));
        }
        ensure!(!status.file_type().is_socket(), "it is a socket");
        let (mut bytes, limit) = (Vec::new(), limits.file_bytes);
        File::open(path)?.take(limit.saturating_add(1)).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= limit, "it is no file, and gives more than {}", size(limit));
        Ok(Self { kind: Some(Kind::File), source: InputLocation::Bytes(bytes) })
    }

    fn found(path: PathBuf, status: &Metadata) -> Self {
        let kind = if status.is_dir() {
            Some(Kind::Tree)
        } else if status.is_symlink() {
            Some(Kind::Symlink)
        } else {
            status.is_file().then(|| Kind::of_file(status.permissions().mode() & 0o100 != 0))
        };
        Self { kind, source: InputLocation::Path(path) }
    }

    /// Returns the id of a stored object. The id of anything else would cost a read.
    pub fn id(&self) -> Option<Hash> {
        match self.source {
            InputLocation::Stored(_, hash, _) => Some(hash),
            _ => None,
        }
    }

    /// Lists a directory, sorted by name.
    pub fn entries(&self) -> Result<Vec<(OsString, Self)>> {
        match &self.source {
            InputLocation::Stored(store, hash, _) => {
                let entries = store.read_tree(*hash)?.entries.into_iter();
                Ok(entries.map(|it| (it.name, Self::stored(store, it.hash, it.kind))).collect())
            }
            InputLocation::Path(path) => Self::list(path).with_context(|| cannot_read(path)),
            InputLocation::Bytes(_) => Ok(Vec::new()),
        }
    }

    fn list(directory: &Path) -> Result<Vec<(OsString, Self)>> {
        let mut entries = Vec::new();
        for entry in fs::read_dir(directory)? {
            let entry = entry?;
            entries.push((entry.file_name(), Self::found(entry.path(), &entry.metadata()?)));
        }
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(entries)
    }

    /// Opens the content of a file, or the target of a link.
    pub fn open(&self) -> Result<Box<dyn Read + '_>> {
        let path = match &self.source {
            InputLocation::Bytes(bytes) => return Ok(Box::new(&bytes[..])),
            InputLocation::Path(path) if self.kind == Some(Kind::Symlink) => {
                let target = path.read_link().with_context(|| cannot_read(path))?;
                return Ok(Box::new(std::io::Cursor::new(target.into_os_string().into_vec())));
            }
            InputLocation::Path(path) => path,
            InputLocation::Stored(store, hash, kind) => &store.file(*hash, *kind)?,
        };
        Ok(Box::new(File::open(path).with_context(|| cannot_read(path))?))
    }
}

fn cannot_read(path: &Path) -> String {
    format!("cannot read {path:?}")
}
