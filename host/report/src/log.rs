//! Where libraries send their messages. Whoever calls them decides how those are shown.

use std::sync::Arc;

use crate::Diagnostic;

/// The levels are in order of rising verbosity, and have the numbers that `--log-limit` takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Error = 0,
    Warning = 1,
    Info = 2,
    Progress = 3,
    Performance = 4,
    Debug = 5,
    Trace = 6,
}

impl Level {
    /// What stands before a message of this level.
    pub fn tag(self) -> &'static str {
        ["ERROR", "WARN", "INFO", "PROG", "PERF", "DEBUG", "TRACE"][self as usize]
    }

    /// Makes the lines after the first start below the text of the first, which follows the tag.
    pub fn indent(self, text: &str) -> String {
        text.replace('\n', &format!("\n{:1$}", "", self.tag().len() + 2))
    }
}

pub trait Log: Send + Sync {
    fn message(&self, level: Level, text: &str);

    fn diagnostic(&self, level: Level, diagnostic: &Diagnostic) {
        self.message(level, &diagnostic.to_string());
    }

    fn info(&self, text: &str) {
        self.message(Level::Info, text);
    }

    fn warn(&self, text: &str) {
        self.message(Level::Warning, text);
    }

    /// Logs one of justbuild's lines that only say how far a build has come.
    fn narrate(&self, text: &str) {
        self.info(text);
    }

    /// Logs a line that a running command has printed.
    fn echo(&self, line: &str) {
        self.info(line);
    }
}

/// The log that drops every message.
pub struct Silent;

impl Log for Silent {
    fn message(&self, _: Level, _: &str) {}
}

impl<T: Log + ?Sized> Log for Arc<T> {
    fn message(&self, level: Level, text: &str) {
        (**self).message(level, text);
    }

    fn diagnostic(&self, level: Level, diagnostic: &Diagnostic) {
        (**self).diagnostic(level, diagnostic);
    }

    fn narrate(&self, text: &str) {
        (**self).narrate(text);
    }

    fn echo(&self, line: &str) {
        (**self).echo(line);
    }
}
