//! Runs a program outside the sandbox, with only the environment that it is given.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

use anyhow::{Context, Result};

/// A message shows this much of the end of a stream.
const EXCERPT_BYTES: u64 = 8 << 10;

pub type CommandEnvironment = Vec<(OsString, OsString)>;

/// Returns those of the named variables that are set, with their values.
pub fn inherited<'a>(names: impl IntoIterator<Item = &'a str>) -> CommandEnvironment {
    names.into_iter().filter_map(|name| Some((name.into(), std::env::var_os(name)?))).collect()
}

/// The streams are files: a pipe would stay open for as long as a daemon that the
/// program started, such as ssh's connection master.
pub struct CommandOutput {
    pub status: ExitStatus,
    pub stdout: File,
    pub stderr: File,
}

pub fn run(
    argv: &[impl AsRef<OsStr>],
    environment: CommandEnvironment,
    directory: &Path,
    stdin: Stdio,
) -> Result<CommandOutput> {
    let (program, arguments) = argv.split_first().context("the command is empty")?;
    let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
    let status = Command::new(program)
        .args(arguments)
        .env_clear()
        .envs(environment)
        .current_dir(directory)
        .stdin(stdin)
        .stdout(stdout.try_clone()?)
        .stderr(stderr.try_clone()?)
        .status()
        .with_context(|| format!("cannot run {:?}", program.as_ref()))?;
    Ok(CommandOutput { status, stdout, stderr })
}

/// Returns the end of what was written to `stream`.
pub fn excerpt(mut stream: &File) -> io::Result<String> {
    let skipped = stream.metadata()?.len().saturating_sub(EXCERPT_BYTES);
    stream.seek(SeekFrom::Start(skipped))?;
    let mut bytes = if skipped > 0 { b"...".to_vec() } else { Vec::new() };
    stream.take(EXCERPT_BYTES).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).trim().to_owned())
}
