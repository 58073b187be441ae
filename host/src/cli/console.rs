//! The log: on stderr, and in each file of `--log-file`.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, Result};
use belljar_report::{Diagnostic, Level, Log};

use super::exit::Outcome;
use super::persona::Persona;
use super::screen::{self, Screen};
use belljar_base::text::harmless;

#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Logging")]
pub struct LogOptions {
    /// Also log to this file, with times; may be given several times
    #[arg(short = 'f', long, global = true, value_name = "PATH")]
    pub log_file: Vec<PathBuf>,

    /// How much to log, from 0 (errors only) to 6 [default: 3]
    #[arg(long, global = true, value_name = "NUM")]
    pub log_limit: Option<u32>,

    /// Log no more than this to stderr
    #[arg(long, global = true, value_name = "NUM")]
    pub restrict_stderr_log_limit: Option<u32>,

    /// Use no colour and no live display, even on a terminal
    #[arg(long, global = true)]
    pub plain_log: bool,

    /// Append to the log files instead of replacing them
    #[arg(long, global = true)]
    pub log_append: bool,
}

const DEFAULT_LIMIT: u32 = Level::Progress as u32;

pub struct Console {
    stderr_limit: u32,
    file_limit: u32,
    files: Vec<File>,
    colour: bool,
    is_terse: bool,
    /// If a status may be shown.
    screen: Option<Screen>,
    hushes_errors: OnceLock<Box<dyn Fn() -> bool + Send + Sync>>,
}

impl Console {
    pub fn new(options: &LogOptions) -> Result<Self> {
        let open = |path: &PathBuf| {
            // Every write appends, so that a program that belljar launches can share the file.
            let file = OpenOptions::new().create(true).append(true).open(path)?;
            if !options.log_append && file.metadata()?.is_file() {
                file.set_len(0)?;
            }
            std::io::Result::Ok(file)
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
            hushes_errors: OnceLock::new(),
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

    /// For what goes wrong before the options are known.
    pub fn fallback() -> Self {
        Self {
            stderr_limit: DEFAULT_LIMIT,
            file_limit: DEFAULT_LIMIT,
            files: Vec::new(),
            colour: wants_colour(),
            is_terse: false,
            screen: None,
            hushes_errors: OnceLock::new(),
        }
    }

    /// Says what went wrong, if anything did, and gives the exit code.
    pub fn conclude(&self, outcome: Outcome) -> u8 {
        let Err(abort) = outcome else { return 0 };
        if let Some(error) = &abort.error {
            self.diagnostic(Level::Error, &Diagnostic::from_error(error));
        }
        abort.code
    }

    /// While `condition` holds, errors are logged only for debugging.
    pub fn hush_errors_while(&self, condition: impl Fn() -> bool + Send + Sync + 'static) {
        self.hushes_errors.get_or_init(|| Box::new(condition));
    }

    pub fn waiting_for(&self, lock: &Path) {
        self.info(&format!("Waiting for another process to unlock {}", lock.display()));
    }

    /// `text` is asked for with or without colour. A log that cannot be written stops nothing.
    fn write(&self, level: Level, text: impl Fn(bool) -> String) {
        let is_hushed = level == Level::Error && self.hushes_errors.get().is_some_and(|now| now());
        let level = if is_hushed { Level::Debug } else { level };
        let is_in_status =
            level == Level::Progress && self.screen.as_ref().is_some_and(Screen::has_status);
        if level as u32 <= self.stderr_limit && !is_in_status {
            let tag = if self.colour {
                format!("\x1b[1;{}m{}:\x1b[0m", colour(level), tag(level))
            } else {
                format!("{}:", tag(level))
            };
            let lines = format!("{tag} {}\n", harmless(&text(self.colour)));
            match &self.screen {
                Some(screen) => screen.print(&lines),
                None => _ = std::io::stderr().write_all(lines.as_bytes()),
            }
        }
        self.write_to_files(level, || text(false));
    }

    fn write_to_files(&self, level: Level, text: impl Fn() -> String) {
        if level as u32 <= self.file_limit && !self.files.is_empty() {
            let thread = rustix::thread::gettid().as_raw_nonzero();
            let now = jiff::Timestamp::now().strftime("%Y-%m-%d %H:%M:%S%.9f UTC");
            let entry = format!("thread:{thread}, [{now}] {}: {}\n", tag(level), text());
            for mut file in &self.files {
                _ = file.write_all(entry.as_bytes());
            }
        }
    }
}

impl Log for Console {
    fn message(&self, level: Level, text: &str) {
        self.write(level, |_| indent(level, text));
    }

    fn diagnostic(&self, level: Level, diagnostic: &Diagnostic) {
        self.write(level, |colour| diagnostic.render(colour));
    }

    fn narrate(&self, text: &str) {
        if self.is_terse {
            self.write_to_files(Level::Info, || indent(Level::Info, text));
        } else {
            self.info(text);
        }
    }

    fn shows_status(&self) -> bool {
        self.screen.is_some()
    }

    fn status(&self, lines: &[String]) {
        self.screen.iter().for_each(|screen| screen.set_status(lines));
    }
}

/// Lines after the first start below the first one's text.
pub fn indent(level: Level, text: &str) -> String {
    text.replace('\n', &format!("\n{:1$}", "", tag(level).len() + 2))
}

pub fn tag(level: Level) -> &'static str {
    ["ERROR", "WARN", "INFO", "PROG", "PERF", "DEBUG", "TRACE"][level as usize]
}

fn colour(level: Level) -> u8 {
    [31, 33, 32, 36, 35, 34, 34][level as usize]
}

fn wants_colour() -> bool {
    let is_off = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    screen::is_terminal() && !is_off
}
