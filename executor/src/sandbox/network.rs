//! A network namespace with only a loopback device, kept for as long as no action has used it.
//!
//! Making one costs more than the rest of the sandbox, and few actions need it. What outlasts
//! an action's processes is a closed connection that holds its port, which takes packets, or a
//! socket that is in flight on another; the kernel counts both packets and sockets for us.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::thread::UnshareFlags;

use super::layout::outer;
use crate::error::Context;
use crate::sys;

pub struct Network {
    devices: File,
    sockets: File,
    unused: Option<Vec<u8>>,
}

impl Network {
    /// Sets up the new network namespace that this thread has just entered.
    pub fn new() -> io::Result<Self> {
        sys::raise_loopback().context("switch on the loopback device")?;
        let open = |name| {
            let path = Path::new(outer::PROC).join("thread-self/net").join(name);
            File::open(path).context("open the network's counters")
        };
        let mut network = Self { devices: open("dev")?, sockets: open("sockstat")?, unused: None };
        network.unused = network.counters();
        Ok(network)
    }

    pub fn renew_if_used(&mut self) -> io::Result<()> {
        if self.unused.is_none() || self.counters() != self.unused {
            sys::unshare(UnshareFlags::NEWNET).context("create a network namespace")?;
            *self = Self::new()?;
        }
        Ok(())
    }

    fn counters(&self) -> Option<Vec<u8>> {
        let (mut devices, mut sockets) = ([0; 4096], [0; 64]);
        let length = self.devices.read_at(&mut devices, 0).ok()?;
        self.sockets.read_at(&mut sockets, 0).ok()?;
        // Only the first line is about this namespace alone.
        let in_use = sockets.split(|&byte| byte == b'\n').next()?;
        Some([&devices[..length], in_use].concat())
    }
}
