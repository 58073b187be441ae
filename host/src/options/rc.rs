//! just-mr's or jst's rc file, with the files that it names as overlays.
//!
//! An overlay may be part of the project. Whatever can get a command run outside the sandbox is
//! therefore read through [`RcFile::users`], which has no such overlay in it.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::Result;
use belljar_report::{Diagnostic, Field, JsonFile, Log};
use serde_json::{Map, Value};

use crate::persona::Dialect;

/// These keys have one name for justbuild and another for jst.
pub const PROGRAM: [&str; 2] = ["just", "backend"];
pub const ARGUMENTS: [&str; 2] = ["just args", "jst args"];
pub const FILES: [&str; 2] = ["just files", "jst files"];

const ROOTS: [&str; 3] = ["workspace", "home", "system"];

#[derive(Clone)]
pub struct RcFile {
    /// A later one wins.
    layers: Vec<RcLayer>,
    pub workspace: Option<PathBuf>,
    pub dialect: Dialect,
}

#[derive(Clone)]
struct RcLayer {
    file: Rc<JsonFile>,
    from_project: bool,
}

pub struct RcLocation {
    pub path: PathBuf,
    /// The relative paths in that file start here.
    pub base: PathBuf,
    pub in_workspace: bool,
}

type RcResult<T> = Result<T, Diagnostic>;

pub fn in_home(name: &str) -> Option<PathBuf> {
    Some(std::env::home_dir().filter(|home| home.is_absolute())?.join(name))
}

impl RcFile {
    pub fn empty(workspace: Option<PathBuf>, dialect: Dialect) -> Self {
        Self { layers: Vec::new(), workspace, dialect }
    }

    /// Reads the file at `path`, or else the one in the home directory, if there is one.
    pub fn read(
        path: Option<&Path>,
        workspace: Option<PathBuf>,
        dialect: Dialect,
        log: &dyn Log,
    ) -> Result<Self> {
        let mut rc = Self::empty(workspace, dialect);
        let usual = rc.users_file([".just-mrrc", ".jstrc"]);
        let Some(path) = path.or(usual.as_deref()) else { return Ok(rc) };
        rc.add(path, false, log)?;
        for overlay in rc.locations(&["rc files"])?.iter().filter(|overlay| overlay.path.is_file())
        {
            rc.add(&overlay.path, overlay.in_workspace, log)?;
        }
        Ok(rc)
    }

    fn add(&mut self, path: &Path, from_project: bool, log: &dyn Log) -> Result<()> {
        let file = JsonFile::read(path, log)?;
        file.root().members()?;
        self.layers.push(RcLayer { file: file.into(), from_project });
        Ok(())
    }

    /// Returns the layers that the project does not supply.
    pub fn users(&self) -> Self {
        let layers = self.layers.iter().filter(|layer| !layer.from_project).cloned().collect();
        Self { layers, workspace: self.workspace.clone(), dialect: self.dialect }
    }

    /// Returns the name that a key has here, of justbuild's and jst's.
    pub fn key(&self, names: [&'static str; 2]) -> &'static str {
        self.dialect.choose(names, |key| !matches!(self.get(&[key]), Ok(None)))
    }

    /// Finds a file in the home directory by justbuild's or jst's name.
    pub fn users_file(&self, names: [&str; 2]) -> Option<PathBuf> {
        let find = |name| in_home(name).filter(|path| path.exists());
        find(self.dialect.choose(names, |name| find(name).is_some()))
    }

    /// Returns the value at a key, or at a key within a key.
    pub fn get(&self, keys: &[&str]) -> RcResult<Option<Field<'_>>> {
        let find = |layer| {
            let RcLayer { file, .. }: &RcLayer = layer;
            keys.iter().try_fold(Some(file.root()), |at, key| at.map_or(Ok(None), |at| at.get(key)))
        };
        self.layers.iter().rev().find_map(|layer| find(layer).transpose()).transpose()
    }

    pub fn string(&self, keys: &[&str]) -> RcResult<Option<String>> {
        self.get(keys)?.map(|field| field.string().map(String::from)).transpose()
    }

    pub fn strings(&self, keys: &[&str]) -> RcResult<Option<Vec<String>>> {
        self.get(keys)?.map(Field::strings).transpose()
    }

    pub fn flag(&self, keys: &[&str]) -> RcResult<bool> {
        self.get(keys)?.map_or(Ok(false), Field::boolean)
    }

    pub fn count(&self, keys: &[&str]) -> RcResult<Option<u32>> {
        let count = |field: Field<'_>| match field.number()? {
            number if number == f64::from(number as u32) => Ok(number as u32),
            _ => Err(field.error("expected a whole number that is not negative")),
        };
        self.get(keys)?.map(count).transpose()
    }

    pub fn location(&self, keys: &[&str]) -> RcResult<Option<RcLocation>> {
        self.get(keys)?.map_or(Ok(None), |field| self.locate(field))
    }

    pub fn path(&self, keys: &[&str]) -> RcResult<Option<PathBuf>> {
        Ok(self.location(keys)?.map(|location| location.path))
    }

    pub fn locations(&self, keys: &[&str]) -> RcResult<Vec<RcLocation>> {
        let items = self.get(keys)?.map(Field::items).transpose()?.unwrap_or_default();
        items.into_iter().filter_map(|item| self.locate(item).transpose()).collect()
    }

    pub fn paths(&self, keys: &[&str]) -> RcResult<Vec<PathBuf>> {
        Ok(self.locations(keys)?.into_iter().map(|location| location.path).collect())
    }

    pub fn first_file(&self, keys: &[&str]) -> RcResult<Option<PathBuf>> {
        Ok(self.paths(keys)?.into_iter().find(|path| path.is_file()))
    }

    /// Locates `path` below a root, unless there is no such root at present.
    pub fn below(&self, root: &str, path: &str, base: &str) -> Option<RcLocation> {
        let top = match root {
            "workspace" => self.workspace.clone()?,
            "home" => in_home("")?,
            _ => "/".into(),
        };
        let [path, base] =
            [path, base].map(|inner| top.join(inner).components().collect::<PathBuf>());
        // A home directory may itself be a workspace, without its files being a project's.
        let is_inside =
            |workspace: &PathBuf| path.starts_with(workspace) && !top.starts_with(workspace);
        let in_workspace = root == "workspace" || self.workspace.as_ref().is_some_and(is_inside);
        Some(RcLocation { path, base, in_workspace })
    }

    fn locate(&self, field: Field<'_>) -> RcResult<Option<RcLocation>> {
        let root = field.require("root")?;
        if !ROOTS.contains(&root.string()?) {
            return Err(root.error(format!("expected one of {ROOTS:?}")));
        }
        let base = field.optional("base", Field::string)?.unwrap_or(".");
        Ok(self.below(root.string()?, field.require("path")?.string()?, base))
    }

    /// Returns one file that says what all layers say.
    pub fn merged(&self) -> Value {
        let mut merged = Map::new();
        for layer in &self.layers {
            let Value::Object(members) = layer.file.root().to_json() else { continue };
            for (key, value) in members.into_iter().filter(|(_, value)| !value.is_null()) {
                let is_location = value.get("root").is_some();
                match (merged.get_mut(&key), value) {
                    (Some(Value::Object(earlier)), Value::Object(later)) if !is_location => {
                        earlier.extend(later)
                    }
                    (_, value) => _ = merged.insert(key, value),
                }
            }
        }
        merged.remove("rc files");
        merged.into()
    }
}
