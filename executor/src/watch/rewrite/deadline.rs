//! Makes a wait for a deadline take as long as the program meant, though its clock is pinned.
//!
//! The kernel compares a deadline with the real clock, which is up to a year behind the pinned one.
//! So the call is given a copy of the deadline, moved back by that much. The original is left alone,
//! since other threads may read it.

use std::io;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use libc::seccomp_data;
use rustc_hash::FxHashMap;
use rustix::process::Pid;
use rustix::time::{ClockId, clock_gettime};

use super::clock::{self, PinnedClock, TIME_BYTES};
use crate::bpf::{self, ABIS, FilterDecision, FilterRule};
use crate::sys::trace;

/// No machine has been up for this long, so a later deadline is one of the wall clock.
const LONGEST_UPTIME: Duration = Duration::from_secs(1 << 30);

/// On x86-64, a function may keep data in so many bytes below its stack pointer.
const RED_ZONE: u64 = 128;

/// Where a call has its deadline.
#[derive(Clone, Copy, PartialEq)]
struct DeadlinePlace {
    argument: usize,
    /// A timer's setting has its interval first.
    offset: usize,
    /// The call returns this when the deadline has come. Setting a timer returns at once.
    expired: Option<i32>,
}

const fn timeout(argument: usize) -> DeadlinePlace {
    DeadlinePlace { argument, offset: 0, expired: Some(-libc::ETIMEDOUT) }
}

const SLEEP: DeadlinePlace = DeadlinePlace { argument: 2, offset: 0, expired: Some(0) };
const TIMER: DeadlinePlace = DeadlinePlace { argument: 2, offset: TIME_BYTES, expired: None };
const TIMERS: &str = "timer_settime timerfd_settime";
const WITH_FIFTH_ARGUMENT: &str = "futex_wait mq_timedsend mq_timedreceive";

/// Holds the calls that may have a deadline of the wall clock. Sleeps are held anyway.
pub fn rules(hold: &FilterDecision) -> [FilterRule; 4] {
    let if_given = |argument| bpf::if_among(argument, &[0], bpf::allow(), hold.clone());
    let [lock, private, wall, absolute] = [
        libc::FUTEX_LOCK_PI,
        libc::FUTEX_PRIVATE_FLAG,
        libc::FUTEX_CLOCK_REALTIME,
        libc::TIMER_ABSTIME,
    ]
    .map(i32::cast_unsigned);
    // `FUTEX_LOCK_PI` uses the wall clock without being told to.
    let by_flag = bpf::if_flagged(1, wall, if_given(3), bpf::allow());
    [
        ("futex", bpf::if_among(1, &[lock, lock | private], if_given(3), by_flag)),
        ("futex_waitv", if_given(3)),
        (WITH_FIFTH_ARGUMENT, if_given(4)),
        (TIMERS, bpf::if_flagged(1, absolute, hold.clone(), bpf::allow())),
    ]
}

fn place(call: &seccomp_data) -> Option<DeadlinePlace> {
    static PLACES: LazyLock<FxHashMap<i32, DeadlinePlace>> = LazyLock::new(|| {
        ABIS[0].by_number([
            ("futex futex_waitv", timeout(3)),
            (WITH_FIFTH_ARGUMENT, timeout(4)),
            ("clock_nanosleep", SLEEP),
            (TIMERS, TIMER),
        ])
    });
    let is_absolute = call.args[1] as i32 & libc::TIMER_ABSTIME != 0;
    let place = *PLACES.get(&call.nr).filter(|_| call.arch == ABIS[0].arch)?;
    (place != SLEEP || is_absolute).then_some(place)
}

/// A call with a deadline that has not returned yet.
pub struct DeadlineWait {
    place: DeadlinePlace,
    /// The argument pointed here before it was pointed at the copy.
    original: u64,
    /// At the deadline, the action has slept this long in all.
    slept_then: Duration,
}

impl DeadlineWait {
    /// Returns `None` if the call has no deadline, or one that the kernel will refuse.
    pub fn begin(
        thread: Pid,
        call: &seccomp_data,
        stack: u64,
        clock: &PinnedClock,
    ) -> io::Result<Option<Self>> {
        let Some(place) = place(call) else { return Ok(None) };
        let (original, mut copy) = (call.args[place.argument], vec![0; place.offset + TIME_BYTES]);
        let is_read = trace::read_memory(thread, original, &mut copy).is_ok();
        let time = &mut copy[place.offset..];
        let Some(deadline) = clock::checked_duration(time).filter(|_| is_read) else {
            return Ok(None);
        };
        let length = if deadline < LONGEST_UPTIME {
            deadline
                .saturating_sub(clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default())
        } else {
            let length = deadline.saturating_sub(clock.now());
            let real = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + length;
            clock::set(
                time,
                real.min(Duration::from_secs(i64::MAX as u64)),
                Duration::from_nanos(1),
            );
            let address = stack.wrapping_sub(RED_ZONE + copy.len() as u64);
            trace::write_memory(thread, address, &copy)?;
            trace::set_argument(thread, place.argument, address)?;
            length
        };
        Ok(Some(Self { place, original, slept_then: clock.slept().saturating_add(length) }))
    }

    /// Gives the thread its argument back, which it expects to find unchanged, also to repeat the call.
    pub fn end(self, thread: Pid, result: i64, clock: &mut PinnedClock) -> io::Result<()> {
        if self.place.expired.map(i64::from) == Some(result) {
            clock.wake_up(self.slept_then);
        }
        trace::set_argument(thread, self.place.argument, self.original)
    }
}
