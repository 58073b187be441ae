//! For an audit, changes the answers of the calls that no namespace can vary.
//!
//! Each call is carried out, and its result is then rewritten in the caller's memory. That works
//! for static programs too, and needs no other program and no privilege.

mod clock;
mod deadline;
mod inodes;
mod memory;
mod processor;
mod status;

use std::io;
use std::mem::offset_of;
use std::time::Duration;

use libc::{AT_FDCWD, seccomp_data};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::process::Pid;

use self::clock::PinnedClock;
use self::deadline::DeadlineWait;
use self::inodes::PinnedInodes;
use self::memory::ReturningCall;
use self::processor::PostponedCall;
use self::status::{FileStatus, STAT, STATX, StatusLayout};
use super::caller::{HeldThread, ProcFs};
use crate::bpf::{self, ABIS, FilterDecision, FilterRule};
use crate::sys::trace::{self, SyscallStop};
use crate::variation::{self, UnappliedVariation, Variation, Variations};

/// These variations need the tracer. The clock, the order and the inodes are pinned in the baseline too.
const REWRITTEN: [Variation; 7] = [
    Variation::Clock,
    Variation::Kernel,
    Variation::DirectoryOrder,
    Variation::CpuCount,
    Variation::Locale,
    Variation::CpuModel,
    Variation::Inode,
];

const WALL_CLOCKS: [i32; 3] = [libc::CLOCK_REALTIME, libc::CLOCK_REALTIME_COARSE, libc::CLOCK_TAI];

type RewriteFn = fn(&mut SyscallRewriter, &ReturningCall) -> io::Result<()>;

const ALWAYS: [(&str, RewriteFn); 10] = [
    ("clock_gettime", |it, call| it.read_clock().write_time(call, 1, Duration::from_nanos(1))),
    ("gettimeofday", |it, call| it.read_clock().write_time(call, 0, Duration::from_micros(1))),
    ("time", |it, call| it.read_clock().write_seconds(call)),
    ("nanosleep", |it, call| it.clock.sleep(call, 0)),
    ("clock_nanosleep", |it, call| it.clock.sleep(call, 2)),
    ("stat lstat", |it, call| it.pin_status(call, &STAT, 1, (AT_FDCWD, call.arguments[0]))),
    ("fstat", |it, call| it.pin_status(call, &STAT, 1, (call.arguments[0] as i32, 0))),
    ("newfstatat fstatat", |it, call| it.pin_status(call, &STAT, 2, call.path_at())),
    ("statx", |it, call| it.pin_status(call, &STATX, 4, call.path_at())),
    ("getdents64", SyscallRewriter::pin_listing),
];

const IF_VARIED: [(Variation, (&str, RewriteFn)); 2] = [
    (Variation::Kernel, ("uname", SyscallRewriter::rename_kernel)),
    (Variation::CpuCount, ("sched_getaffinity", SyscallRewriter::recount_processors)),
];

/// What is left to do when a thread's call returns.
enum PendingCall {
    Rewrite(RewriteFn, [u64; 6]),
    /// The call's path was replaced, and was at this address.
    Redirected(u64),
    Postponed(PostponedCall),
}

pub struct SyscallRewriter {
    proc: ProcFs,
    variations: Variations,
    /// The rewrites are indexed by the call's number in the native convention.
    rewrites: FxHashMap<i32, RewriteFn>,
    pending: FxHashMap<Pid, PendingCall>,
    waits: FxHashMap<Pid, DeadlineWait>,
    clock: PinnedClock,
    inodes: PinnedInodes,
    /// The part of a path that shows it to be a file of the varied locale.
    locale: Option<String>,
    /// These threads have started a program, which has yet to be shown another processor.
    new_programs: FxHashSet<Pid>,
    /// Why some process of the current action got an unchanged answer, if one did.
    escape_reason: Option<&'static str>,
    summary: RewriteSummary,
    /// The latest answer depends on these variations.
    met: Variations,
}

/// How the rewriting went for one action.
#[derive(Default)]
pub struct RewriteSummary {
    pub unapplied: Vec<UnappliedVariation>,
    pub reordered: bool,
    /// Whether the processor was to pose as another, and could not.
    pub shows_real_processor: bool,
}

impl SyscallRewriter {
    pub fn new(proc: ProcFs, variations: Variations, root: &str) -> Self {
        let machine = variations.machine_profile();
        let (pending, waits, new_programs, summary) = Default::default();
        Self {
            proc,
            variations,
            rewrites: ABIS[0].by_number(rewritten(variations)),
            pending,
            waits,
            clock: PinnedClock::new(&machine),
            inodes: PinnedInodes::new(root, variations.contains(Variation::Inode)),
            locale: machine.locale.map(|name| format!("{}/{name}/LC_", variation::LOCALES)),
            new_programs,
            escape_reason: None,
            summary,
            met: Variations::NONE,
        }
    }

    pub fn rules(&self, hold: &FilterDecision) -> Vec<FilterRule> {
        // Only wall clocks are held, since run-time libraries read the monotonic one all the time.
        let clocks = WALL_CLOCKS.map(i32::cast_unsigned);
        let by_clock = ("clock_gettime", bpf::if_among(0, &clocks, hold.clone(), bpf::allow()));
        let others = rewritten(self.variations).map(|(names, _)| (names, hold.clone()));
        [by_clock].into_iter().chain(others).chain(deadline::rules(hold)).collect()
    }

    /// Returns whether the thread's call has made way for one of ours. It will be made again.
    pub fn postpones_call(&mut self, thread: Pid) -> bool {
        if !self.new_programs.remove(&thread) {
            return false;
        }
        match PostponedCall::begin(thread) {
            Ok(call) => _ = self.pending.insert(thread, PendingCall::Postponed(call)),
            Err(error) => {
                self.summary.shows_real_processor |= error.raw_os_error() != Some(libc::ESRCH);
                return false;
            }
        }
        true
    }

    /// Notes the start of a call, and returns whether the thread must stop when the call returns.
    pub fn on_call(&mut self, thread: Pid, call: &seccomp_data, stack: u64) -> bool {
        match DeadlineWait::begin(thread, call, stack, &self.clock) {
            Ok(None) => {}
            Ok(Some(wait)) => {
                self.waits.insert(thread, wait);
                return true;
            }
            Err(error) => self.record_failure(Err(error)),
        }
        let pending = match self.rewrites.get(&call.nr) {
            _ if call.arch != ABIS[0].arch => None,
            Some(rewrite) => Some(PendingCall::Rewrite(*rewrite, call.args)),
            None => self.redirect_to_locale(thread, call),
        };
        pending.map(|pending| self.pending.insert(thread, pending)).is_some()
    }

    pub fn on_return(&mut self, thread: Pid, result: i64) {
        if let Some(wait) = self.waits.remove(&thread) {
            let restored = wait.end(thread, result, &mut self.clock);
            self.record_failure(restored);
        }
        let finished = match (self.pending.remove(&thread), usize::try_from(result)) {
            (Some(PendingCall::Rewrite(rewrite, arguments)), Ok(result)) => {
                rewrite(self, &ReturningCall { thread, arguments, result })
            }
            (Some(PendingCall::Redirected(address)), _) => {
                self.met |= Variation::Locale;
                trace::set_argument(thread, 1, address)
            }
            (Some(PendingCall::Postponed(call)), _) => {
                self.summary.shows_real_processor |= result != 0;
                call.repeat(thread)
            }
            _ => Ok(()),
        };
        self.record_failure(finished);
    }

    /// Prepares a thread that has just loaded a new program, before any of that has run.
    pub fn on_exec(&mut self, thread: Pid, stop: &SyscallStop) {
        // If another thread made the call, it has taken this one's id, whatever this was doing.
        self.on_exit(thread);
        if stop.arch != ABIS[0].arch {
            self.escape_reason = Some("it runs a 32-bit program");
            return;
        }
        self.record_failure(memory::hide_vdso(thread, stop.stack_pointer));
        if self.variations.contains(Variation::CpuModel) && !self.summary.shows_real_processor {
            self.new_programs.insert(thread);
        }
    }

    /// Returns whether the thread has only asked the processor what it is, and has its answer.
    pub fn on_fault(&mut self, thread: Pid) -> bool {
        let is_answered = self.variations.contains(Variation::CpuModel)
            && processor::answer_fault(thread).unwrap_or(false);
        if is_answered {
            self.met |= Variation::CpuModel;
        }
        is_answered
    }

    /// Forgets a thread, whose id a later one may get.
    pub fn on_exit(&mut self, thread: Pid) {
        self.pending.remove(&thread);
        self.waits.remove(&thread);
        self.new_programs.remove(&thread);
    }

    /// Returns the variations on which the answers since the last call of this depend.
    pub fn take_met(&mut self) -> Variations {
        std::mem::take(&mut self.met)
    }

    /// Resets the rewriter for the next action.
    pub fn end(&mut self) -> RewriteSummary {
        self.pending.clear();
        self.waits.clear();
        self.new_programs.clear();
        self.clock.reset();
        self.inodes.reset();
        let unapplied = self.escape_reason.take().into_iter().flat_map(unapplied).collect();
        RewriteSummary { unapplied, ..std::mem::take(&mut self.summary) }
    }

    fn record_failure(&mut self, outcome: io::Result<()>) {
        if outcome.is_err_and(|error| error.raw_os_error() != Some(libc::ESRCH)) {
            self.escape_reason = Some("the memory of one of its processes cannot be reached");
        }
    }

    fn read_clock(&mut self) -> &mut PinnedClock {
        self.met |= Variation::Clock;
        &mut self.clock
    }

    /// Pins the times and the inode in the status that `argument` points to. The file's path starts
    /// at the descriptor `start`, and is empty if its `address` is null.
    fn pin_status(
        &mut self,
        call: &ReturningCall,
        layout: &StatusLayout,
        argument: usize,
        (start, address): (i32, u64),
    ) -> io::Result<()> {
        let caller = HeldThread { thread: call.thread, proc: &self.proc };
        call.edit(argument, layout.size, |bytes| {
            let mut status = FileStatus { layout, bytes };
            let file = (status.identity(), status.changed());
            let [is_new, is_own] = status.edit_times(|time| self.clock.redate(time));
            if !status.is_on_disk() {
                return;
            }
            let path = || if address == 0 { Ok(Vec::new()) } else { caller.read_string(address) };
            status.set_inode(self.inodes.of_status(caller, file, start, path));
            if is_own {
                let date = if is_new { Variation::Clock } else { Variation::InputMtime };
                self.met = self.met | date | Variation::User | Variation::Umask | Variation::Inode;
            }
        })
    }

    fn pin_listing(&mut self, call: &ReturningCall) -> io::Result<()> {
        let caller = HeldThread { thread: call.thread, proc: &self.proc };
        let directory = call.arguments[0] as i32;
        let is_own = caller.path_of(directory).is_ok_and(|it| self.inodes.own_part(&it).is_some());
        let is_reversed = self.variations.contains(Variation::DirectoryOrder);
        call.edit(1, call.result, |entries| {
            let renumber = |name: &[u8], real| {
                if is_own { self.inodes.of_entry(caller, directory, name, real) } else { real }
            };
            if memory::sort_listing(entries, is_reversed, renumber) {
                self.summary.reordered = true;
                self.met |= Variation::DirectoryOrder;
            }
        })
    }

    /// Leads the C library to the varied locale, by dropping the start of the path that it opens.
    /// `LOCPATH` could do that too, but would hide the locales in the host's archive.
    fn redirect_to_locale(&self, thread: Pid, call: &seccomp_data) -> Option<PendingCall> {
        let locale = self.locale.as_ref().filter(|_| i64::from(call.nr) == libc::SYS_openat)?;
        let path = HeldThread { thread, proc: &self.proc }.read_string(call.args[1]).ok()?;
        let start = str::from_utf8(&path).ok()?.find(locale)?;
        trace::set_argument(thread, 1, call.args[1] + start as u64).ok()?;
        Some(PendingCall::Redirected(call.args[1]))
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

pub fn unapplied(reason: &str) -> [UnappliedVariation; 7] {
    REWRITTEN.map(|variation| UnappliedVariation { variation, reason: reason.into() })
}
