//! A terminal on stderr, with a few lines of status that stay below all messages.
//!
//! The cursor rests below the status and no mode is left switched on. So however the program
//! ends, the terminal needs no mending.

use std::io::{self, IsTerminal, Write};

use belljar_base::text::shortened;
use parking_lot::Mutex;
use rustix::termios;

#[derive(Default)]
pub struct Screen {
    /// These lines are on the screen now.
    status: Mutex<Vec<String>>,
}

impl Screen {
    pub fn has_status(&self) -> bool {
        !self.status.lock().is_empty()
    }

    /// `text` is whole lines.
    pub fn print(&self, text: &str) {
        let mut status = self.status.lock();
        let same = status.clone();
        redraw(&mut status, text, &same);
    }

    pub fn set_status(&self, lines: &[String]) {
        redraw(&mut self.status.lock(), "", lines);
    }
}

/// Whether stderr is a terminal that understands colours and the movements of a cursor.
pub fn is_terminal() -> bool {
    io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}

/// Draws all in one write, so that nothing flickers.
fn redraw(drawn: &mut Vec<String>, text: &str, status: &[String]) {
    // A job in the background must not draw over what the user is doing.
    let is_in_front =
        termios::tcgetpgrp(io::stderr()).ok().is_none_or(|it| it == rustix::process::getpgrp());
    let erase = if drawn.is_empty() || !is_in_front {
        String::new()
    } else {
        format!("\r\x1b[{}A\x1b[J", drawn.len())
    };
    let (rows, columns) = size();
    let fitting = status.iter().take(if is_in_front { rows - 1 } else { 0 });
    *drawn = fitting.map(|line| shortened(line, columns - 1).into()).collect();
    // Some characters are wider than others, so wrapping is turned off too.
    let lines: String = drawn.iter().map(|line| format!("\x1b[?7l{line}\x1b[?7h\n")).collect();
    _ = io::stderr().write_all(format!("{erase}{text}{lines}").as_bytes());
}

fn size() -> (usize, usize) {
    let size = termios::tcgetwinsize(io::stderr()).ok().filter(|it| it.ws_row > 0 && it.ws_col > 0);
    size.map_or((24, 80), |it| (it.ws_row.into(), it.ws_col.into()))
}
