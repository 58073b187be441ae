//! Parses the description of a root: the `"repository"` of an entry in `repos.json`.

use std::path::{Component, Path, PathBuf};

use belljar_remote::serve::ArchiveFormat;
use belljar_report::{Diagnostic, Field, Level, Log};
use belljar_store::{Hash, SymlinkPolicy};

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
    Directory { path: PathBuf, to_git: bool },
    Archive { file: Distfile, packing: ArchiveFormat, subdir: PathBuf },
    ForeignFile { file: Distfile, name: &'a str, executable: bool },
    Commit(GitCommit<'a>),
    ExportedTree(ExportedTree<'a>),
    Distdir { repositories: Vec<Field<'a>> },
    Computed { repository: Field<'a>, module: &'a str, target: &'a str, config: serde_json::Value },
    TreeStructure { repository: Field<'a> },
}

#[derive(Clone)]
pub struct Distfile {
    pub content: Hash,
    pub url: String,
    pub mirrors: Vec<String>,
    /// The file has this name in a distdir. It is a relative path without `..`.
    pub name: PathBuf,
    pub sha256: Option<String>,
    pub sha512: Option<String>,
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

type Parsed<T> = Result<T, Diagnostic>;

impl<'a> RootSource<'a> {
    /// Relative paths start at `base`.
    pub fn parse(field: Field<'a>, base: &Path, log: &dyn Log) -> Parsed<Self> {
        let pragma = |key| field.optional("pragma", |all| all.get(key)).map(Option::flatten);
        let flag = |key| pragma(key)?.map_or(Ok(false), Field::boolean);
        let links =
            pragma("special")?.map_or(Ok(SymlinkPolicy::Keep), |value| special(value, log))?;
        let type_name = field.require("type")?;
        let origin = match type_name.string()? {
            "file" => RootOrigin::Directory {
                path: normalise(&base.join(field.require("path")?.string()?)),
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
                id: id(field.require("commit")?)?,
                url: field.require("repository")?.string()?,
                branch: field.require("branch")?.string()?,
                mirrors: strings(field, "mirrors")?,
                subdir: subdir(field)?,
                inherit: strings(field, "inherit env")?,
            }),
            "git tree" => RootOrigin::ExportedTree(exported_tree(field)?),
            "distdir" => {
                RootOrigin::Distdir { repositories: field.require("repositories")?.items()? }
            }
            "computed" => computed(field)?,
            "tree structure" => RootOrigin::TreeStructure { repository: field.require("repo")? },
            other => {
                let error = type_name.error(format!("there is no repository type {other:?}"));
                return Err(error.note(format!("the types are {TYPES:?}")).suggest(other, TYPES));
            }
        };
        Ok(Self { origin, links, absent: flag("absent")? })
    }
}

fn special(value: Field<'_>, log: &dyn Log) -> Parsed<SymlinkPolicy> {
    let name = value.string()?;
    let known = SPECIALS.iter().find(|(known, _)| *known == name);
    Ok(known.map(|(_, links)| *links).unwrap_or_else(|| {
        let warning = value.error(format!("the pragma \"special\" ignores the value {name:?}"));
        log.diagnostic(Level::Warning, &warning.suggest(name, SPECIALS.map(|(known, _)| known)));
        SymlinkPolicy::Keep
    }))
}

fn distfile(field: Field<'_>) -> Parsed<Distfile> {
    let (content, url) = (id(field.require("content")?)?, field.require("fetch")?.string()?);
    let name = field.optional("distfile", inner_path)?.filter(|name| name != Path::new(""));
    let from_url = url.rsplit('/').next().filter(|name| is_file_name(name));
    Ok(Distfile {
        content,
        url: url.into(),
        mirrors: strings(field, "mirrors")?,
        name: name.or(from_url.map(Into::into)).unwrap_or_else(|| content.to_string().into()),
        sha256: field.optional("sha256", |sum| sum.string().map(str::to_ascii_lowercase))?,
        sha512: field.optional("sha512", |sum| sum.string().map(str::to_ascii_lowercase))?,
    })
}

fn exported_tree(field: Field<'_>) -> Parsed<ExportedTree<'_>> {
    let environment = field.optional("env", Field::members)?.unwrap_or_default().into_iter();
    Ok(ExportedTree {
        id: id(field.require("id")?)?,
        command: field.require("cmd")?.strings()?,
        environment: environment
            .map(|(name, value)| Ok((name, value.string()?)))
            .collect::<Parsed<_>>()?,
        inherit: strings(field, "inherit env")?,
    })
}

fn computed(field: Field<'_>) -> Parsed<RootOrigin<'_>> {
    let name = field.require("target")?;
    let [module, target] = name.items()?[..] else {
        return Err(name.error("expected a list of a module and a target's name"));
    };
    let config = field.optional("config", |config| config.members().map(|_| config.to_json()))?;
    Ok(RootOrigin::Computed {
        repository: field.require("repo")?,
        module: module.string()?,
        target: target.string()?,
        config: config.unwrap_or_else(|| serde_json::json!({})),
    })
}

pub fn strings(field: Field<'_>, key: &str) -> Parsed<Vec<String>> {
    Ok(field.optional(key, Field::strings)?.unwrap_or_default())
}

fn id(field: Field<'_>) -> Parsed<Hash> {
    let text = field.string()?;
    text.parse().map_err(|error: anyhow::Error| match text.len() {
        64 => field.error(error.to_string()).note("git's SHA-256 format is not supported"),
        _ => field.error(error.to_string()),
    })
}

fn subdir(field: Field<'_>) -> Parsed<PathBuf> {
    Ok(field.optional("subdir", inner_path)?.unwrap_or_default())
}

fn inner_path(field: Field<'_>) -> Parsed<PathBuf> {
    let path = normalise(Path::new(field.string()?));
    if path.is_absolute() || path.starts_with("..") {
        return Err(field.error("expected a relative path that does not lead upwards"));
    }
    Ok(path)
}

fn file_name(field: Field<'_>) -> Parsed<&str> {
    let name = Some(field.string()?).filter(|name| is_file_name(name));
    name.ok_or_else(|| field.error("expected a plain file name"))
}

fn is_file_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && !name.contains(['/', '\0'])
}

/// Without `.`, and with `..` only at the start. The file system is not consulted.
pub fn normalise(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for component in path.components() {
        match (component, normal.components().next_back()) {
            (Component::CurDir, _) | (Component::ParentDir, Some(Component::RootDir)) => {}
            (Component::ParentDir, Some(Component::Normal(_))) => _ = normal.pop(),
            _ => normal.push(component),
        }
    }
    normal
}
