//! The parts of a strict sandbox that are costly to create, and so are reused for as long as they
//! cannot be told from new ones.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, CWD};
use rustix::mount::{self, UnmountFlags};
use rustix::thread::UnshareFlags;

use super::steps::{self, MountStep, outer};
use crate::error::StepContext;
use crate::{files, sys};

/// Everything that an action can change about an empty directory: its mode, times, attributes and
/// free inodes. Creating or removing an entry changes the mtime or the count of inodes.
type DirectoryState = (u32, [i64; 2], files::InodeAttributes, u64);

/// The mount of a temporary directory, such as `/tmp`.
pub struct TemporaryMount {
    path: &'static str,
    /// The first step mounts the directory, and the others the exposed paths in it.
    steps: Vec<MountStep>,
    /// The state of the directory when it was mounted, or `None` while it is not mounted.
    pristine: Option<DirectoryState>,
}

impl TemporaryMount {
    pub fn new(path: &'static str, steps: Vec<MountStep>) -> Self {
        Self { path, steps, pristine: None }
    }

    pub fn mount_if_needed(&mut self) -> io::Result<()> {
        if self.pristine.is_none() {
            steps::apply(&self.steps)?;
            fs::utimensat(CWD, self.path, &files::timestamps(0), AtFlags::empty())?;
            self.pristine = Some(self.state()?);
        }
        Ok(())
    }

    pub fn discard_if_used(&mut self) -> io::Result<()> {
        // The directories that lead to an exposed path could have been changed too.
        if self.steps.len() == 1 && self.state().ok() == self.pristine {
            return Ok(());
        }
        self.pristine = None;
        mount::unmount(self.path, UnmountFlags::DETACH)
            .context(format_args!("unmount {}", self.path))
    }

    fn state(&self) -> io::Result<DirectoryState> {
        let dir = File::open(self.path)?;
        let status = fs::fstat(&dir)?;
        let times = [status.st_atime, status.st_mtime];
        Ok((status.st_mode, times, files::attributes(&dir), fs::fstatvfs(&dir)?.f_ffree))
    }
}

/// A network namespace with only a loopback device, which is kept until an action has used it.
///
/// Creating one costs more than the rest of the sandbox, and few actions need it. Two things can
/// outlast an action's processes: a closed connection that still holds its port, and a socket in
/// flight on another. The kernel's counts of packets and of sockets reveal both.
pub struct NetworkNamespace {
    devices: File,
    sockets: File,
    /// The counters as they were when the namespace was new.
    unused: Option<Vec<u8>>,
}

impl NetworkNamespace {
    /// Sets up the new network namespace that this thread has just entered.
    pub fn new() -> io::Result<Self> {
        sys::loopback::enable().context("switch on the loopback device")?;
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
