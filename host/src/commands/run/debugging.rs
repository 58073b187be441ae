//! Leads a debugger and the sanitizers to the user's files.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, ExitStatus};

use anyhow::{Context, Result, ensure};
use belljar_base::path;
use belljar_driver::editors::{ACTION_DIRECTORY, CompiledSources};
use belljar_executor::ActionExit;
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;

/// The command that `--under` puts before the program.
#[derive(Clone)]
pub struct Wrapper(Vec<String>);

impl Wrapper {
    pub fn parse(text: &str) -> Result<Self> {
        let words = shlex::split(text).context("a quotation in it is not closed")?;
        ensure!(!words.is_empty(), "it names no program");
        Ok(Self(words))
    }

    /// Returns the words before the program. gdb is told where the sources are.
    pub fn words(&self, sources: &Path) -> Result<Vec<OsString>> {
        let mut words = self.0.clone();
        // A path must still hold in the working directory of a test.
        if words[0].contains('/') {
            words[0] = std::path::absolute(&words[0])?.to_string_lossy().into_owned();
        }
        let name = path::split(&words[0]).1;
        if name == "gdb" || name == "gdb-multiarch" || name.ends_with("-gdb") {
            let sources = sources.to_string_lossy().replace('\\', r"\\").replace('"', "\\\"");
            let substitute = format!("set substitute-path {ACTION_DIRECTORY} \"{sources}\"");
            let settings = ["-iex", &substitute, "-iex", "set filename-display absolute"];
            words.retain(|word| word != "--args");
            words.splice(1..1, settings.map(String::from));
            words.push("--args".into());
        }
        Ok(words.into_iter().map(OsString::from).collect())
    }
}

/// Waits for a program whose standard error is piped, and passes that on with the user's paths.
pub fn relay_errors(mut child: Child, sources: &CompiledSources) -> Result<ActionExit> {
    let mut errors = child.stderr.take().expect("the caller has piped it");
    let (mut signals, pid) =
        (Signals::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM])?, Pid::from_child(&child));
    let handle = signals.handle();
    let status: io::Result<ExitStatus> = std::thread::scope(|scope| {
        scope.spawn(move || {
            // The terminal sends the other two to the program itself.
            let passed = signals.forever().filter(|it| [SIGHUP, SIGTERM].contains(it));
            for signal in passed.filter_map(Signal::from_named_raw) {
                _ = kill_process(pid, signal);
            }
        });
        // This holds all that a pipe does, so a line that was written at once is read at once.
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = errors.read(&mut buffer) {
            for chunk in buffer[..count].utf8_chunks() {
                let text = sources.rewrite(chunk.valid());
                _ = io::stderr().write_all(&[text.as_bytes(), chunk.invalid()].concat());
            }
        }
        let status = child.wait();
        handle.close();
        status
    });
    let status = status?;
    Ok(status.signal().map_or(ActionExit::Code(status.code().unwrap_or(1)), ActionExit::Signal))
}
