//! The system calls that a confined action is refused.
//!
//! These calls reach state that nothing else isolates, or parts of the kernel that no build needs.
//! The worker runs under the filter too, which saves installing it for each action. The filter
//! therefore allows `mount`, `umount2` and `unshare`. An action lacks the capability for those, and
//! cannot create the user namespace that would give it one.

use libc::{
    AF_INET, AF_INET6, AF_NETLINK, AF_UNIX, EACCES, EAFNOSUPPORT, ENOSYS, EPERM, sock_filter,
};

use crate::bpf::{FilterDecision, FilterRule, allow, compile, fail, if_among, if_flagged};

/// The highest process id that the worker's threads have.
const LAST_OWN_PID: u32 = 2;

const FORBIDDEN: &str = "\
    add_key keyctl request_key \
    bpf perf_event_open userfaultfd fanotify_init fanotify_mark syslog lookup_dcookie \
    setns chroot pivot_root open_by_handle_at \
    fsopen fsconfig fsmount fspick move_mount open_tree_attr \
    init_module finit_module delete_module kexec_load kexec_file_load reboot \
    swapon swapoff acct quotactl quotactl_fd iopl ioperm uselib vhangup \
    settimeofday stime clock_settime clock_settime64";

/// A filter cannot see what these calls ask for. On `ENOSYS`, programs fall back to older calls.
const ABSENT: &str = "clone3 io_uring_setup io_uring_enter io_uring_register";

/// Without an IPC namespace, these calls reach the host's objects.
const IPC: &str = "\
    ipc shmget shmat shmctl msgget msgsnd msgrcv msgctl \
    semget semop semtimedop semtimedop_time64 semctl mq_open mq_unlink";

/// Landlock lets these calls change any file of ours, including a stored one that is a later input.
const ATTRIBUTES_BY_PATH: &str =
    "setxattr lsetxattr setxattrat removexattr lremovexattr removexattrat file_setattr";

/// These operations of `socketcall` create sockets whose address family a filter cannot see.
const SOCKETCALL_SOCKET: u32 = 1;
const SOCKETCALL_SOCKETPAIR: u32 = 8;

pub fn for_namespaces() -> Vec<sock_filter> {
    // The next action inherits the worker's resource limits, and no capability guards them.
    let worker: Vec<_> = (1..=LAST_OWN_PID).collect();
    with_common_rules([
        // Other families, such as vsock, reach past a network namespace.
        ("socket socketpair", only_families(&[AF_UNIX, AF_INET, AF_INET6, AF_NETLINK], allow())),
        ("socketcall", if_among(0, &[SOCKETCALL_SOCKET], fail(ENOSYS), allow())),
        ("prlimit64", if_among(0, &worker, fail(EPERM), allow())),
    ])
}

pub fn for_landlock(network: bool) -> Vec<sock_filter> {
    let families: &[_] = if network { &[AF_INET, AF_INET6, AF_NETLINK] } else { &[] };
    // A datagram socket can send to any address, even if it is one of a pair. Only the socket types
    // that can do so have this bit set.
    let connected = if_flagged(1, libc::SOCK_DGRAM.cast_unsigned(), fail(EPERM), allow());
    let hidden = [SOCKETCALL_SOCKET, SOCKETCALL_SOCKETPAIR];
    with_common_rules([
        ("socket", only_families(families, allow())),
        ("socketpair", only_families(&[AF_UNIX], connected)),
        ("socketcall", if_among(0, &hidden, fail(ENOSYS), allow())),
        ("prlimit64", if_among(0, &[0], allow(), fail(EPERM))),
        (IPC, fail(EPERM)),
        (ATTRIBUTES_BY_PATH, fail(libc::EOPNOTSUPP)),
    ])
}

/// Refuses the ways to truncate a file without opening it for writing, which Landlock's second ABI
/// does not check. The worker itself needs `openat2`, so each action installs this filter.
pub fn against_truncation() -> Vec<sock_filter> {
    let only_if_writable = |flags| {
        let [write_only, read_write, truncate] =
            [libc::O_WRONLY, libc::O_RDWR, libc::O_TRUNC].map(i32::cast_unsigned);
        // With both bits or with neither, a file is not opened for writing, and still truncated.
        let one_bit = if_flagged(
            flags,
            write_only,
            if_flagged(flags, read_write, fail(EACCES), allow()),
            if_flagged(flags, read_write, allow(), fail(EACCES)),
        );
        if_flagged(flags, truncate, one_bit, allow())
    };
    compile(&[
        ("truncate truncate64", fail(EACCES)),
        ("open", only_if_writable(1)),
        ("openat", only_if_writable(2)),
        ("openat2", fail(ENOSYS)),
    ])
}

fn only_families(families: &[i32], then: FilterDecision) -> FilterDecision {
    let families: Vec<_> = families.iter().copied().map(i32::cast_unsigned).collect();
    if_among(0, &families, then, fail(EAFNOSUPPORT))
}

fn with_common_rules(rules: impl IntoIterator<Item = FilterRule>) -> Vec<sock_filter> {
    let no_new_user = if_flagged(0, libc::CLONE_NEWUSER.cast_unsigned(), fail(EPERM), allow());
    let common = [(FORBIDDEN, fail(EPERM)), (ABSENT, fail(ENOSYS)), ("clone unshare", no_new_user)];
    compile(&common.into_iter().chain(rules).collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use syscalls::{aarch64, arm, x86, x86_64};

    use super::{ABSENT, FORBIDDEN};

    /// The `syscalls` crate generates its tables from the kernel's. When an update of the crate
    /// brings a new call, the filters stop refusing that call as unknown, and this test fails.
    #[test]
    fn each_call_that_names_a_path_is_recorded_or_refused() {
        let mut calls = BTreeSet::new();
        for number in 0..1024 {
            calls.extend(x86_64::Sysno::new(number).map(|call| call.name()));
            calls.extend(x86::Sysno::new(number).map(|call| call.name()));
            calls.extend(aarch64::Sysno::new(number).map(|call| call.name()));
            calls.extend(arm::Sysno::new(number).map(|call| call.name()));
        }
        let lines = include_str!("calls_without_paths.txt").lines();
        let without_paths = lines.filter(|line| !line.starts_with('#'));
        let unheld = without_paths.chain([FORBIDDEN, ABSENT]).flat_map(str::split_whitespace);
        for name in unheld.chain(crate::watch::names_with_paths()) {
            assert!(calls.remove(name), "{name} is listed twice, or is no system call");
        }
        assert_eq!(calls, BTreeSet::new(), "these calls are not listed");
    }
}
