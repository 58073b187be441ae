//! Lists the files and directories of the project that a build has read, for `--watch`.
//!
//! Invariant: a path is added before it is read, so no change can fall between the two.
//!
//! Only the stamps decide what has changed, and inotify says when to look at them. It misses changes
//! over a network or behind a link, and has a limit on its watches, so they are looked at now and
//! then in any case.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::{self, FileType};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use belljar_base::stamp::stamp;
use cap_std::fs::Metadata;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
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
        let events = self.subscribe();
        loop {
            let start = Instant::now();
            let (has_changed, took) = (!self.changed().is_empty(), start.elapsed());
            if has_changed {
                std::thread::sleep(TIME_TO_SETTLE);
                // What an editor has put there only for a moment is gone by now.
                if let changed @ [_, ..] = &self.changed()[..] {
                    return changed.into();
                }
            }
            // However many events come, looking takes at most a twentieth of one processor.
            std::thread::sleep(TIME_TO_SETTLE.max(20 * took));
            sleep_until_event(events.as_ref(), SHORTEST_PAUSE.max(100 * took));
        }
    }

    /// Asks for the events of each directory that is on the list or holds something that is.
    fn subscribe(&self) -> Option<OwnedFd> {
        let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
        let reads = WatchFlags::ACCESS | WatchFlags::OPEN | WatchFlags::CLOSE_NOWRITE;
        let list = self.0.lock();
        let listed = list.iter().filter(|(_, state)| state.listing.is_some()).map(|it| &**it.0);
        let directories: BTreeSet<_> =
            listed.chain(list.keys().flat_map(|it| it.parent())).collect();
        for directory in directories {
            // A directory without a watch is left to the regular look.
            _ = inotify::add_watch(&events, directory, WatchFlags::ALL_EVENTS - reads);
        }
        Some(events)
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

fn sleep_until_event(events: Option<&OwnedFd>, limit: Duration) {
    let mut fds = Vec::from_iter(events.map(|events| PollFd::new(events, PollFlags::IN)));
    _ = rustix::event::poll(&mut fds, Timespec::try_from(limit).ok().as_ref());
    while events.is_some_and(|events| rustix::io::read(events, &mut [0; 4096]).is_ok()) {}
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
