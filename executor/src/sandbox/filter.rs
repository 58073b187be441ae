//! The system calls that a confined action is refused.
//!
//! These calls reach state that nothing else isolates, or parts of the kernel that no build needs.
//! The worker runs under the filter too, which saves installing it for each action. The filter
//! therefore allows `mount`, `umount2` and `unshare`. An action lacks the capability for those, and
//! cannot create the user namespace that would give it one.

use libc::{AF_INET, AF_INET6, AF_NETLINK, AF_UNIX, EAFNOSUPPORT, ENOSYS, EPERM, sock_filter};

use crate::bpf::{FilterDecision, FilterRule, allow, compile, fail, if_among, if_flagged};

/// The highest process id that the worker's threads have.
const LAST_OWN_PID: u32 = 2;

const FORBIDDEN: &str = "\
    add_key keyctl request_key \
    bpf perf_event_open userfaultfd fanotify_init syslog lookup_dcookie \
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
    "setxattr lsetxattr setxattrat removexattr lremovexattr removexattrat";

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

fn only_families(families: &[i32], then: FilterDecision) -> FilterDecision {
    let families: Vec<_> = families.iter().copied().map(i32::cast_unsigned).collect();
    if_among(0, &families, then, fail(EAFNOSUPPORT))
}

fn with_common_rules(rules: impl IntoIterator<Item = FilterRule>) -> Vec<sock_filter> {
    let no_new_user = if_flagged(0, libc::CLONE_NEWUSER.cast_unsigned(), fail(EPERM), allow());
    let common = [(FORBIDDEN, fail(EPERM)), (ABSENT, fail(ENOSYS)), ("clone unshare", no_new_user)];
    compile(&common.into_iter().chain(rules).collect::<Vec<_>>())
}
