//! The system calls that the watcher holds, and how their arguments are decoded.
//!
//! Invariant: each call that names a path is listed here, unless the sandbox's filter refuses it.
//! That includes the calls that would change a file. They fail on the host's files, but the error
//! tells whether the file exists.

use std::sync::LazyLock;

use libc::{AT_FDCWD, seccomp_data};
use rustc_hash::FxHashMap;
use rustix::process::Pid;

use crate::bpf::{self, ABIS, FilterDecision, FilterRule};

/// A path in the caller's memory.
#[derive(Clone, Copy)]
pub struct PathArgument {
    /// The descriptor of the directory in which a relative path starts.
    pub start: i32,
    pub address: u64,
}

/// A `sockaddr` in the caller's memory. That of a Unix socket holds a path.
#[derive(Clone, Copy)]
pub struct SocketAddress {
    pub address: u64,
    pub length: u32,
}

#[derive(Clone, Copy)]
pub enum HeldCall {
    /// The call learns whether the path exists, and at most its type, mode and link target.
    Probe(PathArgument),
    /// The call learns whether the path exists, and its status.
    Look(PathArgument),
    /// The call creates, changes or removes the path.
    Change(PathArgument),
    Link([PathArgument; 2]),
    Move {
        paths: [PathArgument; 2],
        exchanges: bool,
    },
    Open(PathArgument),
    /// The call is `openat2`, and the number is the address of its `open_how`.
    OpenHow(PathArgument, u64),
    /// The call runs a program, and the number is the address of its `argv`.
    Run(PathArgument, u64),
    Bind(SocketAddress),
    /// The call connects a socket to the address, or sends to it.
    Reach {
        socket: i32,
        peer: SocketAddress,
    },
    /// The call sends messages, each of whose headers may have an address.
    Send {
        socket: i32,
        headers: u64,
        count: u32,
    },
    /// The call is one of the three above, made through 32-bit x86's `socketcall`.
    Socketcall,
    /// The call starts to trace this thread, or else the caller.
    Attach(Option<Pid>),
    /// The call creates a thread that our tracer does not get.
    CloneUntraced,
    /// The call installs a seccomp listener.
    Listen,
}

type CallArguments = [u64; 6];
type DecodeFn = fn(CallArguments) -> HeldCall;

fn plain(address: u64) -> PathArgument {
    PathArgument { start: AT_FDCWD, address }
}

fn at(start: u64, address: u64) -> PathArgument {
    PathArgument { start: start as i32, address }
}

fn sockaddr(address: u64, length: u64) -> SocketAddress {
    SocketAddress { address, length: length as u32 }
}

const WITH_PATHS: [(&str, DecodeFn); 24] = [
    ("access readlink chdir statfs statfs64 getxattr lgetxattr listxattr llistxattr", |it| {
        HeldCall::Probe(plain(it[0]))
    }),
    ("faccessat faccessat2 readlinkat getxattrat listxattrat name_to_handle_at", |it| {
        HeldCall::Probe(at(it[0], it[1]))
    }),
    ("inotify_add_watch", |it| HeldCall::Probe(plain(it[1]))),
    ("stat stat64 oldstat lstat lstat64 oldlstat", |it| HeldCall::Look(plain(it[0]))),
    ("newfstatat fstatat fstatat64 statx file_getattr open_tree", |it| {
        HeldCall::Look(at(it[0], it[1]))
    }),
    (
        "mkdir mknod rmdir unlink truncate truncate64 chmod chown chown32 lchown lchown32 \
         utime utimes setxattr lsetxattr removexattr lremovexattr umount umount2",
        |it| HeldCall::Change(plain(it[0])),
    ),
    (
        "mkdirat mknodat unlinkat fchmodat fchmodat2 fchownat futimesat utimensat \
         utimensat_time64 setxattrat removexattrat file_setattr mount_setattr",
        |it| HeldCall::Change(at(it[0], it[1])),
    ),
    ("symlink mount", |it| HeldCall::Change(plain(it[1]))),
    ("symlinkat", |it| HeldCall::Change(at(it[1], it[2]))),
    ("link", |it| HeldCall::Link([plain(it[0]), plain(it[1])])),
    ("linkat", |it| HeldCall::Link([at(it[0], it[1]), at(it[2], it[3])])),
    ("rename", |it| HeldCall::Move { paths: [plain(it[0]), plain(it[1])], exchanges: false }),
    ("renameat", |it| HeldCall::Move {
        paths: [at(it[0], it[1]), at(it[2], it[3])],
        exchanges: false,
    }),
    ("renameat2", |it| HeldCall::Move {
        paths: [at(it[0], it[1]), at(it[2], it[3])],
        exchanges: it[4] & u64::from(libc::RENAME_EXCHANGE) != 0,
    }),
    ("open creat", |it| HeldCall::Open(plain(it[0]))),
    ("openat", |it| HeldCall::Open(at(it[0], it[1]))),
    ("openat2", |it| HeldCall::OpenHow(at(it[0], it[1]), it[2])),
    ("execve", |it| HeldCall::Run(plain(it[0]), it[1])),
    ("execveat", |it| HeldCall::Run(at(it[0], it[1]), it[2])),
    ("bind", |it| HeldCall::Bind(sockaddr(it[1], it[2]))),
    ("connect", |it| HeldCall::Reach { socket: it[0] as i32, peer: sockaddr(it[1], it[2]) }),
    ("sendto", |it| HeldCall::Reach { socket: it[0] as i32, peer: sockaddr(it[4], it[5]) }),
    ("sendmsg", |it| HeldCall::Send { socket: it[0] as i32, headers: it[1], count: 1 }),
    ("sendmmsg", |it| HeldCall::Send { socket: it[0] as i32, headers: it[1], count: it[2] as u32 }),
];

/// The filter holds these calls only if their arguments make them what they are decoded as.
const WITH_CONDITIONS: [(&str, DecodeFn); 4] = [
    ("socketcall", |_| HeldCall::Socketcall),
    ("ptrace", |it| match it[0] as u32 {
        PTRACE_TRACEME => HeldCall::Attach(None),
        _ => HeldCall::Attach(Pid::from_raw((it[1] as i32).max(0))),
    }),
    ("clone", |_| HeldCall::CloneUntraced),
    ("seccomp", |_| HeldCall::Listen),
];

/// These operations of `socketcall` are `bind`, `connect`, `sendto`, `sendmsg` and `sendmmsg`.
const SOCKETCALLS_WITH_ADDRESSES: [u32; 5] = [2, 3, 11, 16, 20];

// The C libraries disagree on the type of these requests.
const PTRACE_TRACEME: u32 = libc::PTRACE_TRACEME as _;
const PTRACE_ATTACHMENTS: [u32; 3] =
    [PTRACE_TRACEME, libc::PTRACE_ATTACH as _, libc::PTRACE_SEIZE as _];

/// The filter rules that pass each relevant call to a listener or a tracer, by deciding `hold`.
pub fn rules(hold: &FilterDecision) -> Vec<FilterRule> {
    let if_flagged = |argument, bits| bpf::if_flagged(argument, bits, hold.clone(), bpf::allow());
    let if_among = |values| bpf::if_among(0, values, hold.clone(), bpf::allow());
    let conditional = [
        // The C library's `send` is a `sendto` whose address has no length.
        ("sendto", if_flagged(5, u32::MAX)),
        ("socketcall", if_among(&SOCKETCALLS_WITH_ADDRESSES)),
        ("ptrace", if_among(&PTRACE_ATTACHMENTS)),
        ("clone", if_flagged(0, libc::CLONE_UNTRACED.cast_unsigned())),
        ("seccomp", if_flagged(1, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER as u32)),
    ];
    conditional.into_iter().chain(WITH_PATHS.map(|(names, _)| (names, hold.clone()))).collect()
}

pub fn decode(call: &seccomp_data) -> Option<HeldCall> {
    static DECODERS: LazyLock<FxHashMap<(u32, i32), DecodeFn>> = LazyLock::new(|| {
        let mut decoders = FxHashMap::default();
        for (names, decode) in WITH_PATHS.into_iter().chain(WITH_CONDITIONS) {
            for abi in &ABIS {
                decoders.extend(abi.numbers(names).map(|number| ((abi.arch, number), decode)));
            }
        }
        decoders
    });
    Some(DECODERS.get(&(call.arch, call.nr))?(call.args))
}

#[cfg(test)]
pub fn names_with_paths() -> impl Iterator<Item = &'static str> {
    WITH_PATHS.into_iter().flat_map(|(names, _)| names.split(' ')).chain(["socketcall"])
}
