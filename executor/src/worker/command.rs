//! Turns a request into a running process.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Pid;

use super::streams::CapturedStream;
use crate::action::HOME;
use crate::protocol::WorkerRequest;
use crate::{sys, view};

/// Finds the request's program, and calls `launch` with its path and its arguments from `argv[0]`.
pub fn start(
    request: &WorkerRequest,
    search_path: &[PathBuf],
    launch: impl Fn(PathBuf, &[&String]) -> io::Result<Pid>,
) -> io::Result<Pid> {
    let words: Vec<_> = request.words().collect();
    let direct = what_env_would_run(request);
    if let Some(Ok(child)) = direct.map(|it| launch(it, &words[request.launcher.len()..])) {
        return Ok(child);
    }
    let program = words.first().and_then(|name| view::find(search_path, name));
    launch(program.ok_or(io::Error::from_raw_os_error(libc::ENOENT))?, &words)
}

/// The default launcher only finds the program and runs it, yet costs as much as a small action. So
/// we handle the plain cases ourselves, and leave the others and all error messages to `env`.
fn what_env_would_run(request: &WorkerRequest) -> Option<PathBuf> {
    let name = request.command.first().filter(|_| request.launcher == ["env", "--"])?;
    if name.contains('=') || name == "-" {
        return None;
    }
    let path = request.environment.iter().rfind(|(variable, _)| variable == "PATH");
    let search: Vec<_> = path.iter().flat_map(|(_, path)| std::env::split_paths(path)).collect();
    // A relative entry of `PATH` starts in the action's directory, which is not our current one.
    view::find(&search, name).filter(|_| search.iter().all(|directory| directory.is_absolute()))
}

/// Gives a command in a checkout the variables that a login would, unless it has its own.
pub fn add_login(command: &mut Command, request: &WorkerRequest, root: &Path, user: &str) {
    let home = root.join(HOME);
    let login = [("HOME", home.as_os_str()), ("USER", user.as_ref()), ("LOGNAME", user.as_ref())];
    let is_unset = |name: &str| request.environment.iter().all(|(own, _)| own != name);
    command.envs(login.into_iter().filter(|(name, _)| is_unset(name)));
}

/// Builds the command. Without `attached` streams, it reads nothing and is captured.
pub fn new(
    program: PathBuf,
    words: &[&String],
    request: &WorkerRequest,
    root: &Path,
    [stdout, stderr]: &[CapturedStream; 2],
    attached: &[OwnedFd],
) -> io::Result<Command> {
    let mut command = Command::new(program);
    command
        .arg0(words[0])
        .args(&words[1..])
        .env_clear()
        .envs(request.environment.iter().map(|(name, value)| (name, value)))
        .current_dir(root.join(&request.cwd));
    if let [stdin, stdout, stderr] = attached {
        sys::in_own_session(&mut command, stdin);
        command.stdin(stdin.try_clone()?).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
    } else {
        command.process_group(0).stdin(File::open("/dev/null")?);
        // Lines that are shown as they come keep their order only in a single pipe.
        let stderr = if stdout.echo.is_some() { stdout } else { stderr };
        command.stdout(stdout.writer.try_clone()?).stderr(stderr.writer.try_clone()?);
    }
    Ok(command)
}
