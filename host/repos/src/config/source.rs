//! Parses the description of a root: the `"repository"` of an entry in `repos.json`.

use std::path::{Path, PathBuf};

use belljar_remote::serve::ArchiveFormat;
use belljar_report::{Diagnostic, Field, Level, Log};
use belljar_store::{Hash, SymlinkPolicy};
use serde_json::{Value, json};

use crate::Checksums;

const TYPES: [&str; 9] = [
    "file",
    "archive",
    "zip",
    "foreign file",
    "git",
    "git tree",
    "distdir",
    "computed",
    "tree structure",
];
/// A misspelling of any other key is an error, since the key is then missing.
const OPTIONAL_KEYS: [&str; 10] = [
    "config",
    "distfile",
    "env",
    "executable",
    "inherit env",
    "mirrors",
    "pragma",
    "sha256",
    "sha512",
    "subdir",
];
const PRAGMAS: [&str; 3] = ["absent", "special", "to_git"];
const SPECIALS: [(&str, SymlinkPolicy); 3] = [
    ("ignore", SymlinkPolicy::Drop),
    ("resolve-partially", SymlinkPolicy::CopyUpwards),
    ("resolve-completely", SymlinkPolicy::ResolveAll),
];

pub struct RootSource<'a> {
    pub origin: RootOrigin<'a>,
    /// What the pragma `special` asks for. Not every origin heeds it.
    pub links: SymlinkPolicy,
    pub absent: bool,
}

pub enum RootOrigin<'a> {
    Directory {
        path: PathBuf,
        to_git: bool,
    },
    Archive {
        file: Distfile,
        packing: ArchiveFormat,
        subdir: PathBuf,
    },
    ForeignFile {
        file: Distfile,
        name: &'a str,
        executable: bool,
    },
    Commit(GitCommit<'a>),
    ExportedTree(ExportedTree<'a>),
    Distdir {
        repositories: Vec<String>,
    },
    /// A computed or tree-structure root, as the repository configuration spells it.
    Derived(Vec<Value>),
}

#[derive(Clone)]
pub struct Distfile {
    pub content: Hash,
    pub url: String,
    pub mirrors: Vec<String>,
    /// The file has this name in a distdir. It is a relative path without `..`.
    pub name: PathBuf,
    pub checksums: Checksums,
}

pub struct GitCommit<'a> {
    pub id: Hash,
    pub url: &'a str,
    pub branch: &'a str,
    pub mirrors: Vec<String>,
    pub subdir: PathBuf,
    pub inherit: Vec<String>,
}

/// A `"git tree"`: a command that promises to write the tree `id`.
pub struct ExportedTree<'a> {
    pub id: Hash,
    /// The command is empty for a tree that only a store or an endpoint has.
    pub command: Vec<String>,
    pub environment: Vec<(&'a str, &'a str)>,
    pub inherit: Vec<String>,
}

impl<'a> RootSource<'a> {
    /// Relative paths start at `base`.
    pub fn parse(field: Field<'a>, base: &Path, log: &dyn Log) -> Result<Self, Diagnostic> {
        let pragma = |key| field.optional("pragma", |all| all.get(key)).map(Option::flatten);
        let flag = |key| pragma(key)?.map_or(Ok(false), Field::boolean);
        let links =
            pragma("special")?.map_or(Ok(SymlinkPolicy::Keep), |value| special(value, log))?;
        let type_name = field.require("type")?;
        let origin = match type_name.string()? {
            "file" => RootOrigin::Directory {
                path: resolve_path(base, field.require("path")?.string()?),
                to_git: flag("to_git")?
                    || !matches!(links, SymlinkPolicy::Keep | SymlinkPolicy::Drop),
            },
            name @ ("archive" | "zip") => RootOrigin::Archive {
                file: distfile(field)?,
                packing: if name == "zip" { ArchiveFormat::Zip } else { ArchiveFormat::Tar },
                subdir: subdir(field)?,
            },
            "foreign file" => RootOrigin::ForeignFile {
                file: distfile(field)?,
                name: file_name(field.require("name")?)?,
                executable: field.optional("executable", Field::boolean)?.unwrap_or(false),
            },
            "git" => RootOrigin::Commit(GitCommit {
                id: commit_id(field.require("commit")?)?,
                url: field.require("repository")?.string()?,
                branch: field.require("branch")?.string()?,
                mirrors: field.strings_at("mirrors")?,
                subdir: subdir(field)?,
                inherit: field.strings_at("inherit env")?,
            }),
            "git tree" => RootOrigin::ExportedTree(exported_tree(field)?),
            "distdir" => {
                RootOrigin::Distdir { repositories: field.require("repositories")?.strings()? }
            }
            "computed" => computed(field)?,
            "tree structure" => {
                RootOrigin::Derived(vec![type_name.to_json(), field.require("repo")?.to_json()])
            }
            other => {
                let error = type_name.error(format!("there is no repository type {other:?}"));
                return Err(error.note(format!("the types are {TYPES:?}")).suggest(other, TYPES));
            }
        };
        warn_of_misspelt_keys(field, &OPTIONAL_KEYS, log)?;
        field.optional("pragma", |all| warn_of_misspelt_keys(all, &PRAGMAS, log))?;
        Ok(Self { origin, links, absent: flag("absent")? })
    }

    /// Says whether the root is a directory that each build reads as it then is.
    pub fn is_live_directory(&self) -> bool {
        matches!(self.origin, RootOrigin::Directory { to_git: false, .. })
    }

    pub fn is_derived(&self) -> bool {
        matches!(self.origin, RootOrigin::Derived(_))
    }

    pub fn distfile(&self) -> Option<&Distfile> {
        match &self.origin {
            RootOrigin::Archive { file, .. } | RootOrigin::ForeignFile { file, .. } => Some(file),
            _ => None,
        }
    }
}

/// Projects use unknown keys for notes, so only one that is close to a known key gets a warning.
pub fn warn_of_misspelt_keys(map: Field, known: &[&str], log: &dyn Log) -> Result<(), Diagnostic> {
    for (key, _) in map.members()?.into_iter().filter(|(key, _)| !known.contains(key)) {
        let warning = Diagnostic::new(format!("the key {key:?} has no meaning"));
        let warning = warning.at(map.place_of_key(key)).suggest(key, known.iter().copied());
        if warning.help.is_some() {
            log.diagnostic(Level::Warning, &warning);
        }
    }
    Ok(())
}

fn special(value: Field<'_>, log: &dyn Log) -> Result<SymlinkPolicy, Diagnostic> {
    let name = value.string()?;
    let known = SPECIALS.iter().find(|(known, _)| *known == name);
    Ok(known.map(|(_, links)| *links).unwrap_or_else(|| {
        let warning = value.error(format!("the pragma \"special\" ignores the value {name:?}"));
        log.diagnostic(Level::Warning, &warning.suggest(name, SPECIALS.map(|(known, _)| known)));
        SymlinkPolicy::Keep
    }))
}

pub(super) fn distfile(field: Field<'_>) -> Result<Distfile, Diagnostic> {
    let (content, url) = (id(field.require("content")?)?, field.require("fetch")?.string()?);
    let name = field.optional("distfile", inner_path)?.filter(|name| name != Path::new(""));
    let from_url = url.rsplit('/').next().filter(|name| is_file_name(name));
    Ok(Distfile {
        content,
        url: url.into(),
        mirrors: field.strings_at("mirrors")?,
        name: name.or(from_url.map(Into::into)).unwrap_or_else(|| content.to_string().into()),
        checksums: Checksums::read(field)?,
    })
}

fn exported_tree(field: Field<'_>) -> Result<ExportedTree<'_>, Diagnostic> {
    let environment = field.optional("env", Field::members)?.unwrap_or_default().into_iter();
    Ok(ExportedTree {
        id: id(field.require("id")?)?,
        command: field.require("cmd")?.strings()?,
        environment: environment
            .map(|(name, value)| Ok((name, value.string()?)))
            .collect::<Result<_, Diagnostic>>()?,
        inherit: field.strings_at("inherit env")?,
    })
}

fn computed(field: Field<'_>) -> Result<RootOrigin<'_>, Diagnostic> {
    let name = field.require("target")?;
    let [module, target] = name.items()?[..] else {
        return Err(name.error("expected a list of a module and a target's name"));
    };
    let config = field.optional("config", |config| config.members().map(|_| config.to_json()))?;
    let names = ["computed", field.require("repo")?.string()?, module.string()?, target.string()?];
    let parts = names.into_iter().map(Value::from).chain([config.unwrap_or_else(|| json!({}))]);
    Ok(RootOrigin::Derived(parts.collect()))
}

fn id(field: Field<'_>) -> Result<Hash, Diagnostic> {
    let text = field.string()?;
    text.parse().map_err(|error: anyhow::Error| match text.len() {
        64 => field
            .error(error.to_string())
            .note("only a commit can be named by an id in git's SHA-256 format"),
        _ => field.error(error.to_string()),
    })
}

/// Reads the id of a commit, in either of git's formats.
pub fn commit_id(field: Field<'_>) -> Result<Hash, Diagnostic> {
    crate::git::parse_id(field.string()?).map_err(|error| field.error(error.to_string()))
}

fn subdir(field: Field<'_>) -> Result<PathBuf, Diagnostic> {
    Ok(field.optional("subdir", inner_path)?.unwrap_or_default())
}

fn inner_path(field: Field<'_>) -> Result<PathBuf, Diagnostic> {
    let path = belljar_path::normalise(field.string()?);
    if belljar_path::is_outside(&path) {
        return Err(field.error("expected a relative path that does not lead upwards"));
    }
    Ok(if path == belljar_path::TOP { PathBuf::new() } else { path.as_ref().into() })
}

fn file_name(field: Field<'_>) -> Result<&str, Diagnostic> {
    let name = Some(field.string()?).filter(|name| is_file_name(name));
    name.ok_or_else(|| field.error("expected a plain file name"))
}

fn is_file_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && !name.contains(['/', '\0'])
}

/// Returns where `path` leads from `base`, without consulting the file system.
pub fn resolve_path(base: &Path, path: &str) -> PathBuf {
    let path = base.join(path);
    path.to_str().map(|text| belljar_path::normalise(text).as_ref().into()).unwrap_or(path)
}

/// Returns the directory that the address of a git repository names, if it names one.
pub fn local_path(url: &str, base: &Path) -> Option<PathBuf> {
    let is_path = url == "." || ["/", "./", "../"].iter().any(|start| url.starts_with(start));
    let path = url.strip_prefix("file://").or(is_path.then_some(url))?;
    Some(resolve_path(base, path))
}

/// Returns an address that means the same to git in any directory.
pub fn absolute_url(url: &str, base: &Path) -> String {
    local_path(url, base).map_or_else(|| url.into(), |path| path.to_string_lossy().into())
}
