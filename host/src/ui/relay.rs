//! Carries bytes between the user's streams and those of a sandboxed shell.

use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::Result;
use belljar_executor::{ActionExit, AttachedStreams};
use rustix::termios::{self, OptionalActions, Termios};

/// Polling saves a handler for the signal that tells of a new size.
const SIZE_CHECK_EVERY: Duration = Duration::from_millis(100);

/// `run` returns when nothing is left that could write to its wiring.
pub fn through_pipes(
    prelude: &'static str,
    run: impl FnOnce(AttachedStreams) -> Result<ActionExit>,
) -> Result<ActionExit> {
    let (wiring, input, [output, errors]) = AttachedStreams::pipes()?;
    // Nobody waits for this thread, since the user's input need not end with the shell.
    std::thread::spawn(move || carry(prelude.as_bytes().chain(io::stdin()), input));
    std::thread::scope(|scope| {
        scope.spawn(move || carry(output, io::stdout()));
        scope.spawn(move || carry(errors, io::stderr()));
        run(wiring)
    })
}

/// Every key goes to the shell's own terminal, Ctrl-C and Ctrl-Z too.
pub fn through_terminal(
    run: impl FnOnce(AttachedStreams) -> Result<ActionExit>,
) -> Result<ActionExit> {
    let (wiring, theirs) = AttachedStreams::terminal()?;
    let raw = RawMode::enter()?;
    termios::tcsetattr(&theirs, OptionalActions::Now, &raw.before)?;
    pass_size_on(&theirs);
    let (keyboard, theirs) = (theirs.try_clone()?, &theirs);
    std::thread::spawn(move || carry(io::stdin(), keyboard));
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            carry(theirs, io::stdout());
            // If nobody reads any more, the shell must still be able to write.
            carry(theirs, io::sink());
        });
        scope.spawn(move || {
            while ended.recv_timeout(SIZE_CHECK_EVERY) == Err(RecvTimeoutError::Timeout) {
                pass_size_on(theirs);
            }
        });
        run(wiring)
    })
}

/// Copies until either side ends. It holds nothing back, not even a part of a line.
fn carry(mut from: impl Read, mut to: impl Write) {
    let mut buffer = [0; 8192];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        if to.write_all(&buffer[..count]).and_then(|()| to.flush()).is_err() {
            return;
        }
    }
}

/// The kernel tells the shell only if the size is new.
fn pass_size_on(terminal: &File) {
    _ = termios::tcgetwinsize(io::stdin()).and_then(|size| termios::tcsetwinsize(terminal, size));
}

/// While this lives, the user's terminal interprets nothing.
struct RawMode {
    before: Termios,
}

impl RawMode {
    fn enter() -> io::Result<Self> {
        let before = termios::tcgetattr(io::stdin())?;
        let mut raw = before.clone();
        raw.make_raw();
        termios::tcsetattr(io::stdin(), OptionalActions::Drain, &raw)?;
        Ok(Self { before })
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        // Dropping unread input keeps the terminal's answers to the sandbox from the user's shell.
        _ = termios::tcsetattr(io::stdin(), OptionalActions::Flush, &self.before);
    }
}
