//! The system calls that the watcher holds, and how their arguments are decoded.
//!
//! Calls that change a file need no watching: the host's files are read-only, so those calls fail.

use std::sync::LazyLock;

use libc::{AT_FDCWD, seccomp_data};
use rustc_hash::FxHashMap;

use crate::bpf::{self, ABIS, Decision, Rule};

/// A path in the caller's memory.
#[derive(Clone, Copy)]
pub struct Name {
    /// The descriptor of the directory in which a relative path starts.
    pub start: i32,
    pub address: u64,
}

#[derive(Clone, Copy)]
pub enum Call {
    /// The call learns whether the path exists, and its status.
    Look(Name),
    Open(Name),
    /// The call is `openat2`, and the number is the address of its `open_how`.
    OpenHow(Name, u64),
    Run(Name),
    /// The call renames the first path. The second is present if the two are exchanged.
    Move(Name, Option<Name>),
    /// The call starts to watch a process itself, or creates one that escapes our tracer.
    Watch,
}

type Arguments = [u64; 6];
type Decode = fn(Arguments) -> Call;

fn plain([address, ..]: Arguments) -> Name {
    Name { start: AT_FDCWD, address }
}

fn at([start, address, ..]: Arguments) -> Name {
    Name { start: start as i32, address }
}

const WITH_PATHS: [(&str, Decode); 10] = [
    (
        "stat stat64 oldstat lstat lstat64 oldlstat access readlink chdir statfs statfs64 \
         getxattr lgetxattr listxattr llistxattr",
        |it| Call::Look(plain(it)),
    ),
    ("newfstatat fstatat fstatat64 statx faccessat faccessat2 readlinkat", |it| Call::Look(at(it))),
    ("open", |it| Call::Open(plain(it))),
    ("openat", |it| Call::Open(at(it))),
    ("openat2", |it| Call::OpenHow(at(it), it[2])),
    ("execve", |it| Call::Run(plain(it))),
    ("execveat", |it| Call::Run(at(it))),
    ("rename", |it| Call::Move(plain(it), None)),
    ("renameat", |it| Call::Move(at(it), None)),
    ("renameat2", |it @ [_, _, start, address, flags, _]| {
        let exchanges = flags & u64::from(libc::RENAME_EXCHANGE) != 0;
        Call::Move(at(it), exchanges.then_some(Name { start: start as i32, address }))
    }),
];

/// The filter holds these calls only if their arguments make them a [`Call::Watch`].
const WATCHING: &str = "seccomp ptrace clone";

/// The filter rules that pass each relevant call to a listener or a tracer, by deciding `hold`.
pub fn rules(hold: &Decision, is_tracer: bool) -> Vec<Rule> {
    let if_flagged = |argument, bits| bpf::if_flagged(argument, bits, hold.clone(), bpf::allow());
    let mut rules: Vec<_> = WITH_PATHS.iter().map(|(names, _)| (*names, hold.clone())).collect();
    rules.push(("seccomp", if_flagged(1, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER as u32)));
    if is_tracer {
        rules.push(("ptrace", hold.clone()));
        rules.push(("clone", if_flagged(0, libc::CLONE_UNTRACED.cast_unsigned())));
    }
    rules
}

pub fn decode(call: &seccomp_data) -> Option<Call> {
    static DECODERS: LazyLock<FxHashMap<(u32, i32), Decode>> = LazyLock::new(|| {
        let watching: (_, Decode) = (WATCHING, |_| Call::Watch);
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
