//! Hides the vDSO, through which a program reads the clock without a system call.

use std::io;

use rustix::process::Pid;

use crate::sys;
use crate::watch::caller::number;

const WORD: usize = 8;

/// Hides the vDSO, through which a new program would read the clock without a system call.
///
/// The program's stack holds the count of its arguments, two lists that each end in a null
/// (arguments and environment), and then the auxiliary vector, which has pairs of a key and a
/// value.
pub fn hide(thread: Pid, stack: u64) -> io::Result<()> {
    let mut words = Words { thread, next: stack + WORD as u64, ahead: Vec::new() };
    for _list in 0..2 {
        while words.take()? != 0 {}
    }
    loop {
        let address = words.next;
        match (words.take()?, words.take()?) {
            (libc::AT_NULL, _) => return Ok(()),
            (libc::AT_SYSINFO_EHDR, _) => {
                return sys::write_memory(thread, address, &libc::AT_IGNORE.to_le_bytes());
            }
            _ => {}
        }
    }
}

struct Words {
    thread: Pid,
    next: u64,
    /// The words from `next` to the end of its page, in reverse order.
    ahead: Vec<u64>,
}

impl Words {
    fn take(&mut self) -> io::Result<u64> {
        if self.ahead.is_empty() {
            let mut page = vec![0; 4096 - self.next as usize % 4096];
            sys::read_memory(self.thread, self.next, &mut page)?;
            self.ahead = page.chunks(WORD).rev().map(number).collect();
        }
        self.next += WORD as u64;
        Ok(self.ahead.pop().unwrap_or(0))
    }
}
