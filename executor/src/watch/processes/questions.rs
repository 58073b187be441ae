//! Tells from a call what a process wants to know of the machine. The calls whose answers are
//! rewritten report that themselves.

use std::sync::LazyLock;

use rustc_hash::FxHashMap;

use crate::bpf::ABIS;
use crate::variation::Variation::{self, *};
use crate::variation::Variations;

const CALLS: [(&str, &[Variation]); 5] = [
    ("uname", &[Hostname, Kernel]),
    ("getuid geteuid getgid getegid getresuid getresgid", &[User]),
    ("getpid getppid", &[Pid]),
    ("umask", &[Umask]),
    ("sched_getaffinity", &[CpuCount]),
];

/// Each entry stands for all paths that start with it.
const PATHS: [(&str, &[Variation]); 13] = [
    ("/etc/localtime", &[Timezone]),
    ("/etc/timezone", &[Timezone]),
    ("/etc/passwd", &[User]),
    ("/etc/group", &[User]),
    ("/etc/hosts", &[Hostname]),
    ("/proc/sys/kernel/hostname", &[Hostname]),
    ("/proc/sys/kernel/osrelease", &[Kernel]),
    ("/proc/sys/kernel/version", &[Kernel]),
    ("/proc/version", &[Kernel]),
    ("/proc/cpuinfo", &[CpuCount, CpuModel]),
    ("/proc/stat", &[CpuCount]),
    ("/proc/self/stat", &[Pid, User, Umask]),
    ("/sys/devices/system/cpu", &[CpuCount]),
];

const RANDOM_SOURCES: [&str; 5] =
    ["/dev/urandom", "/dev/random", "/proc/sys/kernel/random/", "/proc/uptime", "/proc/loadavg"];

/// A program finds these in its own memory, as it finds its directory in `PWD`.
pub fn met_without_asking() -> Variations {
    Variations::from_iter([BuildPath, Environment, AddressLayout])
}

pub fn calls() -> impl Iterator<Item = &'static str> {
    CALLS.into_iter().map(|(names, _)| names)
}

pub fn asked_by_call(number: i32) -> Variations {
    static ASKED: LazyLock<FxHashMap<i32, &[Variation]>> =
        LazyLock::new(|| ABIS[0].by_number(CALLS));
    ASKED.get(&number).copied().unwrap_or_default().iter().copied().collect()
}

pub fn asked_by_path(path: &[u8]) -> Variations {
    let entry = PATHS.iter().find(|(start, _)| path.starts_with(start.as_bytes()));
    entry.into_iter().flat_map(|(_, asked)| asked.iter().copied()).collect()
}

pub fn is_random_source(path: &[u8]) -> bool {
    RANDOM_SOURCES.iter().any(|start| path.starts_with(start.as_bytes()))
}
