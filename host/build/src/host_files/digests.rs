//! Hashes the host's files and directories, reading each only if its stamp is new.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Result;
use belljar_base::stamp::{StampTrust, is_settled, stamp, trust};
use belljar_store::{Record, Store, Table};
use cap_std::fs::Metadata;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::fs::{Mode, OFlags};

use super::Sha256;
use crate::memo::Memo;

/// A stored record starts with this. Those without it were made under a laxer policy for stamps.
const FORMAT: &[u8] = b"digest-2";

/// A stamp that is fit to be stored, with the hash that it vouches for.
pub type StampedDigest = (Vec<u8>, Sha256);

pub struct HostDigests {
    store: Arc<Store>,
    /// This lasts for one build, so it also has the stamps that are not fit to be stored.
    by_stamp: Memo<Vec<u8>, Result<Sha256, ErrorKind>>,
    /// These have come from the last build, and spare a query of the index each.
    inherited: Mutex<FxHashMap<Vec<u8>, Sha256>>,
    /// This build has used these, and passes them on.
    stamped: Mutex<Vec<StampedDigest>>,
    /// These records wait to be saved under their paths. Losing them costs only a second reading.
    unsaved: Mutex<Vec<(Vec<u8>, Record)>>,
}

impl HostDigests {
    pub fn new(store: Arc<Store>) -> Self {
        let (by_stamp, inherited, stamped, unsaved) = Default::default();
        Self { store, by_stamp, inherited, stamped, unsaved }
    }

    pub fn add_stamped(&self, digests: Vec<StampedDigest>) {
        self.inherited.lock().extend(digests);
    }

    pub fn stamped(&self) -> Vec<StampedDigest> {
        self.stamped.lock().clone()
    }

    /// Whether this build has used a stamp that the last one did not pass on.
    pub fn has_new_stamps(&self) -> bool {
        let inherited = self.inherited.lock();
        self.stamped.lock().iter().any(|(stamp, _)| !inherited.contains_key(stamp))
    }

    /// Returns the hash of a regular file's content, or of a directory's listing, as it was with
    /// `status`. The path is absolute, and does not end in a link.
    pub fn of(&self, path: &Path, status: &Metadata) -> io::Result<Sha256> {
        // The kernel makes up what is in /sys at each reading, and keeps no times for it.
        if !is_settled(status, SystemTime::now()) || path.starts_with("/sys") {
            return Ok(read(path, status)?.0);
        }
        let stamp = stamp(status);
        let read_and_queue =
            || self.lookup(path, &stamp).map_or_else(|| self.read_and_queue(path, status), Ok);
        Ok(self.by_stamp.get(&stamp, || read_and_queue().map_err(|error| error.kind()))?)
    }

    /// Forgets the hashes that are not in the store.
    pub fn look_again(&self) {
        self.by_stamp.clear();
        self.stamped.lock().clear();
    }

    pub fn save(&self) -> Result<()> {
        let unsaved = std::mem::take(&mut *self.unsaved.lock());
        if unsaved.is_empty() {
            return Ok(());
        }
        self.store.insert(Table::HostFiles, unsaved.iter().map(|(key, it)| (&key[..], it)))
    }

    fn lookup(&self, path: &Path, stamp: &[u8]) -> Option<Sha256> {
        let inherited = self.inherited.lock().get(stamp).copied();
        let digest = inherited.or_else(|| {
            let record =
                self.store.lookup(Table::HostFiles, path.as_os_str().as_bytes()).ok()??;
            Some(Sha256(record.data.strip_prefix(FORMAT)?.strip_prefix(stamp)?.try_into().ok()?))
        })?;
        self.stamped.lock().push((stamp.into(), digest));
        Some(digest)
    }

    fn read_and_queue(&self, path: &Path, status: &Metadata) -> io::Result<Sha256> {
        let (digest, trust) = read(path, status)?;
        if trust == StampTrust::Full {
            let data = [FORMAT, &stamp(status), &digest.0].concat();
            self.stamped.lock().push((stamp(status), digest));
            let key = path.as_os_str().as_bytes().to_vec();
            self.unsaved.lock().push((key, Record { objects: Vec::new(), data }));
        }
        Ok(digest)
    }
}

pub fn status(path: &Path) -> io::Result<Metadata> {
    fs::symlink_metadata(path).map(Metadata::from_just_metadata)
}

fn read(path: &Path, status: &Metadata) -> io::Result<(Sha256, StampTrust)> {
    // By now a link or a pipe may be in the file's place.
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
    let mut file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    let trust = trust(&file, status);
    if trust == StampTrust::OpenForWriting {
        return Err(io::Error::new(ErrorKind::ResourceBusy, "it is open for writing"));
    }
    let digest = if status.is_dir() { hash_listing(path) } else { hash_open_file(&mut file) }?;
    if [Metadata::from_file(&file)?, self::status(path)?]
        .iter()
        .any(|it| stamp(it) != stamp(status))
    {
        return Err(io::Error::other("it changed while it was being read"));
    }
    Ok((digest, trust))
}

/// Hashes the whole file, wherever its position is.
pub fn hash_open_file(file: &mut File) -> io::Result<Sha256> {
    file.rewind()?;
    Ok(Sha256(belljar_base::checksum::of::<sha2::Sha256>(file)?.into()))
}

/// Hashes the names in a directory, and which of them are directories, links and regular files.
fn hash_listing(path: &Path) -> io::Result<Sha256> {
    let line = |entry: io::Result<fs::DirEntry>| {
        let entry = entry?;
        let (mut line, kind) = (entry.file_name().into_vec(), entry.file_type()?);
        line.extend([0, kind.is_dir().into(), kind.is_symlink().into(), kind.is_file().into()]);
        Ok(line)
    };
    let mut lines = fs::read_dir(path)?.map(line).collect::<io::Result<Vec<_>>>()?;
    lines.sort_unstable();
    Ok(Sha256::of(&lines.concat()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_again_only_if_its_stamp_is_new_or_was_too_recent() {
        let directory = tempfile::tempdir().unwrap();
        let store = Arc::new(Store::open(directory.path()).unwrap());
        let hash = |path: &Path| {
            let digests = HostDigests::new(store.clone());
            let digest = digests.of(path, &status(path).unwrap()).unwrap();
            digests.save().map(|()| digest).unwrap()
        };
        let stored = |path: &Path| store.lookup(Table::HostFiles, path.as_os_str().as_bytes());

        let recent = directory.path().join("recent");
        fs::write(&recent, "text").unwrap();
        assert_eq!(hash(&recent), Sha256::of(b"text"));
        assert_eq!(stored(&recent).unwrap(), None);

        let _writer = File::options().write(true).open(&recent).unwrap();
        let busy = HostDigests::new(store.clone()).of(&recent, &status(&recent).unwrap());
        assert_eq!(busy.unwrap_err().kind(), ErrorKind::ResourceBusy);

        let old = Path::new("/bin/sh").canonicalize().unwrap();
        let real = Sha256::of(&fs::read(&old).unwrap());
        assert_eq!(hash(&old), real);
        // A false hash comes back only if the file is not read.
        let mut record = stored(&old).unwrap().unwrap();
        for (damaged_byte, is_read) in [(record.data.len() - 1, false), (FORMAT.len(), true)] {
            record.data[damaged_byte] ^= 1;
            store.insert(Table::HostFiles, [(old.as_os_str().as_bytes(), &record)]).unwrap();
            assert_eq!(hash(&old) == real, is_read);
        }
    }
}
