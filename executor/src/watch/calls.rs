//! The system calls that the watcher holds, and how their arguments are decoded.
//!
//! Calls that change a file need no watching: the host's files are read-only, so those calls fail.

use std::sync::LazyLock;

use libc::{AT_FDCWD, seccomp_data};
use rustc_hash::FxHashMap;

use crate::bpf::{self, ABIS, FilterDecision, FilterRule};

/// A path in the caller's memory.
#[derive(Clone, Copy)]
pub struct PathArgument {
    /// The descriptor of the directory in which a relative path starts.
    pub start: i32,
    pub address: u64,
}

#[derive(Clone, Copy)]
pub enum HeldCall {
    /// The call learns whether the path exists, and its status.
    Look(PathArgument),
    Open(PathArgument),
    /// The call is `openat2`, and the number is the address of its `open_how`.
    OpenHow(PathArgument, u64),
    Run(PathArgument),
    /// The call renames the first path. The second is present if the two are exchanged.
    Move(PathArgument, Option<PathArgument>),
    /// The call starts to watch a process itself, or creates one that escapes our tracer.
    Watch,
}

type CallArguments = [u64; 6];
type DecodeFn = fn(CallArguments) -> HeldCall;

fn plain([address, ..]: CallArguments) -> PathArgument {
    PathArgument { start: AT_FDCWD, address }
}

fn at([start, address, ..]: CallArguments) -> PathArgument {
    PathArgument { start: start as i32, address }
}

const WITH_PATHS: [(&str, DecodeFn); 10] = [
    (
        "stat stat64 oldstat lstat lstat64 oldlstat access readlink chdir statfs statfs64 \
         getxattr lgetxattr listxattr llistxattr",
        |it| HeldCall::Look(plain(it)),
    ),
    ("newfstatat fstatat fstatat64 statx faccessat faccessat2 readlinkat", |it| {
        HeldCall::Look(at(it))
    }),
    ("open", |it| HeldCall::Open(plain(it))),
    ("openat", |it| HeldCall::Open(at(it))),
    ("openat2", |it| HeldCall::OpenHow(at(it), it[2])),
    ("execve", |it| HeldCall::Run(plain(it))),
    ("execveat", |it| HeldCall::Run(at(it))),
    ("rename", |it| HeldCall::Move(plain(it), None)),
    ("renameat", |it| HeldCall::Move(at(it), None)),
    ("renameat2", |it @ [_, _, start, address, flags, _]| {
        let exchanges = flags & u64::from(libc::RENAME_EXCHANGE) != 0;
        HeldCall::Move(at(it), exchanges.then_some(PathArgument { start: start as i32, address }))
    }),
];

/// The filter holds these calls only if their arguments make them a [`HeldCall::Watch`].
const WATCHING: &str = "seccomp ptrace clone";

/// The filter rules that pass each relevant call to a listener or a tracer, by deciding `hold`.
pub fn rules(hold: &FilterDecision, is_tracer: bool) -> Vec<FilterRule> {
    let if_flagged = |argument, bits| bpf::if_flagged(argument, bits, hold.clone(), bpf::allow());
    let mut rules: Vec<_> = WITH_PATHS.iter().map(|(names, _)| (*names, hold.clone())).collect();
    rules.push(("seccomp", if_flagged(1, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER as u32)));
    if is_tracer {
        rules.push(("ptrace", hold.clone()));
        rules.push(("clone", if_flagged(0, libc::CLONE_UNTRACED.cast_unsigned())));
    }
    rules
}

pub fn decode(call: &seccomp_data) -> Option<HeldCall> {
    static DECODERS: LazyLock<FxHashMap<(u32, i32), DecodeFn>> = LazyLock::new(|| {
        let watching: (_, DecodeFn) = (WATCHING, |_| HeldCall::Watch);
        let mut decoders = FxHashMap::default();
        for (names, decode) in WITH_PATHS.into_iter().chain([watching]) {
            for abi in &ABIS {
                decoders.extend(abi.numbers(names).map(|number| ((abi.arch, number), decode)));
            }
        }
        decoders
    });
    Some(DECODERS.get(&(call.arch, call.nr))?(call.args))
}
