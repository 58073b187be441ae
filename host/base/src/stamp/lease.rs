//! Asks the kernel whether a file is open for writing, by trying to take a lease on it.

#![allow(unsafe_code, reason = "neither std nor rustix has leases")]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// The value is that of `asm-generic/fcntl.h`. The libc crate lacks it for glibc.
const F_SETSIG: libc::c_int = 10;

/// Returns whether any process can write to the file, by a descriptor or a mapping that it has now.
/// The answer is no if there is no telling, as for another user's file.
pub fn has_writer(read_only: &File) -> bool {
    let control = |command, argument: libc::c_int| {
        // SAFETY: the descriptor is open, and each command used here takes an integer.
        let result = unsafe { libc::fcntl(read_only.as_raw_fd(), command, argument) };
        if result < 0 { Err(io::Error::last_os_error().kind()) } else { Ok(()) }
    };
    // A writer that comes during the lease sends a signal. SIGIO would end us; SIGURG is ignored.
    let outcome = control(F_SETSIG, libc::SIGURG)
        .and_then(|()| control(libc::F_SETLEASE, libc::F_RDLCK))
        .and_then(|()| control(libc::F_SETLEASE, libc::F_UNLCK));
    outcome == Err(io::ErrorKind::WouldBlock)
}
