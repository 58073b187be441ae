//! The user's own settings, in `$XDG_CONFIG_HOME/belljar/settings.json`.
//!
//! Invariant: no project has a say in where this file is, so it may grant what a project must
//! not grant itself.

use std::path::{Path, PathBuf};

use anyhow::Result;
use belljar_build::Rootfs;
use belljar_driver::tools::{Tool, ToolFinder};
use belljar_report::{Diagnostic, Field, JsonFile, Log};
use clap::ValueEnum;

use super::execution::KeyOption;

const VERSION: f64 = 1.0;
const TOP_KEYS: &[&str] = &["version", "allow fetch commands", "workspaces"];
/// These may stand at the top, and in the section of a workspace.
const WORKSPACE_KEYS: &[&str] =
    &["expose", "tools", "allow network", "key", "rootfs", "remote cache"];

#[derive(Default)]
pub struct UserSettings {
    pub allow_fetch_commands: bool,
    file: Option<JsonFile>,
}

/// What confined actions get beyond the usual, and how their results are found.
#[derive(Default)]
pub struct Grants {
    pub exposed: Vec<PathBuf>,
    pub tools: Vec<Tool>,
    pub network: bool,
    pub key: Option<KeyOption>,
    pub rootfs: Option<PathBuf>,
}

impl UserSettings {
    pub fn read(log: &dyn Log) -> Result<Self> {
        let Some(path) = path().filter(|path| path.exists()) else { return Ok(Self::default()) };
        let file = JsonFile::read(&path, log)?;
        let version = file.root().require("version")?;
        if version.number()? != VERSION {
            return Err(version.error(format!("this belljar knows only version {VERSION}")).into());
        }
        warn_of_unknown_keys(file.root(), &[TOP_KEYS, WORKSPACE_KEYS].concat(), log)?;
        let sections = file.root().optional("workspaces", Field::members)?;
        for (_, section) in sections.unwrap_or_default() {
            warn_of_unknown_keys(section, WORKSPACE_KEYS, log)?;
        }
        let allowed = file.root().optional("allow fetch commands", Field::boolean)?;
        Ok(Self { allow_fetch_commands: allowed.unwrap_or(false), file: Some(file) })
    }

    /// A workspace's own section adds exposed paths and tools, and has the last word on the rest.
    pub fn grants_for(&self, workspace: Option<&Path>) -> Result<Grants> {
        let mut grants = Grants::default();
        let workspace = workspace.and_then(canonical);
        for section in self.sections(workspace.as_deref())? {
            for item in section.optional("expose", Field::items)?.unwrap_or_default() {
                grants.exposed.push(exposed(item)?);
            }
            for item in section.optional("tools", Field::items)?.unwrap_or_default() {
                grants.tools.push(tool(item, workspace.as_deref())?);
            }
            let network = section.optional("allow network", Field::boolean)?;
            grants.network = network.unwrap_or(grants.network);
            grants.key = section.optional("key", key)?.or(grants.key);
            grants.rootfs = section.optional("rootfs", rootfs)?.or(grants.rootfs);
        }
        Ok(grants)
    }

    /// Returns the value of a setting: the workspace's own, or else the general one.
    pub fn get(&self, key: &str, workspace: Option<&Path>) -> Result<Option<Field<'_>>> {
        let sections = self.sections(workspace.and_then(canonical).as_deref())?;
        Ok(sections.iter().rev().find_map(|section| section.get(key).transpose()).transpose()?)
    }

    /// Returns the top of the file, and then the sections for this canonical `workspace`.
    fn sections(&self, workspace: Option<&Path>) -> Result<Vec<Field<'_>>> {
        let Some(root) = self.file.as_ref().map(JsonFile::root) else { return Ok(Vec::new()) };
        let is_ours = |path: &Path| workspace.is_some() && canonical(path).as_deref() == workspace;
        let sections = workspaces(root)?.into_iter().filter(|(path, _)| is_ours(path));
        Ok([root].into_iter().chain(sections.map(|(_, section)| section)).collect())
    }
}

fn canonical(path: &Path) -> Option<PathBuf> {
    Path::new(".").join(path).canonicalize().ok()
}

pub fn warn_of_unknown_keys(map: Field, known: &[&str], log: &dyn Log) -> Result<()> {
    Ok(map.warn_of_unknown_keys(known, log, |key| format!("there is no setting {key:?}"))?)
}

fn workspaces(root: Field<'_>) -> Result<Vec<(PathBuf, Field<'_>)>, Diagnostic> {
    let Some(map) = root.get("workspaces")? else { return Ok(Vec::new()) };
    let section = |(key, section)| match anchored(key) {
        Ok(path) => Ok((path, section)),
        Err(error) => Err(error.at(map.place_of_key(key))),
    };
    map.members()?.into_iter().map(section).collect()
}

fn key(item: Field) -> Result<KeyOption, Diagnostic> {
    let key = KeyOption::from_str(item.string()?, false);
    key.map_err(|_| item.error(r#"expected "read" or "declared""#))
}

fn exposed(item: Field) -> Result<PathBuf, Diagnostic> {
    let path = anchored_path(item)?;
    match path.metadata() {
        Ok(_) => Ok(path),
        Err(error) => Err(item.error(format!("cannot expose {}: {error}", path.display()))),
    }
}

fn rootfs(item: Field) -> Result<PathBuf, Diagnostic> {
    let given = anchored_path(item)?;
    match Rootfs::split(&given).0.metadata() {
        Ok(_) => Ok(given),
        Err(error) => Err(item.error(format!("cannot use {}: {error}", given.display()))),
    }
}

fn tool(item: Field, workspace: Option<&Path>) -> Result<Tool, Diagnostic> {
    let text = item.string()?;
    let name = if text.contains('/') { anchored_path(item)? } else { text.into() };
    let tool = ToolFinder::new(&super::search_path()).find(&name, workspace);
    tool.map_err(|error| item.error(format!("{error:#}")))
}

pub fn anchored_path(item: Field) -> Result<PathBuf, Diagnostic> {
    anchored(item.string()?).map_err(|error| error.at(item.place()))
}

/// Returns a path that means the same in every working directory.
fn anchored(text: &str) -> Result<PathBuf, Diagnostic> {
    let in_home = Path::new(text).strip_prefix("~").ok().zip(std::env::home_dir());
    let path = in_home.map_or_else(|| text.into(), |(rest, home)| home.join(rest));
    let relative = || Diagnostic::new("expected a path that starts with `/` or `~/`");
    Some(path).filter(|path| path.is_absolute()).ok_or_else(relative)
}

/// A relative path would start in the project, so it does not count.
fn path() -> Option<PathBuf> {
    let named = std::env::var_os("XDG_CONFIG_HOME").map(PathBuf::from);
    let usual = std::env::home_dir().map(|home| home.join(".config"));
    let directory = named.into_iter().chain(usual).find(|directory| directory.is_absolute())?;
    Some(directory.join("belljar/settings.json"))
}
