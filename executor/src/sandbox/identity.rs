//! Gives an action the same user and host name on every machine, and no privilege.
//!
//! To the kernel, the action is still the user who started the build. If that is root, the action
//! owns the system's files even without capabilities. So every host path is mounted read-only, and
//! `/usr` is shown as belonging to another user.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;

use rustix::fs::{CWD, Mode};
use rustix::io::{Errno, retry_on_intr};
use rustix::mount::OpenTreeFlags;
use rustix::process::{self, DumpableBehavior, Pid, Resource, Rlimit, Signal, WaitOptions};
use rustix::thread::{self, CapabilitySet, UnshareFlags};

use super::steps::MountStep;
use crate::bpf;
use crate::error::StepContext;
use crate::sys;
use crate::variation::MachineProfile;

/// Returns in a child that is process 1 of new namespaces. The parent waits for it and exits.
pub fn enter_namespaces(machine: &MachineProfile, shares_network: bool) -> io::Result<()> {
    let (user, group) = (process::geteuid().as_raw(), process::getegid().as_raw());
    // Only root may drop its supplementary groups.
    let _ = thread::set_thread_groups(&[]);
    sys::unshare(UnshareFlags::NEWUSER).context("create a user namespace")?;
    for (file, text) in [
        ("setgroups", "deny".into()),
        ("uid_map", format!("{} {user} 1", machine.id)),
        ("gid_map", format!("{} {group} 1", machine.id)),
    ] {
        let written = std::fs::write(format!("/proc/self/{file}"), text);
        written.context(format_args!("write {file} of the user namespace"))?;
    }
    for (namespace, name) in [
        (UnshareFlags::NEWNS, "mount"),
        (UnshareFlags::NEWPID, "pid"),
        (UnshareFlags::NEWNET, "network"),
        (UnshareFlags::NEWUTS, "UTS"),
        (UnshareFlags::NEWCGROUP, "cgroup"),
    ] {
        if !(shares_network && namespace == UnshareFlags::NEWNET) {
            sys::unshare(namespace).context(format_args!("create a {name} namespace"))?;
        }
    }
    if let Some(init) = sys::fork().context("start the sandbox's first process")? {
        let status = retry_on_intr(|| process::waitpid(Some(init), WaitOptions::empty()));
        let code = status.ok().flatten().and_then(|(_, status)| status.exit_status());
        std::process::exit(code.unwrap_or(1));
    }
    process::set_parent_process_death_signal(Some(Signal::KILL))?;
    process::setsid()?;
    rustix::system::sethostname(machine.host.as_bytes()).context("set the host name")?;
    rustix::system::setdomainname(b"(none)").context("set the domain name")
}

/// Makes sure that no program that we start can gain a privilege or trace us.
pub fn limit_children() -> io::Result<()> {
    for number in 0..u64::BITS {
        let capability = CapabilitySet::from_bits_retain(1 << number);
        match thread::remove_capability_from_bounding_set(capability) {
            // The number is past the last capability that this kernel has.
            Err(Errno::INVAL) => break,
            result => result.context("empty the capability bounding set")?,
        }
    }
    thread::set_no_new_privs(true).context("set no_new_privs")?;
    process::set_dumpable_behavior(DumpableBehavior::NotDumpable).context("forbid tracing")
}

/// Makes `chown` to another user or group fail with `EPERM`, as it does for any ordinary user.
///
/// The kernel would say `EINVAL`, because our namespace has no other id. Programs such as fakeroot
/// put up with only the first error.
pub fn refuse_other_owners(id: u32) -> io::Result<()> {
    let if_ours =
        |argument, then| bpf::if_among(argument, &[id, u32::MAX], then, bpf::fail(libc::EPERM));
    let check_from = |user| if_ours(user, if_ours(user + 1, bpf::allow()));
    let filter = bpf::compile(&[
        ("chown lchown fchown chown32 lchown32 fchown32", check_from(1)),
        ("fchownat", check_from(2)),
    ]);
    sys::install_filter(&filter, 0).map(drop).context("install the seccomp filter")
}

/// If we are root, changes the plan so that root does not own the files in the system's mounts.
///
/// That takes an id-mapped mount, which the kernel grants only to the machine's real root and
/// only on some file systems. Where it does not, the plain mount stays in the plan.
pub fn idmap_system_mounts(plan: &mut [MountStep]) {
    if !process::geteuid().is_root() {
        return;
    }
    let Ok(namespace) = namespace_without_root() else { return };
    for step in plan {
        if let MountStep::BindSystem { source, idmapped, .. } = step {
            *idmapped = mapped_tree(source, &namespace).ok();
        }
    }
}

fn namespace_without_root() -> io::Result<OwnedFd> {
    // A namespace needs a process in it until we hold it open.
    let Some(child) = sys::fork()? else {
        let _ = process::set_parent_process_death_signal(Some(Signal::KILL));
        if sys::unshare(UnshareFlags::NEWUSER).is_ok() {
            let _ = process::kill_process(process::getpid(), Signal::STOP);
        }
        std::process::exit(0);
    };
    match process::waitpid(Some(child), WaitOptions::UNTRACED)? {
        Some((_, status)) if status.stopped() => {}
        _ => return Err(Errno::PERM.into()),
    }
    let namespace = map_only_nobody(child);
    process::kill_process(child, Signal::KILL)?;
    process::waitpid(Some(child), WaitOptions::empty())?;
    namespace
}

fn map_only_nobody(child: Pid) -> io::Result<OwnedFd> {
    for file in ["uid_map", "gid_map"] {
        std::fs::write(format!("/proc/{child}/{file}"), "65534 65534 1")?;
    }
    Ok(std::fs::File::open(format!("/proc/{child}/ns/user"))?.into())
}

fn mapped_tree(source: &Path, namespace: &OwnedFd) -> io::Result<OwnedFd> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE
        | OpenTreeFlags::OPEN_TREE_CLOEXEC
        | OpenTreeFlags::AT_RECURSIVE;
    let tree = rustix::mount::open_tree(CWD, source, flags)?;
    let attributes = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_IDMAP,
        attr_clr: 0,
        // The clone is a peer of the host's mount, and our masks must not show there.
        propagation: libc::MS_PRIVATE,
        userns_fd: namespace.as_raw_fd().cast_unsigned().into(),
    };
    sys::set_mount_attributes(tree.as_fd(), Path::new(""), true, &attributes)?;
    Ok(tree)
}

/// Sets the umask and the core limit, which actions inherit from the worker in either sandbox.
pub fn set_defaults(umask: u32) -> io::Result<()> {
    process::umask(Mode::from_raw_mode(umask));
    let no_core = Rlimit { current: Some(0), ..process::getrlimit(Resource::Core) };
    process::setrlimit(Resource::Core, no_core).context("turn off core dumps")
}
