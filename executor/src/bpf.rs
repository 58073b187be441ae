//! Compiles seccomp filters that treat 64-bit and 32-bit calls alike.

use libc::{ENOSYS, sock_filter};
use rustc_hash::FxHashMap;

/// A convention for making system calls.
pub struct Abi {
    /// The `AUDIT_ARCH_*` value by which seccomp identifies the convention.
    pub arch: u32,
    /// The size of a pointer, in bytes.
    pub word: usize,
    /// Looks up the number of a system call by its name.
    pub number: fn(&str) -> Option<i32>,
}

macro_rules! abi {
    ($arch:literal, $word:literal, $table:ident) => {
        Abi {
            arch: $arch,
            word: $word,
            number: |name| name.parse().ok().as_ref().map(syscalls::$table::Sysno::id),
        }
    };
}

/// This machine's native convention comes first, and its 32-bit one second.
#[cfg(target_arch = "x86_64")]
pub const ABIS: [Abi; 2] = [abi!(0xc000_003e, 8, x86_64), abi!(0x4000_0003, 4, x86)];
#[cfg(target_arch = "aarch64")]
pub const ABIS: [Abi; 2] = [abi!(0xc000_00b7, 8, aarch64), abi!(0x4000_0028, 4, arm)];

/// Call numbers from this one up belong to x32, a third convention that shares x86-64's `arch`.
const X32: u32 = 0x4000_0000;
/// The numbers from this one up to [`X32`] are 32-bit Arm's own, such as that of `set_tls`.
const ARM_PRIVATE: u32 = 0xf_0000;
/// All conventions give a new call the same number.
const LAST_KNOWN: u32 = syscalls::x86_64::Sysno::last().id().cast_unsigned();

// These are offsets in `seccomp_data`. A filter loads only the lower half of an argument.
const NUMBER: u32 = 0;
const ARCH: u32 = 4;
const ARGUMENTS: u32 = 16;

/// BPF instructions that return a verdict on every path through them.
pub type FilterDecision = Vec<sock_filter>;

/// The names of some system calls, separated by spaces, and the decision that applies to them.
pub type FilterRule = (&'static str, FilterDecision);

/// Builds a filter in which the first rule that names a call decides. Other calls are allowed,
/// unless they are newer than our table of calls, since we cannot know what those do.
pub fn compile(rules: &[FilterRule]) -> Vec<sock_filter> {
    let mut program = vec![load(ARCH)];
    for abi in &ABIS {
        let unknown = vec![jump(libc::BPF_JGE, X32, 1, 0), jump(libc::BPF_JGE, ARM_PRIVATE, 1, 0)];
        let unknown = [unknown, fail(ENOSYS), allow()].concat();
        let mut section = [vec![load(NUMBER)], when(libc::BPF_JGT, LAST_KNOWN, &unknown)].concat();
        for (names, decision) in rules {
            for number in abi.numbers(names) {
                section.extend(when(libc::BPF_JEQ, number.cast_unsigned(), decision));
            }
        }
        section.extend(allow());
        program.extend(when(libc::BPF_JEQ, abi.arch, &section));
    }
    program.extend(answer(libc::SECCOMP_RET_KILL_PROCESS));
    program
}

impl Abi {
    pub fn numbers(&self, names: &str) -> impl Iterator<Item = i32> {
        // A misspelt name would silently be no rule at all.
        debug_assert_eq!(names.split(' ').find(|name| !exists_somewhere(name)), None);
        names.split(' ').filter_map(self.number)
    }

    /// Turns a table by the names of calls into one by their numbers.
    pub fn by_number<T: Copy>(
        &self,
        table: impl IntoIterator<Item = (&'static str, T)>,
    ) -> FxHashMap<i32, T> {
        let numbered = |(names, value)| self.numbers(names).map(move |number| (number, value));
        table.into_iter().flat_map(numbered).collect()
    }
}

fn exists_somewhere(name: &str) -> bool {
    [abi!(0, 8, x86_64), abi!(0, 4, x86), abi!(0, 8, aarch64), abi!(0, 4, arm)]
        .iter()
        .any(|abi| (abi.number)(name).is_some())
}

/// Decides by `hit` if the call's argument is one of the values, and by `miss` otherwise.
pub fn if_among(
    argument: u32,
    values: &[u32],
    hit: FilterDecision,
    miss: FilterDecision,
) -> FilterDecision {
    let tests = values.iter().flat_map(|&value| when(libc::BPF_JEQ, value, &hit));
    [load(ARGUMENTS + 8 * argument)].into_iter().chain(tests).chain(miss).collect()
}

/// Decides by `hit` if the call's argument has one of the bits set, and by `miss` otherwise.
pub fn if_flagged(
    argument: u32,
    bits: u32,
    hit: FilterDecision,
    miss: FilterDecision,
) -> FilterDecision {
    [vec![load(ARGUMENTS + 8 * argument)], when(libc::BPF_JSET, bits, &hit), miss].concat()
}

pub fn answer(action: u32) -> FilterDecision {
    vec![instruction(libc::BPF_RET | libc::BPF_K, action)]
}

pub fn allow() -> FilterDecision {
    answer(libc::SECCOMP_RET_ALLOW)
}

pub fn fail(errno: i32) -> FilterDecision {
    answer(libc::SECCOMP_RET_ERRNO | errno.cast_unsigned())
}

/// Runs `body`, which must return a verdict, if the loaded word passes the test.
fn when(test: u32, value: u32, body: &[sock_filter]) -> Vec<sock_filter> {
    // Only an unconditional jump reaches further than 255 instructions.
    let skip = instruction(libc::BPF_JMP | libc::BPF_JA, body.len() as u32);
    [&[jump(test, value, 1, 0), skip], body].concat()
}

fn instruction(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

fn load(offset: u32) -> sock_filter {
    instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset)
}

fn jump(test: u32, value: u32, jt: u8, jf: u8) -> sock_filter {
    sock_filter { jt, jf, ..instruction(libc::BPF_JMP | test | libc::BPF_K, value) }
}
