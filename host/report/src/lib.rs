//! What the host tells its user, kept structured until the command line draws it.
//!
//! A mistake in a file is a [`Diagnostic`] that points into the file. It is an error type,
//! so it travels inside `anyhow::Error` like any other. [`JsonFile`] reads the host's own
//! input files so that each of their values can be pointed at.

mod diagnostic;
mod json_file;
mod log;
mod pace;
mod snippet;

pub use diagnostic::{Diagnostic, Place, SourceFile};
pub use json_file::{Field, JsonFile, MAX_FILE_BYTES, read_limited};
pub use log::{Level, Log, Silent};
pub use pace::ProgressPace;
