//! Finds out whether the disk was full at any moment while an action ran.
//!
//! An action may ignore a failed write and exit with 0, and the room may be back by the time that
//! it ends. The kernel keeps no count of such writes, so we sample the free space. Filling a disk
//! takes time: if two samples are closer together than it takes to fill the room that they found,
//! the disk was not full between them. The less room there is, the more often we sample.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::StatVfs;

/// We assume that nothing fills a disk, and frees it again, faster than this. One process that
/// writes to tmpfs reaches a third of it.
const FILLED_BYTES_PER_SECOND: f64 = 8e9;
/// Creating a file takes at least as long as writing this much.
const BYTES_PER_INODE: u64 = 8 << 10;
const SHORTEST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// How close the disk came to being full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Headroom {
    Ample,
    /// There was so little room that the disk may have been full between two samples.
    Scarce,
    Exhausted,
}

/// One thread takes the samples for all actions, and only while some action runs.
pub struct DiskMonitor(Arc<Mutex<Sampler>>);

struct Sampler {
    path: PathBuf,
    /// This is when the last sample was begun.
    sampled: Instant,
    /// Filling the room that the last sample found takes this long.
    time_to_fill: Duration,
    /// These count the samples that have come to each verdict.
    scarce: u64,
    exhausted: u64,
    watchers: usize,
    has_thread: bool,
}

impl DiskMonitor {
    /// Monitors the file system that holds `path`.
    pub fn new(path: &Path) -> Self {
        Self(Arc::new(Mutex::new(Sampler {
            path: path.to_owned(),
            sampled: Instant::now(),
            time_to_fill: Duration::MAX,
            scarce: 0,
            exhausted: 0,
            watchers: 0,
            has_thread: false,
        })))
    }

    /// Does `work`, and says how close the disk came to being full meanwhile.
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> (T, Headroom) {
        let watch = Watch::start(&self.0);
        let result = work();
        (result, watch.headroom())
    }
}

/// A watch keeps the thread sampling, and remembers the counts at its start.
struct Watch<'a> {
    sampler: &'a Mutex<Sampler>,
    scarce: u64,
    exhausted: u64,
}

impl<'a> Watch<'a> {
    fn start(shared: &'a Arc<Mutex<Sampler>>) -> Self {
        let mut sampler = shared.lock();
        // A disk that is full now counts against the work, but the time before now does not.
        let exhausted = sampler.exhausted;
        sampler.sample();
        sampler.watchers += 1;
        if !sampler.has_thread {
            let shared = shared.clone();
            // Without a thread the samples are far apart, which errs on the safe side.
            let thread = thread::Builder::new().name("disk".into());
            sampler.has_thread = thread.spawn(move || keep_sampling(&shared)).is_ok();
        }
        Self { sampler: shared, scarce: sampler.scarce, exhausted }
    }

    fn headroom(self) -> Headroom {
        let mut sampler = self.sampler.lock();
        sampler.sample();
        if sampler.exhausted > self.exhausted {
            Headroom::Exhausted
        } else if sampler.scarce > self.scarce {
            Headroom::Scarce
        } else {
            Headroom::Ample
        }
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.sampler.lock().watchers -= 1;
    }
}

fn keep_sampling(sampler: &Mutex<Sampler>) {
    loop {
        let mut sampler = sampler.lock();
        if sampler.watchers == 0 {
            sampler.has_thread = false;
            return;
        }
        sampler.sample();
        // The margin allows for a thread that wakes late.
        let pause = (sampler.time_to_fill / 16).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        drop(sampler);
        thread::sleep(pause);
    }
}

impl Sampler {
    fn sample(&mut self) {
        let begun = Instant::now();
        // A file system that gives no sizes, as ramfs does, has no limit that we could watch.
        let disk = rustix::fs::statvfs(&self.path).ok().filter(|disk| disk.f_blocks > 0);
        let time_to_fill = disk.as_ref().map_or(Duration::MAX, time_to_fill);
        if disk.as_ref().is_some_and(is_exhausted) {
            self.exhausted += 1;
        } else if self.sampled.elapsed() >= self.time_to_fill.min(time_to_fill) {
            self.scarce += 1;
        }
        (self.sampled, self.time_to_fill) = (begun, time_to_fill);
    }
}

fn time_to_fill(disk: &StatVfs) -> Duration {
    let inodes = if disk.f_files == 0 { u64::MAX } else { disk.f_favail };
    let bytes = disk.f_bavail.saturating_mul(disk.f_frsize);
    let room = bytes.min(inodes.saturating_mul(BYTES_PER_INODE));
    Duration::from_secs_f64(room as f64 / FILLED_BYTES_PER_SECOND)
}

fn is_exhausted(disk: &StatVfs) -> bool {
    // Root may also use the blocks that are reserved for it.
    let blocks = if rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
    blocks == 0 || (disk.f_files > 0 && disk.f_favail == 0)
}
