//! Writes data, to stdout or to a file that an option names.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result};
use belljar_store::Object;
use serde_json::{Value, json};

use crate::exit::Outcome;

/// A reader that has seen enough, as `head` has, is no failure.
pub fn to_stdout(write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Outcome {
    let is_closed = |error: &anyhow::Error| {
        error.chain().any(|cause| {
            cause.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == ErrorKind::BrokenPipe)
        })
    };
    match buffered(io::stdout().lock(), write) {
        Err(error) if !is_closed(&error) => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn to_file(path: &Path, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Outcome {
    let written = File::create(path).map_err(Into::into).and_then(|file| buffered(file, write));
    Ok(written.with_context(|| format!("cannot write {}", path.display()))?)
}

/// Here `-` means stdout.
pub fn to_file_or_stdout(path: &Path, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Outcome {
    if path.as_os_str() == "-" { to_stdout(write) } else { to_file(path, write) }
}

pub fn verbatim(text: impl Display) -> impl FnOnce(&mut dyn Write) -> Result<()> {
    move |out| Ok(write!(out, "{text}")?)
}

pub fn pretty(value: &Value) -> impl FnOnce(&mut dyn Write) -> Result<()> {
    move |out| Ok(writeln!(out, "{value:#}")?)
}

/// justbuild writes a map of artifacts that has no entry as `null`.
pub fn artifact_map(map: &Value) -> impl FnOnce(&mut dyn Write) -> Result<()> {
    pretty(if map.as_object().is_some_and(|map| map.is_empty()) { &Value::Null } else { map })
}

/// Returns an object as justbuild's dumps have it.
pub fn object_entry(object: &Object) -> Value {
    json!({"file_type": object.kind.letter(), "id": object.hash.to_string(), "size": object.size})
}

pub fn print(text: impl Display) -> Outcome {
    to_stdout(verbatim(text))
}

pub fn print_json(value: &Value) -> Outcome {
    to_stdout(pretty(value))
}

fn buffered(out: impl Write, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, out);
    write(&mut out)?;
    Ok(out.flush()?)
}
