//! `generate`: what shells, `man` and editors need to know about belljar.

mod completions;
mod reference;
mod targets;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context as _;
use clap::CommandFactory;

use super::Cli;
use crate::exit::Outcome;
use crate::invocation::Context;
use crate::output::print;

const SCHEMAS: [(&str, &str); 5] = [
    ("targets.json", include_str!("../../../../schemas/targets.json")),
    ("rules.json", include_str!("../../../../schemas/rules.json")),
    ("expressions.json", include_str!("../../../../schemas/expressions.json")),
    ("repos.json", include_str!("../../../../schemas/repos.json")),
    ("language.json", include_str!("../../../../schemas/language.json")),
];

#[derive(clap::Subcommand)]
pub enum GenerateCommand {
    /// Print the completion script for a shell
    Completions {
        /// The shell
        shell: completions::Shell,
    },
    /// Write a man page for each subcommand
    Man(OutputDirectory),
    /// Print the reference of all commands, as Markdown
    Reference,
    /// Write JSON Schemas for TARGETS, RULES, EXPRESSIONS and repos.json
    Schemas(OutputDirectory),
    /// Print what may follow the last word of a command line, if that names a target; for the completion scripts
    Endings {
        /// The command line, up to the cursor
        line: String,
    },
}

#[derive(clap::Args)]
pub struct OutputDirectory {
    /// The directory to write to; it is created if need be
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

impl GenerateCommand {
    pub fn run(&self, _: &Context) -> Outcome {
        match self {
            Self::Completions { shell } => print(shell.script(Cli::command())),
            Self::Man(to) => to.fill(|path| clap_mangen::generate_to(Cli::command(), path)),
            Self::Reference => print(reference::markdown(Cli::command())),
            Self::Schemas(to) => to.fill(|path| {
                SCHEMAS.iter().try_for_each(|(name, text)| fs::write(path.join(name), text))
            }),
            Self::Endings { line } => targets::print_endings(Cli::command(), line),
        }
    }
}

impl OutputDirectory {
    fn fill(&self, write: impl FnOnce(&Path) -> std::io::Result<()>) -> Outcome {
        Ok(fs::create_dir_all(&self.directory)
            .and_then(|()| write(&self.directory))
            .with_context(|| format!("cannot write to {}", self.directory.display()))?)
    }
}
