//! The command line: a thin layer over `belljar_driver`, and the only part that prints.
//!
//! Each module imports only from those before it: `persona`, `exit`, `output`, `options` (flags and
//! the user's files, turned into settings), `ui` (all drawing), `invocation` (the steps that commands
//! on a workspace share), `commands` (a file for each), and `compat` (the other programs' names).

mod commands;
mod compat;
mod exit;
mod invocation;
mod options;
mod output;
mod persona;
mod ui;

use std::process::ExitCode;

use belljar_driver::Error;
use commands::repos::compose::Compose;
use exit::Outcome;
use persona::{CommandLine, Persona};
use ui::console::Console;

fn main() -> ExitCode {
    belljar_base::heap::grow_in_large_steps();
    let outcome = belljar_driver::run(dispatch).unwrap_or_else(|error| Err(error.into()));
    exit::code(&Console::fallback().report(outcome)).into()
}

fn dispatch() -> Outcome {
    let line = CommandLine::new(std::env::args_os().collect()).map_err(Error::request)?;
    match line.persona {
        Persona::Belljar | Persona::Just => commands::run(&line),
        Persona::JustMr => compat::just_mr(&line),
        Persona::Ninja => compat::ninja(&line),
        Persona::JustLock => compat::script(&line, Compose::Lock),
        Persona::JustImportGit => compat::script(&line, Compose::ImportGit),
        Persona::JustDeduplicateRepos => compat::script(&line, Compose::Deduplicate),
    }
}
