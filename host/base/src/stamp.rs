//! Tells from a file's status that it has not changed, so that it need not be read again.

use std::time::{Duration, SystemTime};

use cap_std::fs::{Metadata, MetadataExt};
use rustix::fs::Stat;

/// A file can change again without its times changing, for as long as its file system's
/// clock stands still. The coarsest such clocks tick every two seconds.
const CLOCK_TICK: Duration = Duration::from_secs(2);

/// Returns the parts of a status that change when the file does. They include the change time,
/// because no user can set it.
pub fn stamp(status: &Metadata) -> Vec<u8> {
    let times = [status.mtime(), status.mtime_nsec(), status.ctime(), status.ctime_nsec()];
    encode(times, [status.dev(), status.ino(), status.size(), status.mode().into()])
}

/// Returns the same as [`stamp`], for a status that comes straight from the kernel.
#[allow(clippy::unnecessary_cast, reason = "the fields have other types on other architectures")]
pub fn of_stat(status: &Stat) -> Vec<u8> {
    let Stat { st_mtime, st_mtime_nsec, st_ctime, st_ctime_nsec, .. } = *status;
    let Stat { st_dev, st_ino, st_size, st_mode, .. } = *status;
    let times = [st_mtime as i64, st_mtime_nsec as i64, st_ctime as i64, st_ctime_nsec as i64];
    encode(times, [st_dev as u64, st_ino as u64, st_size as u64, st_mode as u64])
}

fn encode(times: [i64; 4], identity: [u64; 4]) -> Vec<u8> {
    times.map(i64::cast_unsigned).into_iter().chain(identity).flat_map(u64::to_le_bytes).collect()
}

/// Returns whether any later change to the file is bound to change its stamp.
pub fn is_settled(status: &Metadata, now: SystemTime) -> bool {
    changed(status) + CLOCK_TICK < now
}

/// Returns whether the file system seems to keep a change time. FAT, SquashFS and SSHFS give a time
/// that a user has chosen instead, and can be told by its steps of 10 ms or more.
pub fn has_own_change_time(status: &Metadata) -> bool {
    status.ctime_nsec() % 10_000_000 != 0
}

/// Returns whether the file may have changed at or after `moment`, which is by the clock that dates
/// files.
pub fn may_have_changed_since(status: &Metadata, moment: SystemTime) -> bool {
    let has_whole_seconds = status.ctime_nsec() == 0;
    changed(status) + if has_whole_seconds { CLOCK_TICK } else { Duration::ZERO } >= moment
}

fn changed(status: &Metadata) -> SystemTime {
    let seconds = u32::try_from(status.ctime().max(0)).unwrap_or(u32::MAX);
    SystemTime::UNIX_EPOCH + Duration::new(seconds.into(), status.ctime_nsec() as u32)
}
