//! Tells from a file's status that it has not changed, so that it need not be read again.
//!
//! Sources and the host's files share one policy for when a stamp may be believed: [`trust`].

mod lease;

use std::fs::File;
use std::time::{Duration, SystemTime};

use cap_std::fs::{Metadata, MetadataExt};
use rustix::fs::Stat;

/// A file can change again without its times changing, for as long as its file system's
/// clock stands still. The coarsest such clocks tick every two seconds.
const CLOCK_TICK: Duration = Duration::from_secs(2);

// These are the numbers by which `statfs` names file systems.
/// Ext4, XFS and Btrfs date each change themselves, though an image may start with whole seconds.
const KEEP_CHANGE_TIMES: [u32; 3] = [0xef53, 0x5846_5342, 0x9123_683e];
/// NFS and SMB refuse a lease also when nobody writes.
const REFUSE_LEASES: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];

/// How far an unchanged stamp shows that a file is unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StampTrust {
    /// Any later change is bound to change the stamp, so it may be stored for later builds.
    Full,
    /// The file system promises less. Ordinary changes show, but the stamp must not be stored.
    Partial,
    /// The file changed so recently that another change could get the same times.
    TooRecent,
    /// The file may be changing right now. A write is dated when it begins, and one through a
    /// mapping only if its page was clean.
    OpenForWriting,
}

/// Judges the stamp of a file that is open for reading, and is yet to be read. The caller must also
/// check that the stamp is the same afterwards.
pub fn trust(file: &File, status: &Metadata) -> StampTrust {
    let is_on = |kinds: [u32; 3]| {
        rustix::fs::fstatfs(file).is_ok_and(|system| kinds.contains(&(system.f_type as u32)))
    };
    // The clock is read first, so that a writer who comes after the check dates the file anew.
    let is_settled = is_settled(status, SystemTime::now());
    let may_have_writer = lease::has_writer(file);
    // FAT, SquashFS and SSHFS give a change time that a user has chosen, in steps of 10 ms or more.
    let has_own_change_time = status.ctime_nsec() % 10_000_000 != 0 || is_on(KEEP_CHANGE_TIMES);
    if may_have_writer && !is_on(REFUSE_LEASES) {
        StampTrust::OpenForWriting
    } else if !is_settled {
        StampTrust::TooRecent
    } else if may_have_writer || !has_own_change_time {
        StampTrust::Partial
    } else {
        StampTrust::Full
    }
}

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

/// Returns whether the clock that dates the file has moved on since its last change.
pub fn is_settled(status: &Metadata, now: SystemTime) -> bool {
    changed(status) + CLOCK_TICK < now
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
