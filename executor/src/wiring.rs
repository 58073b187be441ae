//! The standard streams of a command that somebody talks to while it runs.
//!
//! Invariant: they are made here, so no descriptor of the caller's can enter a sandbox. With the
//! user's own terminal, a command could type into it, or go on reading what the user types.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use crate::sys;

/// The standard input, output and error of an interactive command.
///
/// Invariant: only this type creates them, so none of the caller's descriptors can enter a sandbox.
/// Given the user's own terminal, a command could type into it or go on reading from it.
pub struct AttachedStreams([OwnedFd; 3]);

impl AttachedStreams {
    /// Creates a pseudo-terminal, and also returns its master side.
    pub fn terminal() -> io::Result<(Self, File)> {
        let (ours, theirs) = sys::new_terminal()?;
        Ok((Self([theirs.try_clone()?, theirs.try_clone()?, theirs]), ours))
    }

    /// Creates three pipes, and also returns the caller's ends.
    pub fn pipes() -> io::Result<(Self, PipeWriter, [PipeReader; 2])> {
        let (stdin, input) = io::pipe()?;
        let ((output, stdout), (errors, stderr)) = (io::pipe()?, io::pipe()?);
        Ok((Self([stdin.into(), stdout.into(), stderr.into()]), input, [output, errors]))
    }

    pub(crate) fn ends(&self) -> [BorrowedFd<'_>; 3] {
        self.0.each_ref().map(AsFd::as_fd)
    }
}
