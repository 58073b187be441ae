//! The standard streams of a command that somebody talks to while it runs.
//!
//! Invariant: they are made here, so no descriptor of the caller's can enter a sandbox. With the
//! user's own terminal, a command could type into it, or go on reading what the user types.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use crate::sys;

/// The command's ends of its standard input, output and error.
pub struct AttachedStreams([OwnedFd; 3]);

impl AttachedStreams {
    /// A new terminal, and its other side.
    pub fn terminal() -> io::Result<(Self, File)> {
        let (ours, theirs) = sys::new_terminal()?;
        Ok((Self([theirs.try_clone()?, theirs.try_clone()?, theirs]), ours))
    }

    /// Three pipes, and their other ends.
    pub fn pipes() -> io::Result<(Self, PipeWriter, [PipeReader; 2])> {
        let (stdin, input) = io::pipe()?;
        let ((output, stdout), (errors, stderr)) = (io::pipe()?, io::pipe()?);
        Ok((Self([stdin.into(), stdout.into(), stderr.into()]), input, [output, errors]))
    }

    pub(crate) fn ends(&self) -> [BorrowedFd<'_>; 3] {
        self.0.each_ref().map(AsFd::as_fd)
    }
}
