//! Parses Ninja's manifests, dyndep files and depfiles, as `wit/ninja.wit` describes.
//!
//! Invariant: the work is bounded by [`Limits`], however the variables and files refer to each
//! other. This module shares nothing with the analysis of targets.

mod depfile;
mod dyndep;
mod expansion;
mod lexer;
mod manifest;

pub use self::depfile::parse_depfile;
pub use self::dyndep::parse_dyndep;
pub use self::manifest::parse_manifest;
pub use crate::host::bindings::exports::belljar::build::ninja::{
    Dyndep, Manifest, Node, Pool, Rule, Step,
};
use crate::host::{Description, Diagnostic, Label, Span};

/// Reads a file of the build directory, like the import `read-file`.
pub type ReadFile<'a> = &'a dyn Fn(&str) -> Result<Description, String>;

type Result<T, E = Diagnostic> = std::result::Result<T, E>;

#[derive(Clone, Copy)]
pub struct Limits {
    /// One variable or path may expand to this many bytes.
    pub value_bytes: usize,
    /// All files and all expansions together may have this many bytes.
    pub total_bytes: usize,
    /// Files may be read this many times.
    pub files: usize,
    /// `include` and `subninja` may be nested this deeply.
    pub depth: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { value_bytes: 64 << 20, total_bytes: 1 << 30, files: 100_000, depth: 64 }
    }
}

fn mistake(message: impl Into<String>, span: impl Into<Option<Span>>) -> Diagnostic {
    let labels = span.into().map(|span| Label { span, text: String::new() });
    Diagnostic {
        message: message.into(),
        labels: labels.into_iter().collect(),
        notes: Vec::new(),
        help: None,
    }
}

/// Reports that something is there twice, and points at both.
fn duplicate(message: String, span: Span, earlier: Option<Span>) -> Diagnostic {
    let mut error = mistake(message, span);
    error.labels.extend(earlier.map(|span| Label { span, text: "the first is here".into() }));
    error
}

/// Reports a name that nothing defines, with the nearest that something does.
fn unknown<'a>(
    what: &str,
    name: &str,
    span: Span,
    known: impl IntoIterator<Item = &'a str>,
) -> Diagnostic {
    let help = belljar_json::nearest(name, known).map(|it| format!("did you mean '{it}'?"));
    Diagnostic { help, ..mistake(format!("{what} '{name}'"), span) }
}

/// Returns a path as Ninja compares it: without empty and `.` components, and without each `..`
/// that has something to cancel.
fn canonical(path: String, span: Span) -> Result<String> {
    if path.is_empty() {
        return Err(mistake("empty path", span));
    }
    if path.len() > belljar_path::MAX_BYTES {
        let limit = belljar_path::MAX_BYTES;
        return Err(mistake(format!("this path is longer than the limit of {limit} bytes"), span));
    }
    Ok(if belljar_path::is_plain(&path) { path } else { belljar_path::normalise(&path).into() })
}
