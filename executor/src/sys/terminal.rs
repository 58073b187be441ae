//! Pseudo-terminals.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use super::check;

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
