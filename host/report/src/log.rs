//! The sink for the messages of libraries. Only the command line shows them.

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

    /// Says whether [`status`](Self::status) has any effect.
    fn shows_status(&self) -> bool {
        false
    }

    /// Replaces the lines that stay in view below all messages.
    fn status(&self, _lines: &[String]) {}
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

    fn shows_status(&self) -> bool {
        (**self).shows_status()
    }

    fn status(&self, lines: &[String]) {
        (**self).status(lines);
    }
}
