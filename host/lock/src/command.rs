//! The commands that a `repos.in.json` names. They run outside the sandbox, with only the
//! environment that the file asks for.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Seek, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use belljar_report::{Diagnostic, Field, JsonFile, Log, MAX_FILE_BYTES, Place, read_limited};
use belljar_repos::FetchSettings;
use belljar_repos::command::{self, CommandEnvironment, CommandOutput};
use serde_json::json;

#[derive(Clone)]
pub struct ImportCommand {
    pub argv: Vec<String>,
    pub environment: BTreeMap<String, String>,
    pub inherit: Vec<String>,
    pub place: Place,
}

impl ImportCommand {
    /// Reads a command, taking the keys about its environment from `source`.
    pub fn read(argv: Field, source: Field) -> Result<Self, Diagnostic> {
        Ok(Self {
            argv: arguments(argv)?,
            environment: source.optional("env", Field::string_map)?.unwrap_or_default(),
            inherit: source.strings_at("inherit env")?,
            place: argv.place(),
        })
    }

    pub fn check_allowed(&self, settings: &FetchSettings) -> Result<(), Diagnostic> {
        if settings.allow_commands {
            return Ok(());
        }
        Err(self
            .error("this import needs a command, which would run outside the sandbox")
            .note(format!("it sets the variables {}", json!(self.environment)))
            .help("if you trust it, pass --allow-fetch-commands"))
    }

    /// Runs the command, and returns its standard output.
    pub fn run(&self, directory: &Path, input: &str, settings: &FetchSettings) -> Result<File> {
        self.check_allowed(settings)?;
        let mut stdin = tempfile::tempfile()?;
        stdin.write_all(input.as_bytes())?;
        stdin.rewind()?;
        let argv = [&settings.git.launcher[..], &self.argv].concat();
        let mut environment: CommandEnvironment =
            self.environment.iter().map(|(name, value)| (name.into(), value.into())).collect();
        environment.extend(command::inherited(self.inherit.iter().map(String::as_str)));
        let CommandOutput { status, mut stdout, stderr } =
            command::run(&argv, environment, directory, stdin.into()).map_err(|error| {
                self.error(format!("{error} in {}: {}", directory.display(), error.root_cause()))
            })?;
        if !status.success() {
            let output = [command::excerpt(&stdout)?, command::excerpt(&stderr)?].join("\n");
            let output = Some(output.trim().to_owned()).filter(|text| !text.is_empty());
            bail!(Diagnostic { output, ..self.error(format!("the command failed ({status})")) });
        }
        stdout.rewind()?;
        Ok(stdout)
    }

    /// Runs the command, and applies `read` to the JSON that it prints.
    pub fn run_for_json<T>(
        &self,
        directory: &Path,
        input: &str,
        settings: &FetchSettings,
        log: &dyn Log,
        read: impl FnOnce(Field) -> Result<T, Diagnostic>,
    ) -> Result<T> {
        let stdout = self.run(directory, input, settings)?;
        let text =
            read_limited(stdout, MAX_FILE_BYTES).context("cannot read a command's output")?;
        let answer = JsonFile::parse("<output>", &text, log).and_then(|file| read(file.root()));
        Ok(answer.map_err(|error| error.label(self.place.clone(), "this command printed it"))?)
    }

    fn error(&self, message: impl Into<String>) -> Diagnostic {
        let error = Diagnostic::new(message).at(self.place.clone());
        error.note(format!("the command is {}", json!(self.argv)))
    }
}

pub fn arguments(field: Field) -> Result<Vec<String>, Diagnostic> {
    let argv = Some(field.strings()?).filter(|argv| !argv.is_empty());
    argv.ok_or_else(|| field.error("the command is empty"))
}
