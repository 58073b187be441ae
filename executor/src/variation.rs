//! The ways in which one machine differs from the next, so that an audit can try each.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Variation {
    Clock,
    BuildPath,
    User,
    Hostname,
    Kernel,
    Umask,
    Timezone,
    DirectoryOrder,
    CpuCount,
    Pid,
    InputMtime,
    AddressLayout,
    Locale,
    Environment,
    CpuModel,
    Inode,
}

impl Variation {
    pub const ALL: [Self; 16] = [
        Self::Clock,
        Self::BuildPath,
        Self::User,
        Self::Hostname,
        Self::Kernel,
        Self::Umask,
        Self::Timezone,
        Self::DirectoryOrder,
        Self::CpuCount,
        Self::Pid,
        Self::InputMtime,
        Self::AddressLayout,
        Self::Locale,
        Self::Environment,
        Self::CpuModel,
        Self::Inode,
    ];
}

/// A set of variations. The empty set is the baseline, which differs from an ordinary strict action
/// only by a pinned clock, pinned inode numbers, sorted directories and no address randomisation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Variations {
    set: u32,
    /// The clocks are set ahead of this day, which is counted from 1970.
    day: u32,
}

impl Variations {
    pub const NONE: Self = Self { set: 0, day: 0 };
    pub const ALL: Self = Self { set: (1 << Variation::ALL.len()) - 1, day: 0 };
    /// This is the baseline with its clock pinned at the present time.
    pub const TODAY: Self = Self { set: 1 << Variation::ALL.len(), day: 0 };

    /// An audit asks for the day once, so that its runs agree even if it goes on past midnight.
    pub fn current_day() -> u32 {
        (now() / DAY) as u32
    }

    pub fn dated(self, day: u32) -> Self {
        Self { day, ..self }
    }

    pub fn undated(self) -> Self {
        self.dated(0)
    }

    pub fn contains(self, variation: Variation) -> bool {
        self.set & 1 << variation as u32 != 0
    }

    pub fn is_empty(self) -> bool {
        self.set == 0
    }

    pub fn iter(self) -> impl Iterator<Item = Variation> {
        Variation::ALL.into_iter().filter(move |variation| self.contains(*variation))
    }

    /// The time that the clock shows on this day unless it is varied.
    pub(crate) fn baseline_clock(self) -> i64 {
        Self::NONE.dated(self.day).machine_profile().clock
    }

    /// The machine that an action finds under these variations.
    pub fn machine_profile(self) -> MachineProfile {
        let pick = |variation| if self.contains(variation) { VARIED } else { USUAL };
        let pinned = i64::from(self.day) * DAY + pick(Variation::Clock).clock;
        MachineProfile {
            clock: if self.undated() == Self::TODAY { now() } else { pinned },
            nanoseconds: pick(Variation::Clock).nanoseconds,
            directory: pick(Variation::BuildPath).directory,
            user: pick(Variation::User).user,
            id: pick(Variation::User).id,
            host: pick(Variation::Hostname).host,
            kernel: pick(Variation::Kernel).kernel,
            umask: pick(Variation::Umask).umask,
            zone: pick(Variation::Timezone).zone,
            locale: pick(Variation::Locale).locale,
            first_pid: pick(Variation::Pid).first_pid,
            input_mtime: pick(Variation::InputMtime).input_mtime,
        }
    }
}

impl FromIterator<Variation> for Variations {
    fn from_iter<I: IntoIterator<Item = Variation>>(variations: I) -> Self {
        let set = variations.into_iter().fold(0, |set, variation| set | 1 << variation as u32);
        Self { set, day: 0 }
    }
}

impl From<Variation> for Variations {
    fn from(variation: Variation) -> Self {
        Self::from_iter([variation])
    }
}

impl<T: Into<Self>> BitOr<T> for Variations {
    type Output = Self;

    fn bitor(self, more: T) -> Self {
        Self { set: self.set | more.into().set, ..self }
    }
}

impl<T: Into<Self>> BitOrAssign<T> for Variations {
    fn bitor_assign(&mut self, more: T) {
        *self = *self | more;
    }
}

impl BitAnd for Variations {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self { set: self.set & other.set, ..self }
    }
}

impl<T: Into<Self>> Sub<T> for Variations {
    type Output = Self;

    fn sub(self, fewer: T) -> Self {
        Self { set: self.set & !fewer.into().set, ..self }
    }
}

fn now() -> i64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().cast_signed()
}

/// The properties of a machine that can leak into an output. Times are in seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MachineProfile {
    /// The time at which an audit pins the clock. Other actions read the real clock.
    pub clock: i64,
    /// The fraction of a second that the clock always shows.
    pub nanoseconds: u32,
    /// The path of the action's root, which holds its inputs.
    pub directory: &'static str,
    /// The name of the user and of the group.
    pub user: &'static str,
    /// The id of the user and of the group.
    pub id: u32,
    pub host: &'static str,
    /// The kernel release to report in place of the real one.
    pub kernel: Option<&'static str>,
    pub umask: u32,
    /// The name of the local time zone and its offset in seconds. Without one, the zone is UTC.
    pub zone: Option<(&'static str, i32)>,
    /// The locale for each category that the action's environment leaves open.
    pub locale: Option<&'static str>,
    pub first_pid: u32,
    pub input_mtime: i64,
}

const DAY: i64 = 24 * 3600;

// These clocks count from the start of the audit's day. Neither lies in the past, where a date such
// as `SOURCE_DATE_EPOCH` would clamp nothing, and a new certificate would not be valid yet.
const USUAL: MachineProfile = MachineProfile {
    clock: DAY + 51_022, // 14:10:22 UTC
    nanoseconds: 0,
    directory: "/action",
    user: "build",
    id: 1000,
    host: "localhost",
    kernel: None,
    umask: 0o022,
    zone: None,
    locale: None,
    first_pid: 3,
    input_mtime: 0,
};

const VARIED: MachineProfile = MachineProfile {
    // The year, the month, the day and the weekday all differ, whatever day it is.
    clock: 410 * DAY + 70_671, // 19:37:51 UTC
    nanoseconds: 123_456_789,
    // A path of another length would move the stack, and be blamed for differing addresses.
    directory: "/varied",
    user: "auditor",
    id: 4321,
    host: "elsewhere",
    kernel: Some("6.99.0-varied"),
    umask: 0o002,
    // This zone is far enough east to be in the next day by either clock. Java and ICU go by its
    // name and have their own rules for it, so it must be a real one whose offset never changes.
    zone: Some(("Etc/GMT-14", 14 * 3600)),
    // Every runtime knows the language, and no host has a locale of this name.
    locale: Some("de_AQ.UTF-8"),
    first_pid: 20_000,
    input_mtime: 1_276_607_655, // 2010-06-15 13:14:15 UTC
};

/// A variation that could not be applied to one run, and the reason.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UnappliedVariation {
    pub variation: Variation,
    pub reason: String,
}

/// What the processor calls itself when its model is varied.
pub(crate) const PROCESSOR_NAME: &str = "Varied x86-64-v2 processor";

/// The varied locale lies in this directory of the sandbox. That is the end of the path at which
/// the C library looks for it.
pub(crate) const LOCALES: &str = "/locale";

/// What `uname -v` prints when the kernel is varied.
pub(crate) const KERNEL_VERSION: &str = "#7 SMP varied";

/// The varied number of processors. Tools differ most between one processor and several.
pub(crate) fn varied_processors() -> usize {
    let real = rustix::thread::sched_getaffinity(None).map_or(1, |set| set.count());
    if real > 1 { 1 } else { 2 }
}
