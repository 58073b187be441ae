//! Captures what an action prints.
//!
//! The action writes to pipes. Given the files themselves, `echo >/dev/stderr` would open one
//! anew and truncate it.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Seek, Write};
use std::path::Path;

use crate::error::StepContext;

pub struct CapturedStream {
    pub file: File,
    pub reader: PipeReader,
    /// The action gets a copy of this. We keep ours, so the reader never reports a hang-up.
    pub writer: PipeWriter,
    /// This pipe to the executor gets a copy of all that is captured.
    pub echo: Option<PipeWriter>,
}

/// Creates a nameless file in `directory`, which serves for all the actions of a worker.
pub fn capture(directory: &Path) -> io::Result<File> {
    let path = directory.join("capture");
    let file = File::create_new(&path).context("create a file for what actions print")?;
    std::fs::remove_file(path).map(|()| file)
}

impl CapturedStream {
    /// Starts to capture into a file that the executor has finished reading.
    pub fn new(capture: &File) -> io::Result<Self> {
        let mut file = capture.try_clone()?;
        // Truncating a file makes ext4 write it out when it is closed, so an empty one is left alone.
        if file.metadata()?.len() > 0 {
            file.set_len(0)
                .and_then(|()| file.rewind())
                .context("empty the file for its output")?;
        }
        let (reader, writer) = io::pipe().context("create a pipe for its output")?;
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
