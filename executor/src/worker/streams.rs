//! Captures what an action prints.
//!
//! The action writes to pipes. Given the files themselves, `echo >/dev/stderr` would open one
//! anew and truncate it.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};

use cap_std::fs::Dir;
use rustix::fs::{Mode, OFlags};

use crate::error::StepContext;
use crate::files;

pub struct CapturedStream {
    pub file: File,
    pub reader: PipeReader,
    /// The action gets a copy of this. We keep ours, so the reader never reports a hang-up.
    pub writer: PipeWriter,
    /// This pipe to the executor gets a copy of all that is captured.
    pub echo: Option<PipeWriter>,
}

impl CapturedStream {
    pub fn new(dir: &Dir, name: &str) -> io::Result<Self> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        files::remove(dir, name)?;
        let file = rustix::fs::openat(dir, name, flags, Mode::RUSR | Mode::WUSR);
        let file = file.context(format_args!("create a file for {name}"))?.into();
        let (reader, writer) = io::pipe().context(format_args!("create a pipe for {name}"))?;
        // The action can open the reading end too and empty the pipe first, so we must not wait.
        rustix::io::ioctl_fionbio(&reader, true)?;
        Ok(Self { file, reader, writer, echo: None })
    }

    /// Moves what is in the pipe at this moment to the file.
    pub fn drain(&self) -> io::Result<()> {
        let mut waiting = vec![0; rustix::io::ioctl_fionread(&self.reader)? as usize];
        let printed = match (&self.reader).read(&mut waiting) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            length => &waiting[..length?],
        };
        (&self.file).write_all(printed).context("keep what it printed")?;
        self.echo.as_ref().map_or(Ok(()), |mut echo| echo.write_all(printed))
    }
}
