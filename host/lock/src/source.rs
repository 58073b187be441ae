//! Parses the `"imports"` of a `repos.in.json`.

use belljar_report::{Diagnostic, Field, Place};
use belljar_repos::Checksums;
use belljar_repos::config::commit_id;
use belljar_store::Hash;

use crate::command::ImportCommand;
use crate::import::ImportRequest;

const SOURCES: [&str; 5] = ["git", "file", "archive", "git tree", "generic"];

pub enum ImportStep {
    Import(ImportSource),
    /// A command that reads the configuration so far and prints the next one.
    Filter {
        command: ImportCommand,
        directory: String,
    },
}

/// A project, and what to import from it.
pub struct ImportSource {
    pub origin: ImportOrigin,
    pub config: ConfigLocation,
    pub requests: Vec<ImportRequest>,
    pub place: Place,
}

pub enum ImportOrigin {
    Branch(GitImport),
    Directory(String),
    Archive(ArchiveImport),
    Export(CommandImport),
}

#[derive(Clone, Debug, Default)]
pub struct GitImport {
    pub url: String,
    pub branch: String,
    /// The commit defaults to the head of the branch.
    pub commit: Option<Hash>,
    pub mirrors: Vec<String>,
    pub inherit: Vec<String>,
}

pub struct ArchiveImport {
    /// The roots that are made of the archive have this `"type"`.
    pub kind: &'static str,
    pub url: String,
    pub mirrors: Vec<String>,
    pub content: Option<Hash>,
    pub checksums: Checksums,
    pub subdir: String,
}

/// A project that a command writes into an empty directory.
pub struct CommandImport {
    pub command: ImportCommand,
    /// A generator only prints the command that writes the project.
    pub is_generator: bool,
    pub subdir: String,
}

/// Where a project's own configuration is.
#[derive(Clone, Debug)]
pub enum ConfigLocation {
    Usual,
    At(String),
    /// The project has none, and is taken as a single repository with this pragma `special`.
    Plain {
        special: Option<String>,
    },
}

impl ImportStep {
    /// Returns `None` for a source from which nothing is imported.
    pub fn read(field: Field) -> Result<Option<Self>, Diagnostic> {
        let kind = field.require("source")?;
        let read_origin = match kind.string()? {
            "git" => branch,
            "file" => {
                |field: Field| Ok(ImportOrigin::Directory(field.require("path")?.string()?.into()))
            }
            "archive" => archive,
            "git tree" => export,
            "generic" => {
                let command = ImportCommand::read(field.require("cmd")?, field)?;
                return Ok(Some(Self::Filter { command, directory: path(field, "cwd")? }));
            }
            other => {
                let error = kind.error(format!("there is no source {other:?}"));
                return Err(error.note(format!("they are {SOURCES:?}")).suggest(other, SOURCES));
            }
        };
        let requests = field.require("repos")?.items()?.into_iter().map(ImportRequest::read);
        let requests = requests.collect::<Result<Vec<_>, Diagnostic>>()?;
        if requests.is_empty() {
            return Ok(None);
        }
        let (origin, config) = (read_origin(field)?, config_file(field)?);
        Ok(Some(Self::Import(ImportSource { origin, config, requests, place: field.place() })))
    }

    pub fn command(&self) -> Option<&ImportCommand> {
        match self {
            Self::Filter { command, .. } => Some(command),
            Self::Import(ImportSource { origin: ImportOrigin::Export(export), .. }) => {
                Some(&export.command)
            }
            Self::Import(_) => None,
        }
    }
}

fn branch(field: Field) -> Result<ImportOrigin, Diagnostic> {
    Ok(ImportOrigin::Branch(GitImport {
        url: field.require("url")?.string()?.into(),
        branch: field.require("branch")?.string()?.into(),
        commit: field.optional("commit", commit_id)?,
        mirrors: field.strings_at("mirrors")?,
        inherit: field.strings_at("inherit env")?,
    }))
}

fn archive(field: Field) -> Result<ImportOrigin, Diagnostic> {
    let kind = field.optional("type", |kind| match kind.string()? {
        "tar" | "archive" => Ok("archive"),
        "zip" => Ok("zip"),
        _ => Err(kind.error("expected \"tar\" or \"zip\"")),
    })?;
    Ok(ImportOrigin::Archive(ArchiveImport {
        kind: kind.unwrap_or("archive"),
        url: field.require("fetch")?.string()?.into(),
        mirrors: field.strings_at("mirrors")?,
        content: field.optional("content", id)?,
        checksums: Checksums::read(field)?,
        subdir: path(field, "subdir")?,
    }))
}

fn export(field: Field) -> Result<ImportOrigin, Diagnostic> {
    let (argv, is_generator) = match (field.get("cmd")?, field.get("cmd gen")?) {
        (Some(argv), None) => (argv, false),
        (None, Some(argv)) => (argv, true),
        _ => return Err(field.error("expected exactly one of \"cmd\" and \"cmd gen\"")),
    };
    let command = ImportCommand::read(argv, field)?;
    Ok(ImportOrigin::Export(CommandImport {
        command,
        is_generator,
        subdir: path(field, "subdir")?,
    }))
}

fn config_file(field: Field) -> Result<ConfigLocation, Diagnostic> {
    if field.optional("as plain", Field::boolean)? == Some(true) {
        let special = field.optional("pragma", |all| all.optional("special", Field::string))?;
        return Ok(ConfigLocation::Plain { special: special.flatten().map(String::from) });
    }
    let path = field.optional("config", Field::string)?;
    Ok(path.map_or(ConfigLocation::Usual, |path| ConfigLocation::At(path.into())))
}

fn path(field: Field, key: &str) -> Result<String, Diagnostic> {
    Ok(field.optional(key, Field::string)?.unwrap_or(".").into())
}

fn id(field: Field) -> Result<Hash, Diagnostic> {
    field.string()?.parse().map_err(|error: anyhow::Error| field.error(error.to_string()))
}
