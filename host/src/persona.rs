//! Which program belljar is being asked to be.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use belljar_build::RunnerSettings;
use belljar_build::reads::KeyPolicy;
use belljar_report::Diagnostic;
use belljar_store::UpwardLinks;
use clap::{CommandFactory, FromArgMatches};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Persona {
    Belljar,
    Just,
    JustMr,
    JustLock,
    JustImportGit,
    JustDeduplicateRepos,
    Ninja,
}

impl Persona {
    /// Under justbuild's names, what justbuild refuses is refused.
    pub fn upward_links(self) -> UpwardLinks {
        if self == Self::Belljar { UpwardLinks::Keep } else { UpwardLinks::Refuse }
    }

    /// Applies the rule for links. Under justbuild's names, all of an action's inputs count too.
    pub fn restrict(self, settings: &mut RunnerSettings) {
        settings.upward_links = self.upward_links();
        if matches!(self, Self::Just | Self::JustMr) {
            settings.key = KeyPolicy::Declared;
        }
    }
}

const NAMES: &[(&str, Persona)] = &[
    ("belljar", Persona::Belljar),
    ("just", Persona::Just),
    ("justbuild", Persona::Just),
    ("just-mr", Persona::JustMr),
    ("just-lock", Persona::JustLock),
    ("just-import-git", Persona::JustImportGit),
    ("just-deduplicate-repos", Persona::JustDeduplicateRepos),
    ("ninja", Persona::Ninja),
];

/// jst is a fork of justbuild, and has the same programs under these names.
const JSTS_NAMES: &[(&str, Persona)] = &[
    ("jst_backend", Persona::Just),
    ("jst", Persona::JustMr),
    ("jst-lock", Persona::JustLock),
    ("jst-import-git", Persona::JustImportGit),
    ("jst-deduplicate-repos", Persona::JustDeduplicateRepos),
];

/// Whose names count for the user's files and for the keys of the rc file.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Dialect {
    Justbuild,
    Jst,
    /// Under its own name, belljar looks for justbuild's name first, and then for jst's.
    #[default]
    Either,
}

impl Dialect {
    /// Chooses between justbuild's and jst's name for something, which may `exist` under either.
    pub fn choose<T: Copy>(self, [justbuilds, jsts]: [T; 2], exists: impl Fn(T) -> bool) -> T {
        match self {
            Self::Jst => jsts,
            Self::Either if !exists(justbuilds) && exists(jsts) => jsts,
            Self::Justbuild | Self::Either => justbuilds,
        }
    }
}

#[derive(Clone)]
pub struct CommandLine {
    pub persona: Persona,
    pub dialect: Dialect,
    /// Messages call the program this.
    pub name: String,
    pub arguments: Vec<OsString>,
}

impl CommandLine {
    /// A leading `as NAME` decides; failing that, the name of the program's file or link does.
    pub fn new(all: Vec<OsString>) -> Result<Self, Diagnostic> {
        let called =
            all.first().and_then(|path| Path::new(path).file_name()).unwrap_or("belljar".as_ref());
        let ((persona, dialect), name, arguments) = match all.get(1..).unwrap_or_default() {
            [word, rest @ ..] if word == "as" => {
                let name = rest.first().map(OsString::as_os_str).unwrap_or_default();
                let role = named(name).ok_or_else(|| unknown(name))?;
                (role, if called == "belljar" { name } else { called }, &rest[1..])
            }
            arguments => {
                (named(called).unwrap_or((Persona::Belljar, Dialect::Either)), called, arguments)
            }
        };
        Ok(Self {
            persona,
            dialect,
            name: name.to_string_lossy().into_owned(),
            arguments: arguments.to_vec(),
        })
    }

    /// Prints the help, or what is wrong with the arguments, before it fails.
    pub fn parse<T: CommandFactory + FromArgMatches>(&self) -> Result<T, (clap::Error, Persona)> {
        let command =
            T::command().name(self.name.clone()).bin_name(&self.name).no_binary_name(true);
        let matches = command.try_get_matches_from(&self.arguments);
        matches.and_then(|matches| T::from_arg_matches(&matches)).map_err(|error| {
            _ = error.print();
            (error, self.persona)
        })
    }
}

pub fn justbuilds_names() -> impl Iterator<Item = &'static str> {
    NAMES
        .iter()
        .filter(|(_, persona)| !matches!(persona, Persona::Belljar | Persona::Ninja))
        .map(|(name, _)| *name)
}

pub fn jsts_names() -> impl Iterator<Item = &'static str> {
    JSTS_NAMES.iter().map(|(name, _)| *name)
}

fn named(name: &OsStr) -> Option<(Persona, Dialect)> {
    let find = |names: &[(&str, Persona)]| Some(names.iter().find(|(known, _)| name == *known)?.1);
    match find(NAMES) {
        Some(Persona::Belljar) => Some((Persona::Belljar, Dialect::Either)),
        Some(persona) => Some((persona, Dialect::Justbuild)),
        None => Some((find(JSTS_NAMES)?, Dialect::Jst)),
    }
}

fn unknown(name: &OsStr) -> Diagnostic {
    let names: Vec<_> = NAMES.iter().chain(JSTS_NAMES).map(|(name, _)| *name).collect();
    Diagnostic::new(format!("belljar cannot act as {name:?}"))
        .help(format!("`as` takes one of {}", names.join(", ")))
}
