//! Reads an installed system: the host, or an unpacked root file system.
//!
//! Invariant: paths and links are resolved as if the system's top were the root, so those of an
//! image never lead to the host.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

pub struct System {
    /// Messages and the SBOM call it this.
    pub label: &'static str,
    top: PathBuf,
    handle: File,
}

/// These are `ID` and `VERSION_ID` of `os-release`.
pub struct Distribution {
    pub id: String,
    pub version: Option<String>,
}

impl System {
    pub fn open(top: &Path, label: &'static str) -> Result<Self> {
        Ok(Self { label, top: top.canonicalize()?, handle: File::open(top)? })
    }

    /// Returns the path without links that `path` leads to.
    pub fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        let handle = self.open_with(path, OFlags::PATH)?;
        let real = fs::read_link(format!("/proc/self/fd/{}", handle.as_raw_fd()))?;
        Ok(Path::new("/").join(real.strip_prefix(&self.top).map_err(io::Error::other)?))
    }

    pub fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        let link = self.open_with(path, OFlags::PATH | OFlags::NOFOLLOW)?;
        Ok(OsString::from_vec(rustix::fs::readlinkat(link, "", Vec::new())?.into_bytes()).into())
    }

    pub fn open_file(&self, path: &Path) -> io::Result<File> {
        Ok(self.open_with(path, OFlags::RDONLY | OFlags::NONBLOCK)?.into())
    }

    /// Returns the content of a file, or `None` if there is none.
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        match self.open_file(path.as_ref()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            file => file?.read_to_end(&mut bytes).map(|_| Some(bytes)),
        }
    }

    pub fn distribution(&self) -> Distribution {
        let file =
            ["/etc/os-release", "/usr/lib/os-release"].map(|it| self.read(it).ok().flatten());
        let file = file.into_iter().flatten().next().unwrap_or_default();
        let text = String::from_utf8_lossy(&file);
        let value = |key: &str| {
            let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='))?;
            Some(value.trim().trim_matches(['"', '\'']).to_lowercase()).filter(|it| !it.is_empty())
        };
        Distribution {
            id: value("ID").unwrap_or("linux".into()),
            version: value("VERSION_ID").or_else(|| value("VERSION_CODENAME")),
        }
    }

    fn open_with(&self, path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
        let (flags, resolve) = (flags | OFlags::CLOEXEC, ResolveFlags::IN_ROOT);
        loop {
            match rustix::fs::openat2(&self.handle, path, flags, Mode::empty(), resolve) {
                // The kernel asks for another try if anything was renamed while it followed `..`.
                Err(Errno::AGAIN) => {}
                opened => return Ok(opened?),
            }
        }
    }
}
