//! A wall clock that shows the same in every run, and the dates of new files to match.
//!
//! The clock stands still, except that a program that waits for a later time must get there. So it
//! advances by the length of every sleep and expired wait, and by a second when it has been read very often.

use std::io;
use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

use super::memory::ReturningCall;
use crate::sys::trace;
use crate::variation::MachineProfile;
use crate::watch::caller::decode_word;

const READINGS_PER_SECOND: u64 = 20_000;

/// A time has 8 bytes of seconds and 8 of a fraction. In a `statx`, the last 4 are padding.
pub const TIME_BYTES: usize = 16;

pub struct PinnedClock {
    start: Duration,
    /// A second of the real clock that precedes every file that an action has created.
    real_start: u64,
    slept: Duration,
    readings: u64,
    /// For each sleep that ended in a new second, the real time then and the seconds slept so far.
    wake_ups: Vec<(Duration, u64)>,
}

impl PinnedClock {
    pub fn new(machine: &MachineProfile) -> Self {
        let start = Duration::new(machine.clock.cast_unsigned(), machine.nanoseconds);
        let real_start = real_seconds().saturating_sub(1);
        Self { start, real_start, slept: Duration::ZERO, readings: 0, wake_ups: Vec::new() }
    }

    pub fn reset(&mut self) {
        (self.slept, self.readings) = (Duration::ZERO, 0);
        self.wake_ups.clear();
    }

    fn read(&mut self) -> Duration {
        self.readings += 1;
        self.now()
    }

    pub fn slept(&self) -> Duration {
        self.slept
    }

    pub fn now(&self) -> Duration {
        self.start + Duration::from_secs(self.slept.as_secs() + self.readings / READINGS_PER_SECOND)
    }

    /// Writes the time to the address in `argument`, with its fraction counted in `unit`.
    pub fn write_time(
        &mut self,
        call: &ReturningCall,
        argument: usize,
        unit: Duration,
    ) -> io::Result<()> {
        call.edit(argument, TIME_BYTES, |time| set(time, self.read(), unit))
    }

    /// Answers the `time` system call, which only x86 has.
    pub fn write_seconds(&mut self, call: &ReturningCall) -> io::Result<()> {
        let now = self.read().as_secs();
        #[cfg(target_arch = "x86_64")]
        trace::ptrace(call.thread, trace::PtraceRequest::Return(now.cast_signed()))?;
        call.edit(0, 8, |seconds| seconds.copy_from_slice(&now.to_le_bytes()))
    }

    pub fn sleep(&mut self, call: &ReturningCall, argument: usize) -> io::Result<()> {
        let mut time = [0; TIME_BYTES];
        trace::read_memory(call.thread, call.arguments[argument], &mut time)?;
        self.wake_up(self.slept + duration(&time));
        Ok(())
    }

    /// Notes that the action has by now slept at least this long in all.
    pub fn wake_up(&mut self, slept: Duration) {
        let before = self.slept.as_secs();
        self.slept = self.slept.max(slept);
        if self.slept.as_secs() > before {
            // Files are dated by the coarse clock, which lags behind the exact one.
            let now = clock_gettime(ClockId::RealtimeCoarse).try_into().unwrap_or_default();
            self.wake_ups.push((now, self.slept.as_secs()));
        }
    }

    /// Moves a time of a new file to the pinned clock, and returns whether it was one. A file
    /// created after a sleep is newer, or `make` would not see it change. Past or future times that
    /// the action has set itself are kept.
    pub fn redate(&self, time: &mut [u8]) -> bool {
        let is_recent = (self.real_start..=real_seconds() + 1).contains(&decode_word(&time[..8]));
        if is_recent {
            let woken = self.wake_ups.iter().rfind(|(then, _)| *then <= duration(time));
            let slept = Duration::from_secs(woken.map_or(0, |(_, slept)| *slept));
            set(time, self.start + slept, Duration::from_nanos(1));
        }
        is_recent
    }
}

fn duration(time: &[u8]) -> Duration {
    Duration::from_secs(decode_word(&time[..8])) + Duration::from_nanos(decode_word(&time[8..12]))
}

/// Reads a `timespec` that the kernel has not checked yet.
pub fn checked_duration(time: &[u8]) -> Option<Duration> {
    let is_valid =
        decode_word(&time[..8]) <= i64::MAX as u64 && decode_word(&time[8..]) < 1_000_000_000;
    is_valid.then(|| duration(time))
}

pub fn set(time: &mut [u8], value: Duration, unit: Duration) {
    let fraction = u64::from(value.subsec_nanos() / unit.subsec_nanos());
    time[..8].copy_from_slice(&value.as_secs().to_le_bytes());
    time[8..].copy_from_slice(&fraction.to_le_bytes());
}

fn real_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}
