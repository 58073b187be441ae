//! Puts an action's questions to the host again.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use belljar_store::{Store, loader_cache};
use cap_std::fs::{Metadata, MetadataExt};

use super::digests::{Digests, status};
use super::memo::Memo;
use super::{Answer, Question, Sha256};
use belljar_base::stamp::may_have_changed_since;

type Libraries = BTreeMap<OsString, Vec<(u32, OsString)>>;

pub struct Inspector {
    pub digests: Digests,
    loader_cache: PathBuf,
    /// By the hash of the loader's cache. `None` if that is of an unknown format.
    libraries: Memo<Sha256, Option<Libraries>>,
}

impl Inspector {
    pub fn new(store: Arc<Store>, loader_cache: PathBuf) -> Self {
        Self { digests: Digests::new(store), loader_cache, libraries: Memo::default() }
    }

    /// `None` if the answer cannot be known, or may have been another at some time after `since`.
    pub fn answer(&self, question: &Question, since: Option<SystemTime>) -> Option<Answer> {
        match question {
            Question::Status(path) => self.inspect(Path::new(path), false, since),
            Question::Content(path) => self.inspect(Path::new(path), true, since),
            Question::Library(name) => self.find_library(name, since),
        }
    }

    fn inspect(&self, path: &Path, read: bool, since: Option<SystemTime>) -> Option<Answer> {
        let status = match status(path) {
            Ok(status) => status,
            Err(error) => return absence(path, &error, since),
        };
        if !is_steady(&status, since) {
            return None;
        }
        let mode = status.mode();
        if status.is_symlink() {
            let target = path.read_link().ok()?;
            // The link may have been replaced just now.
            return is_steady(&self::status(path).ok()?, since)
                .then(|| Answer::Link(target.into()));
        }
        if !status.is_file() && !status.is_dir() {
            // What a device or a pipe gave cannot be read a second time.
            return (!read).then_some(Answer::Special { mode });
        }
        let digest = match read.then(|| self.digests.of(path, &status)).transpose() {
            Ok(digest) => digest,
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return Some(Answer::Unreadable(belljar_base::stamp::stamp(&status)));
            }
            Err(_) => return None,
        };
        Some(if status.is_dir() {
            Answer::Directory { mode, listing: digest }
        } else {
            Answer::File { mode, size: status.len(), content: digest }
        })
    }

    /// Every new library changes the loader's cache, so only this name's part of it counts.
    fn find_library(&self, name: &OsStr, since: Option<SystemTime>) -> Option<Answer> {
        let mut whole = self.inspect(&self.loader_cache, true, since)?;
        if let Answer::Link(_) = whole {
            whole = self.inspect(&self.loader_cache.canonicalize().ok()?, true, since)?;
        }
        let Answer::File { content: Some(digest), .. } = whole else { return Some(whole) };
        let candidates = |libraries: &Option<Libraries>| {
            Some(Answer::Libraries(libraries.as_ref()?.get(name).cloned().unwrap_or_default()))
        };
        self.libraries.with(&digest, || self.read_libraries(digest), candidates).or(Some(whole))
    }

    fn read_libraries(&self, expected: Sha256) -> Option<Libraries> {
        let file =
            std::fs::read(&self.loader_cache).ok().filter(|it| Sha256::of(it) == expected)?;
        let text = |bytes| OsStr::from_bytes(bytes).to_owned();
        let libraries = loader_cache::parse(&file)?.into_iter().map(|(name, candidates)| {
            (text(name), candidates.iter().map(|it| (it.flags, text(it.path))).collect())
        });
        Some(libraries.collect())
    }
}

fn absence(path: &Path, error: &io::Error, since: Option<SystemTime>) -> Option<Answer> {
    let answer = match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename => {
            Answer::Missing
        }
        ErrorKind::PermissionDenied => Answer::Denied,
        _ => return None,
    };
    // If it has only just been removed, the directory that held it says so.
    let holder = || path.ancestors().skip(1).find_map(|ancestor| status(ancestor).ok());
    (since.is_none() || is_steady(&holder()?, since)).then_some(answer)
}

fn is_steady(status: &Metadata, since: Option<SystemTime>) -> bool {
    since.is_none_or(|moment| !may_have_changed_since(status, moment))
}
