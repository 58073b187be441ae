//! Lists the files and directories of the project that a build has read, for `--watch`.
//!
//! Invariant: a path is added before it is read, so no change can fall between the two.
//!
//! The list is checked by polling, which works on every file system and for any number of files.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, FileType};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use belljar_base::stamp::stamp;
use cap_std::fs::Metadata;
use parking_lot::Mutex;

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// An editor may take several steps to save a file.
const TIME_TO_SETTLE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Watchlist(Mutex<BTreeMap<PathBuf, WatchedState>>);

struct WatchedState {
    /// The stamp is that of the path itself, and of what it links to.
    stamp: Option<Vec<u8>>,
    /// A directory has changed only if its listing has.
    listing: Option<BTreeMap<OsString, Option<FileType>>>,
}

impl Watchlist {
    /// Remembers how `path` is now, unless it is on the list already.
    pub fn add(&self, path: PathBuf) {
        self.0.lock().entry(path).or_insert_with_key(|path| WatchedState::of(path));
    }

    /// Waits until something is not as it was read, and gives all that is not.
    pub fn wait(&self) -> Vec<PathBuf> {
        loop {
            let start = Instant::now();
            if !self.changed().is_empty() {
                std::thread::sleep(TIME_TO_SETTLE);
                // What an editor has put there only for a moment is gone by now.
                if let changed @ [_, ..] = &self.changed()[..] {
                    return changed.into();
                }
            }
            // However much there is, looking takes a twentieth of one processor.
            std::thread::sleep(SHORTEST_PAUSE.max(20 * start.elapsed()));
        }
    }

    fn changed(&self) -> Vec<PathBuf> {
        let mut changed = Vec::new();
        for (path, state) in
            self.0.lock().iter_mut().filter(|(path, it)| it.stamp != stamp_of(path))
        {
            let now = WatchedState::of(path);
            match (&state.listing, &now.listing) {
                (Some(old), Some(new)) if old == new => *state = now,
                (Some(old), Some(new)) => {
                    let names = old.keys().chain(new.keys());
                    let names = names.filter(|name| old.get(*name) != new.get(*name));
                    changed.extend(names.map(|name| path.join(name)));
                }
                _ => changed.push(path.clone()),
            }
        }
        changed.sort();
        changed.dedup();
        changed
    }
}

impl WatchedState {
    fn of(path: &Path) -> Self {
        let stamp = stamp_of(path);
        let entry = |entry: fs::DirEntry| (entry.file_name(), entry.file_type().ok());
        Self { stamp, listing: fs::read_dir(path).ok().map(|it| it.flatten().map(entry).collect()) }
    }
}

fn stamp_of(path: &Path) -> Option<Vec<u8>> {
    let own = fs::symlink_metadata(path).ok()?;
    let target = own.is_symlink().then(|| fs::metadata(path).ok()).flatten();
    Some(
        [own]
            .into_iter()
            .chain(target)
            .flat_map(|it| stamp(&Metadata::from_just_metadata(it)))
            .collect(),
    )
}
