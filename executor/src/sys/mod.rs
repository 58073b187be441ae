//! The system calls for which rustix has no safe wrapper. All `unsafe` code of the crate is here.
#![allow(unsafe_code)]

pub mod loopback;
pub mod trace;

use std::ffi::{c_int, c_long};
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicI32, Ordering};

use rustix::process::Pid;
use rustix::thread::{CapabilitySet, CapabilitySets, UnshareFlags};

fn check(result: impl Into<c_long>) -> io::Result<c_long> {
    match result.into() {
        -1 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}

/// The longest single argument and the longest total that `execve` accepts, in bytes.
pub struct ArgumentLimits {
    pub each: usize,
    pub total: usize,
}

pub fn argument_limits() -> ArgumentLimits {
    // SAFETY: `sysconf` only reads settings.
    let setting = |name| usize::try_from(unsafe { libc::sysconf(name) }).unwrap_or(1);
    ArgumentLimits {
        each: 32 * setting(libc::_SC_PAGESIZE) - 1,
        // However large the stack may grow, the kernel stops at three quarters of 8 MiB.
        total: setting(libc::_SC_ARG_MAX).min(6 << 20),
    }
}

/// Keeps what this process has inherited from reaching its children: descriptors above the
/// standard three are closed, and signals are neither ignored nor blocked.
///
/// A program may call this only at its start, before it has opened anything.
pub fn reset_inherited_state() -> io::Result<()> {
    let names = std::fs::read_dir("/proc/self/fd")?.map(|entry| Ok(entry?.file_name()));
    for name in names.collect::<io::Result<Vec<_>>>()? {
        if let Some(fd @ 3..) = name.to_str().and_then(|name| name.parse().ok()) {
            // SAFETY: no object of this program owns a descriptor yet. The one that listed
            // the directory is closed already, and closing it again only fails.
            unsafe { libc::close(fd) };
        }
    }
    // The standard library ignores SIGPIPE for us and restores it for children.
    for signal in (1..=libc::SIGRTMAX()).filter(|&signal| signal != libc::SIGPIPE) {
        // SAFETY: the default action runs none of our code. Some signals refuse, harmlessly.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
    // SAFETY: a signal set of zeros is valid and empty.
    check(unsafe {
        libc::sigprocmask(libc::SIG_SETMASK, &std::mem::zeroed(), std::ptr::null_mut())
    })?;
    Ok(())
}

/// Returns a non-blocking socket from which the number of each of these signals can be read.
/// Unlike the mask that a signalfd needs, handlers are not passed on to other programs.
pub fn forward_signals(signals: &[c_int]) -> io::Result<UnixStream> {
    static WRITER: AtomicI32 = AtomicI32::new(-1);
    extern "C" fn forward(signal: c_int) {
        let number = [signal as u8];
        // SAFETY: `write` is async-signal-safe, the buffer is ours, and errno is put back.
        unsafe {
            let errno = *libc::__errno_location();
            libc::write(WRITER.load(Ordering::Relaxed), number.as_ptr().cast(), 1);
            *libc::__errno_location() = errno;
        }
    }
    let (reader, writer) = UnixStream::pair()?;
    reader.set_nonblocking(true)?;
    writer.set_nonblocking(true)?;
    WRITER.store(writer.into_raw_fd(), Ordering::Relaxed);
    for &signal in signals {
        // SAFETY: the handler is async-signal-safe.
        if unsafe { libc::signal(signal, forward as *const () as usize) } == libc::SIG_ERR {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(reader)
}

/// Kills every other process of this pid namespace. Does nothing unless we are its init.
pub fn kill_namespace() {
    if rustix::process::getpid().is_init() {
        // SAFETY: no memory is involved. It fails only if there is nobody to kill.
        unsafe { libc::kill(-1, libc::SIGKILL) };
    }
}

/// Returns the child's id in the parent, and `None` in the child.
///
/// No other thread may hold a lock, or be about to take one.
pub fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: no lock is held, so the child may go on like the parent.
    let pid = unsafe { libc::fork() };
    check(pid)?;
    Ok(Pid::from_raw(pid))
}

/// Moves this thread into new namespaces.
pub fn unshare(namespaces: UnshareFlags) -> io::Result<()> {
    // SAFETY: only unsharing the descriptor table can invalidate anything.
    Ok(unsafe { rustix::thread::unshare_unsafe(namespaces - UnshareFlags::FILES) }?)
}

/// Changes the mount at `path`, relative to `start`, and with `recursive` those below it.
pub fn set_mount_attributes(
    start: BorrowedFd,
    path: &std::path::Path,
    recursive: bool,
    attributes: &libc::mount_attr,
) -> io::Result<()> {
    let path = std::ffi::CString::new(path.as_os_str().as_encoded_bytes())?;
    let flags = libc::AT_EMPTY_PATH | if recursive { libc::AT_RECURSIVE } else { 0 };
    let (fd, size) = (start.as_raw_fd(), size_of_val(attributes));
    // SAFETY: the kernel only reads the string and the structure, whose size it is told.
    check(unsafe {
        libc::syscall(libc::SYS_mount_setattr, fd, path.as_ptr(), flags, attributes, size)
    })?;
    Ok(())
}

/// Puts this thread and all that it starts under a seccomp filter. Returns the listener, if
/// the flags ask for one.
pub fn install_filter(program: &[libc::sock_filter], flags: u64) -> io::Result<Option<OwnedFd>> {
    let len = program.len().try_into().map_err(|_| io::ErrorKind::InvalidInput)?;
    let program = libc::sock_fprog { len, filter: program.as_ptr().cast_mut() };
    let operation = libc::SECCOMP_SET_MODE_FILTER;
    // Before Linux 5.16, a filter also turns on mitigations of speculation by default. They slow
    // all code down, and protect the action from others rather than others from the action.
    let flags = flags | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    // SAFETY: the kernel copies `len` instructions, and writes nothing.
    let fd = check(unsafe { libc::syscall(libc::SYS_seccomp, operation, flags, &program) })?;
    let listens = flags & libc::SECCOMP_FILTER_FLAG_NEW_LISTENER != 0;
    // SAFETY: with that flag, the result is a new descriptor that nobody else owns.
    Ok(listens.then(|| unsafe { OwnedFd::from_raw_fd(fd as c_int) }))
}

/// Whether we run under `setarch --uname-2.6`. We then use only what the oldest supported kernels
/// have, so that any machine can test that.
pub fn poses_as_old_kernel() -> bool {
    rustix::system::uname().release().to_bytes().starts_with(b"2.6.")
}

/// Decides whether the programs that this thread starts are laid out at random addresses.
pub fn randomise_addresses(is_random: bool) -> io::Result<()> {
    let persona = if is_random { 0 } else { libc::ADDR_NO_RANDOMIZE };
    // SAFETY: no memory is involved, and nothing changes before the next `execve`.
    check(unsafe { libc::personality(persona as libc::c_ulong) }).map(drop)
}

/// Has the command give up its capabilities and enter a Landlock domain before it starts.
/// `no_new_privs` must be set, or root would get them back.
pub fn apply_landlock(command: &mut Command, ruleset: OwnedFd) {
    let restrict = move || {
        let none = CapabilitySet::empty();
        let sets = CapabilitySets { effective: none, permitted: none, inheritable: none };
        rustix::thread::set_capabilities(None, sets)?;
        // SAFETY: no memory is involved.
        check(unsafe { libc::syscall(libc::SYS_landlock_restrict_self, ruleset.as_raw_fd(), 0) })?;
        Ok(())
    };
    // SAFETY: the closure makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(restrict) };
}

/// Has the command install a seccomp filter before it starts.
pub fn apply_filter(command: &mut Command, program: Vec<libc::sock_filter>) {
    // SAFETY: the closure makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(move || install_filter(&program, 0).map(drop)) };
}

/// Opens a pseudo-terminal, and returns its master and its slave side.
pub fn new_terminal() -> io::Result<(File, OwnedFd)> {
    let mut options = File::options();
    let master = options.read(true).write(true).custom_flags(libc::O_NOCTTY).open("/dev/ptmx")?;
    let flags = libc::O_RDWR | libc::O_NOCTTY | libc::O_CLOEXEC;
    // SAFETY: neither call involves memory, and the second gives a descriptor that nobody owns.
    let peer = unsafe {
        check(libc::unlockpt(master.as_raw_fd()))?;
        let peer = check(libc::ioctl(master.as_raw_fd(), libc::TIOCGPTPEER, flags))?;
        OwnedFd::from_raw_fd(peer as _)
    };
    Ok((master, peer))
}

/// Has the command start a session. If it reads from a terminal, that becomes the session's.
pub fn in_own_session(command: &mut Command, input: &OwnedFd) {
    let is_terminal = input.is_terminal();
    let start = move || {
        rustix::process::setsid()?;
        if is_terminal {
            rustix::process::ioctl_tiocsctty(rustix::stdio::stdin())?;
        }
        Ok(())
    };
    // SAFETY: the closure makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(start) };
}
