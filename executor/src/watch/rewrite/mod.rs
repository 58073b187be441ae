//! For an audit, changes the answers of the calls that no namespace can vary.
//!
//! Each call is carried out, and its result is then rewritten in the caller's memory. That works
//! for static programs too, and needs no other program and no privilege.

mod clock;
mod deadline;
mod memory;

use std::collections::HashMap;
use std::io;
use std::mem::offset_of;
use std::time::Duration;

use libc::seccomp_data;
use rustix::process::Pid;

use self::clock::PinnedClock;
use self::deadline::DeadlineWait;
use self::memory::ReturningCall;
use crate::bpf::{self, ABIS, FilterDecision, FilterRule};
use crate::sys::trace::{self, SyscallStop};
use crate::variation::{self, UnappliedVariation, Variation, Variations};

/// These variations need rewritten calls. The clock and the order are pinned in the baseline too.
const REWRITTEN: [Variation; 4] =
    [Variation::Clock, Variation::Kernel, Variation::DirectoryOrder, Variation::CpuCount];

const WALL_CLOCKS: [i32; 3] = [libc::CLOCK_REALTIME, libc::CLOCK_REALTIME_COARSE, libc::CLOCK_TAI];

type RewriteFn = fn(&mut SyscallRewriter, &ReturningCall) -> io::Result<()>;

const ALWAYS: [(&str, RewriteFn); 9] = [
    ("clock_gettime", |it, call| it.clock.write_time(call, 1, Duration::from_nanos(1))),
    ("gettimeofday", |it, call| it.clock.write_time(call, 0, Duration::from_micros(1))),
    ("time", |it, call| it.clock.write_seconds(call)),
    ("nanosleep", |it, call| it.clock.sleep(call, 0)),
    ("clock_nanosleep", |it, call| it.clock.sleep(call, 2)),
    ("stat lstat fstat", |it, call| it.clock.redate_stat(call, 1)),
    ("newfstatat fstatat", |it, call| it.clock.redate_stat(call, 2)),
    ("statx", |it, call| it.clock.redate_statx(call, 4)),
    ("getdents64", |it, call| {
        let is_reversed = it.variations.contains(Variation::DirectoryOrder);
        call.edit(1, call.result, |entries| {
            it.reordered |= memory::sort_listing(entries, is_reversed)
        })
    }),
];

const IF_VARIED: [(Variation, (&str, RewriteFn)); 2] = [
    (Variation::Kernel, ("uname", SyscallRewriter::rename_kernel)),
    (Variation::CpuCount, ("sched_getaffinity", SyscallRewriter::recount_processors)),
];

pub struct SyscallRewriter {
    variations: Variations,
    /// The rewrites are indexed by the call's number in the native convention.
    rewrites: HashMap<i32, RewriteFn>,
    pending: HashMap<Pid, (RewriteFn, [u64; 6])>,
    waits: HashMap<Pid, DeadlineWait>,
    clock: PinnedClock,
    /// Why some process of the current action got an unchanged answer, if one did.
    escape_reason: Option<&'static str>,
    reordered: bool,
}

impl SyscallRewriter {
    pub fn new(variations: Variations) -> Self {
        let numbered = |(names, rewrite)| ABIS[0].numbers(names).map(move |it| (it, rewrite));
        Self {
            variations,
            rewrites: rewritten(variations).flat_map(numbered).collect(),
            pending: HashMap::new(),
            waits: HashMap::new(),
            clock: PinnedClock::new(&variations.machine_profile()),
            escape_reason: None,
            reordered: false,
        }
    }

    pub fn rules(&self, hold: &FilterDecision) -> Vec<FilterRule> {
        // Only wall clocks are held, since run-time libraries read the monotonic one all the time.
        let clocks = WALL_CLOCKS.map(i32::cast_unsigned);
        let by_clock = ("clock_gettime", bpf::if_among(0, &clocks, hold.clone(), bpf::allow()));
        let others = rewritten(self.variations).map(|(names, _)| (names, hold.clone()));
        [by_clock].into_iter().chain(others).chain(deadline::rules(hold)).collect()
    }

    /// Notes the start of a call, and returns whether the thread must stop when the call returns.
    pub fn on_call(&mut self, thread: Pid, call: &seccomp_data, stack: u64) -> bool {
        match DeadlineWait::begin(thread, call, stack, &self.clock) {
            // A thread that was killed in a wait may have left its id to this one.
            Ok(None) => _ = self.waits.remove(&thread),
            Ok(Some(wait)) => {
                self.waits.insert(thread, wait);
                return true;
            }
            Err(error) => self.record_failure(Err(error)),
        }
        let rewrite = self.rewrites.get(&call.nr).filter(|_| call.arch == ABIS[0].arch);
        if let Some(rewrite) = rewrite {
            self.pending.insert(thread, (*rewrite, call.args));
        }
        rewrite.is_some()
    }

    pub fn on_return(&mut self, thread: Pid, result: i64) {
        if let Some(wait) = self.waits.remove(&thread) {
            let restored = wait.end(thread, result, &mut self.clock);
            self.record_failure(restored);
        }
        if let (Some((rewrite, arguments)), Ok(result)) =
            (self.pending.remove(&thread), usize::try_from(result))
        {
            let rewritten = rewrite(self, &ReturningCall { thread, arguments, result });
            self.record_failure(rewritten);
        }
    }

    /// Prepares a thread that has just loaded a new program, before any of that has run.
    pub fn on_exec(&mut self, thread: Pid, stop: &SyscallStop) {
        if stop.arch == ABIS[0].arch {
            self.record_failure(memory::hide_vdso(thread, stop.stack_pointer));
        } else {
            self.escape_reason = Some("it runs a 32-bit program");
        }
    }

    /// Resets the rewriter for the next action. Returns the variations that the last action
    /// escaped, and whether one of its directory listings was reordered.
    pub fn end(&mut self) -> (Vec<UnappliedVariation>, bool) {
        self.pending.clear();
        self.waits.clear();
        self.clock.reset();
        let unapplied = self.escape_reason.take().into_iter().flat_map(unapplied).collect();
        (unapplied, std::mem::take(&mut self.reordered))
    }

    fn record_failure(&mut self, outcome: io::Result<()>) {
        if outcome.is_err_and(|error| error.raw_os_error() != Some(libc::ESRCH)) {
            self.escape_reason = Some("the memory of one of its processes cannot be reached");
        }
    }

    fn rename_kernel(&mut self, call: &ReturningCall) -> io::Result<()> {
        let release = self.variations.machine_profile().kernel.unwrap_or_default();
        let fields = [
            (offset_of!(libc::utsname, release), release),
            (offset_of!(libc::utsname, version), variation::KERNEL_VERSION),
        ];
        fields.into_iter().try_for_each(|(offset, text)| {
            let address = call.arguments[0] + offset as u64;
            trace::write_memory(call.thread, address, &[text.as_bytes(), &[0]].concat())
        })
    }

    fn recount_processors(&mut self, call: &ReturningCall) -> io::Result<()> {
        call.edit(2, call.result, |mask| {
            // The first processor is a real one, so that the caller can still pin itself to it.
            let first = (0..8 * mask.len()).find(|bit| mask[bit / 8] >> (bit % 8) & 1 == 1);
            mask.fill(0);
            for bit in (0..variation::varied_processors()).map(|it| first.unwrap_or(0) ^ it) {
                mask[bit / 8] |= 1 << (bit % 8);
            }
        })
    }
}

fn rewritten(variations: Variations) -> impl Iterator<Item = (&'static str, RewriteFn)> {
    let varied = IF_VARIED.into_iter().filter(move |(it, _)| variations.contains(*it));
    ALWAYS.into_iter().chain(varied.map(|(_, rewrite)| rewrite))
}

pub fn unapplied(reason: &str) -> [UnappliedVariation; 4] {
    REWRITTEN.map(|variation| UnappliedVariation { variation, reason: reason.into() })
}
