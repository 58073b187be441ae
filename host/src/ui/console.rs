//! The log: on stderr, and in each file of `--log-file`.

use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};

use anyhow::{Context, Result, anyhow};
use belljar_base::text::harmless;
use belljar_report::{Diagnostic, Level, Log};
use belljar_store::Store;

use super::screen::{self, Screen};
use crate::exit::{Failure, Outcome};
use crate::options::logging::LogOptions;
use crate::persona::Persona;

const DEFAULT_LIMIT: u32 = Level::Progress as u32;

pub struct Console {
    stderr_limit: u32,
    file_limit: u32,
    files: Vec<(PathBuf, File)>,
    colour: bool,
    is_terse: bool,
    /// There is one if a status may be shown.
    screen: Option<Screen>,
    /// While this store has met damage, errors are logged only for debugging.
    retried_store: OnceLock<Weak<Store>>,
    /// This describes the first failure to write to a file.
    write_failure: OnceLock<String>,
}

impl Console {
    pub fn new(options: &LogOptions) -> Result<Self> {
        let open = |path: &PathBuf| {
            // Every write appends, so that a program that belljar launches can share the file.
            let file = OpenOptions::new().create(true).append(true).open(path)?;
            if !options.log_append && file.metadata()?.is_file() {
                file.set_len(0)?;
            }
            std::io::Result::Ok((path.clone(), file))
        };
        let files = options
            .log_file
            .iter()
            .map(|path| open(path).with_context(|| format!("cannot log to {}", path.display())));
        let file_limit = options.log_limit.unwrap_or(DEFAULT_LIMIT);
        Ok(Self {
            stderr_limit: file_limit.min(options.restrict_stderr_log_limit.unwrap_or(file_limit)),
            file_limit,
            files: files.collect::<Result<_>>()?,
            colour: !options.plain_log && wants_colour(),
            is_terse: false,
            screen: None,
            retried_store: OnceLock::new(),
            write_failure: OnceLock::new(),
        })
    }

    /// Scripts know justbuild's log, so it stays as it is under any name but belljar.
    pub fn for_persona(options: &LogOptions, persona: Persona) -> Result<Self> {
        let (plain, is_own) = (Self::new(options)?, persona == Persona::Belljar);
        let shows_progress = plain.stderr_limit >= Level::Progress as u32;
        let is_live = is_own && shows_progress && !options.plain_log && screen::is_terminal();
        let is_terse = is_own && plain.stderr_limit <= DEFAULT_LIMIT;
        Ok(Self { is_terse, screen: is_live.then(Screen::default), ..plain })
    }

    pub fn is_terse(&self) -> bool {
        self.is_terse
    }

    /// Returns the console for what goes wrong before the options are known.
    pub fn fallback() -> Self {
        Self::new(&LogOptions::default()).expect("there is no file to open")
    }

    /// Says what has gone wrong, unless that has been said. If nothing else has, a log file that
    /// could not be written fails the command.
    pub fn report(&self, outcome: Outcome) -> Outcome {
        let outcome = match self.write_failure.get() {
            Some(failure) if outcome.is_ok() => Err(anyhow!("{failure}").into()),
            _ => outcome,
        };
        outcome.map_err(|failure| {
            let Some(diagnostic) = failure.diagnostic() else { return failure };
            self.diagnostic(Level::Error, diagnostic);
            Failure::Reported(failure.into())
        })
    }

    /// Does `work`, and does it again if a damaged `store` has made it fail. The errors of the first
    /// attempt are hushed, since one that is not due to the damage comes again.
    pub fn retrying<T>(&self, store: &Arc<Store>, work: impl Fn() -> Outcome<T>) -> Outcome<T> {
        self.retried_store.get_or_init(|| Arc::downgrade(store));
        belljar_driver::retry_on_damage(store, self, work).map_err(|failure| match failure {
            Failure::Error(error) => error.in_view_of(store).into(),
            failure => failure,
        })
    }

    pub fn has_screen(&self) -> bool {
        self.screen.is_some()
    }

    /// Replaces the lines that stay in view below all messages.
    pub fn set_status(&self, lines: &[String]) {
        if let Some(screen) = &self.screen {
            screen.set_status(lines);
        }
    }

    pub fn waiting_for(&self, lock: &Path) {
        self.info(&format!("Waiting for another process to unlock {}", lock.display()));
    }

    /// `text` is asked for with or without colour. A log that cannot be written stops no work.
    fn write(&self, level: Level, text: impl Fn(bool) -> String) {
        let store =
            self.retried_store.get().filter(|_| level == Level::Error).and_then(Weak::upgrade);
        let is_hushed = store.is_some_and(|store| store.first_damage().is_some());
        let level = if is_hushed { Level::Debug } else { level };
        let is_in_status =
            level == Level::Progress && self.screen.as_ref().is_some_and(Screen::has_status);
        if level as u32 <= self.stderr_limit && !is_in_status {
            let tag = tag(level.tag(), level, self.colour);
            self.print(&format!("{tag} {}\n", harmless(&text(self.colour))));
        }
        self.write_to_files(level, || text(false));
    }

    fn print(&self, lines: &str) {
        match &self.screen {
            Some(screen) => screen.print(lines),
            None => _ = std::io::stderr().write_all(lines.as_bytes()),
        }
    }

    fn write_to_files(&self, level: Level, text: impl Fn() -> String) {
        if level as u32 <= self.file_limit && !self.files.is_empty() {
            let thread = rustix::thread::gettid().as_raw_nonzero();
            let now = jiff::Timestamp::now().strftime("%Y-%m-%d %H:%M:%S%.9f UTC");
            let entry = format!("thread:{thread}, [{now}] {}: {}\n", level.tag(), text());
            for (path, file) in &self.files {
                // A reader that has seen enough is no failure.
                if let Err(error) = (&*file).write_all(entry.as_bytes())
                    && error.kind() != ErrorKind::BrokenPipe
                {
                    let failure = || format!("cannot log to {}: {error}", path.display());
                    self.write_failure.get_or_init(failure);
                }
            }
        }
    }
}

impl Log for Console {
    fn message(&self, level: Level, text: &str) {
        self.write(level, |_| level.indent(text));
    }

    fn diagnostic(&self, level: Level, diagnostic: &Diagnostic) {
        self.write(level, |colour| diagnostic.render(colour));
    }

    fn narrate(&self, text: &str) {
        if self.is_terse {
            self.write_to_files(Level::Info, || Level::Info.indent(text));
        } else {
            self.info(text);
        }
    }

    fn echo(&self, line: &str) {
        if Level::Info as u32 <= self.stderr_limit {
            self.print(&format!("{}\n", harmless(line)));
        }
        self.write_to_files(Level::Info, || line.into());
    }
}

/// Returns the `word` that opens a message of this level, with its colon.
pub fn tag(word: &str, level: Level, has_colour: bool) -> String {
    let colour = [31, 33, 32, 36, 35, 34, 34][level as usize];
    if has_colour { format!("\x1b[1;{colour}m{word}:\x1b[0m") } else { format!("{word}:") }
}

pub fn wants_colour() -> bool {
    let is_off = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    screen::is_terminal() && !is_off
}
