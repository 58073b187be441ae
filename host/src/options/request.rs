//! The options that say what is to be analysed.

use std::path::PathBuf;

use belljar_driver::{Error, Request, TargetNames, merge_configurations};
use belljar_report::{JsonFile, Log};

use super::first_given;
use super::workspace::WorkspaceOptions;
use crate::exit::Outcome;
use crate::persona::Persona;

#[derive(clap::Args)]
pub struct RequestOptions {
    /// Labels (//MODULE:TARGET, :TARGET, //DIRECTORY/...), or [MODULE] TARGET; by default
    /// the first target of the working directory's module
    #[arg(value_name = "TARGET")]
    pub words: Vec<String>,

    /// A file with the configuration, a JSON object
    #[arg(short, long, value_name = "PATH")]
    pub config: Option<PathBuf>,

    /// A JSON object to lay over the configuration; may be given several times
    #[arg(short = 'D', long, value_name = "JSON")]
    defines: Vec<String>,

    /// Take the inputs of an action in place of the target's result: %ID, or #NUMBER among the target's own
    #[arg(long, value_name = "ACTION", allow_negative_numbers = true)]
    request_action_input: Option<String>,

    #[command(flatten)]
    pub workspace: WorkspaceOptions,
}

/// Makes a command work on the whole project, unless it is told otherwise.
pub fn all_by_default(words: clap::Arg) -> clap::Arg {
    words
        .default_value("//...")
        .help("Labels (//MODULE:TARGET, :TARGET, //DIRECTORY/...), or [MODULE] TARGET")
}

/// Lays each of `defines` over the configuration in `file`.
pub fn read_configuration(
    file: &Option<PathBuf>,
    defines: &[String],
    log: &dyn Log,
) -> Outcome<String> {
    let file = file.iter().map(|path| JsonFile::read(path, log));
    let defines =
        defines.iter().map(|text| Ok(JsonFile::parse("--defines", text.as_bytes(), log)?));
    let layers = file.chain(defines).collect::<anyhow::Result<Vec<_>>>().map_err(Error::input)?;
    Ok(merge_configurations(&layers).map_err(Error::input)?)
}

impl RequestOptions {
    pub fn request(&self, persona: Persona, log: &dyn Log) -> Outcome<Request> {
        let names =
            if persona == Persona::Belljar { TargetNames::Words } else { TargetNames::Positional };
        Ok(Request {
            targets: names(self.words.clone()),
            configuration: read_configuration(&self.config, &self.defines, log)?,
            action_input: self.request_action_input.clone(),
        })
    }

    /// Names something that was given, and that only a description can serve.
    pub fn for_descriptions(&self) -> Option<&'static str> {
        first_given([
            ("target", !self.words.is_empty()),
            ("configuration", self.config.is_some() || !self.defines.is_empty()),
            ("--request-action-input", self.request_action_input.is_some()),
        ])
    }

    /// Returns the files that say what to build with, besides the descriptions.
    pub fn configuration_files(&self) -> Outcome<Vec<PathBuf>> {
        Ok(self.workspace.repositories_file()?.into_iter().chain(self.config.clone()).collect())
    }
}
