//! The commands that a `repos.in.json` names. They run outside the sandbox, with only the
//! environment that the file asks for.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::{env, process};

use anyhow::{Context, Result, bail};
use belljar_report::{Diagnostic, Field, JsonFile, MAX_FILE_BYTES, Place, read_limited};
use belljar_repos::FetchSettings;
use serde_json::json;
use tempfile::tempfile;

use crate::Importer;
use crate::config::string_map;
use crate::source::strings;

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
            environment: source.optional("env", string_map)?.unwrap_or_default(),
            inherit: strings(source, "inherit env")?,
            place: argv.place(),
        })
    }

    pub fn check_allowed(&self, options: &FetchSettings) -> Result<(), Diagnostic> {
        if options.allow_commands {
            return Ok(());
        }
        Err(self
            .error("this import needs a command, which would run outside the sandbox")
            .note(format!("it sets the variables {}", json!(self.environment)))
            .help("if you trust it, pass --allow-fetch-commands"))
    }

    /// Runs the command, and returns its standard output.
    pub fn run(&self, directory: &Path, input: &str, options: &FetchSettings) -> Result<File> {
        self.check_allowed(options)?;
        // Files, because a pipe stays open for as long as any daemon that the command starts.
        let (mut stdin, mut stdout, mut stderr) = (tempfile()?, tempfile()?, tempfile()?);
        stdin.write_all(input.as_bytes())?;
        stdin.rewind()?;
        let argv = [&options.git.launcher[..], &self.argv].concat();
        let inherited = self.inherit.iter().filter_map(|name| Some((name, env::var_os(name)?)));
        let mut process = process::Command::new(&argv[0]);
        process.args(&argv[1..]).current_dir(directory);
        process.env_clear().envs(&self.environment).envs(inherited);
        process.stdin(stdin).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
        let status = process.status().map_err(|error| {
            self.error(format!("cannot run {:?} in {}: {error}", argv[0], directory.display()))
        })?;
        if !status.success() {
            let output = [last_words(&mut stdout)?, last_words(&mut stderr)?].concat();
            let output = Some(output.trim_end().to_owned()).filter(|text| !text.is_empty());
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
        Importer { options, log, .. }: &Importer,
        read: impl FnOnce(Field) -> Result<T, Diagnostic>,
    ) -> Result<T> {
        let stdout = self.run(directory, input, options)?;
        let text =
            read_limited(stdout, MAX_FILE_BYTES).context("cannot read a command's output")?;
        let answer = JsonFile::parse("<output>", &text, *log).and_then(|file| read(file.root()));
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

fn last_words(stream: &mut File) -> Result<String> {
    const BYTES: u64 = 8 << 10;
    stream.seek(SeekFrom::Start(stream.metadata()?.len().saturating_sub(BYTES)))?;
    let mut end = Vec::new();
    stream.take(BYTES).read_to_end(&mut end)?;
    Ok(String::from_utf8_lossy(&end).into_owned())
}
