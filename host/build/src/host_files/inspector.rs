//! Repeats an action's queries on the host.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use belljar_base::stamp::may_have_changed_since;
use belljar_executor::{Footprint, FoundFile};
use belljar_store::{Store, loader_cache};
use cap_std::fs::{Metadata, MetadataExt};

use super::digests::{HostDigests, status};
use super::{HostQuery, HostState, Sha256, processor};
use crate::memo::Memo;

type LibraryIndex = BTreeMap<OsString, Vec<(u32, OsString)>>;

pub struct HostInspector {
    pub digests: HostDigests,
    loader_cache: PathBuf,
    /// The libraries are kept by the hash of the loader's cache. There are none if that has an
    /// unknown format.
    libraries: Memo<Sha256, Option<LibraryIndex>>,
    /// The kernel may ask each processor for its speed to write `cpuinfo`, so that is read once.
    processor: Memo<(), Option<Sha256>>,
}

impl HostInspector {
    pub fn new(store: Arc<Store>, loader_cache: PathBuf) -> Self {
        let (libraries, processor) = Default::default();
        Self { digests: HostDigests::new(store), loader_cache, libraries, processor }
    }

    /// Forgets what may have changed without a trace since the last build.
    pub fn look_again(&self) {
        self.digests.look_again();
        self.processor.clear();
    }

    /// Answers a query, unless the answer cannot be known. Given the footprint of an `action`, the
    /// answer must also be about the file that it found, and have been true for as long as it ran.
    pub fn answer(&self, question: &HostQuery, action: Option<&Footprint>) -> Option<HostState> {
        match question {
            HostQuery::Status(path) => self.inspect(Path::new(path), false, action),
            HostQuery::Content(path) => self.inspect(Path::new(path), true, action),
            HostQuery::Library(name) => self.find_library(name, action),
            HostQuery::Destination(path) => {
                Some(HostState::Destination(std::fs::canonicalize(path).ok().map(Into::into)))
            }
            HostQuery::Processor => {
                let read = || std::fs::read_to_string(processor::CPUINFO).ok();
                let identity = self.processor.get(&(), || Some(processor::identify(&read()?)));
                identity.map(HostState::Processor)
            }
            HostQuery::View(..) | HostQuery::MatchByReads | HostQuery::RemoteCache(_) => None,
        }
    }

    fn inspect(&self, path: &Path, read: bool, action: Option<&Footprint>) -> Option<HostState> {
        let status = match status(path) {
            Ok(status) => status,
            Err(error) => return absence(path, &error, action),
        };
        if !is_steady(&status, action) || action.is_some_and(|it| found_another(it, path, &status))
        {
            return None;
        }
        let mode = status.mode();
        if status.is_symlink() {
            let target = path.read_link().ok()?;
            // The link may have been replaced just now.
            return is_steady(&self::status(path).ok()?, action)
                .then(|| HostState::Link(target.into()));
        }
        if !status.is_file() && !status.is_dir() {
            // What a device, pipe or socket gave cannot be read a second time.
            return (!read).then_some(HostState::Special { mode });
        }
        let digest = match read.then(|| self.digests.of(path, &status)).transpose() {
            Ok(digest) => digest,
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return Some(HostState::Unreadable(belljar_base::stamp::stamp(&status)));
            }
            Err(_) => return None,
        };
        Some(if status.is_dir() {
            HostState::Directory { mode, listing: digest }
        } else {
            HostState::File { mode, size: status.len(), content: digest }
        })
    }

    /// Looks a library up in the loader's cache. Every new library changes that file, so only this
    /// name's part of it counts.
    fn find_library(&self, name: &OsStr, action: Option<&Footprint>) -> Option<HostState> {
        let mut whole = self.inspect(&self.loader_cache, true, action)?;
        if let HostState::Link(_) = whole {
            whole = self.inspect(&self.loader_cache.canonicalize().ok()?, true, action)?;
        }
        // A sandbox goes on showing a cache that was replaced just before the action started.
        let found = action.and_then(|it| it.loader_cache.as_ref());
        if found.is_some_and(|found| *found != FoundFile::behind(&self.loader_cache)) {
            return None;
        }
        let HostState::File { content: Some(digest), .. } = whole else { return Some(whole) };
        let candidates = |libraries: &Option<LibraryIndex>| {
            Some(HostState::Libraries(libraries.as_ref()?.get(name).cloned().unwrap_or_default()))
        };
        self.libraries.with(&digest, || self.read_libraries(digest), candidates).or(Some(whole))
    }

    fn read_libraries(&self, expected: Sha256) -> Option<LibraryIndex> {
        let file =
            std::fs::read(&self.loader_cache).ok().filter(|it| Sha256::of(it) == expected)?;
        let text = |bytes| OsStr::from_bytes(bytes).to_owned();
        let libraries = loader_cache::parse(&file)?.into_iter().map(|(name, candidates)| {
            (text(name), candidates.iter().map(|it| (it.flags, text(it.path))).collect())
        });
        Some(libraries.collect())
    }
}

fn absence(path: &Path, error: &io::Error, action: Option<&Footprint>) -> Option<HostState> {
    let answer = match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename => {
            HostState::Missing
        }
        ErrorKind::PermissionDenied => HostState::Denied,
        _ => return None,
    };
    // If the path has only just been removed, the directory that held it says so.
    let holder = || path.ancestors().skip(1).find_map(|ancestor| status(ancestor).ok());
    (action.is_none() || is_steady(&holder()?, action)).then_some(answer)
}

fn is_steady(status: &Metadata, action: Option<&Footprint>) -> bool {
    action.is_none_or(|it| !may_have_changed_since(status, it.started))
}

/// Whether the action found another file at `path` than the one with this status. Swapping a
/// directory does that, and leaves the times of all below it as they are.
fn found_another(action: &Footprint, path: &Path, status: &Metadata) -> bool {
    match action.used.get(path.as_os_str()).map(|used| &used.found) {
        Some(FoundFile::Inode { device, number }) => {
            (*device, *number) != (status.dev(), status.ino())
        }
        _ => false,
    }
}
