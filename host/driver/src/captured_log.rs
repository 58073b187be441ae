//! The log of a build that another one has asked for, kept to be stored as a blob.

use std::sync::Arc;

use belljar_report::{Diagnostic, Level, Log};
use parking_lot::Mutex;

/// Keeps every message, and passes on to `outer` what its user must not miss.
pub struct CapturedLog {
    outer: Arc<dyn Log>,
    text: Mutex<String>,
}

impl CapturedLog {
    pub fn new(outer: Arc<dyn Log>) -> Self {
        Self { outer, text: Mutex::default() }
    }

    pub fn text(&self) -> String {
        self.text.lock().clone()
    }

    fn append(&self, level: Level, text: &str) {
        *self.text.lock() += &format!("{}: {text}\n", level.tag());
    }
}

impl Log for CapturedLog {
    fn message(&self, level: Level, text: &str) {
        self.append(level, &level.indent(text));
        if matches!(level, Level::Error | Level::Warning | Level::Performance) {
            self.outer.message(level, text);
        }
    }

    fn diagnostic(&self, level: Level, diagnostic: &Diagnostic) {
        self.append(level, &diagnostic.to_string());
        self.outer.diagnostic(level, diagnostic);
    }
}
