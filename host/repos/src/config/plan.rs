//! Works out which repositories of a `repos.json` a command needs.
//!
//! Only what is needed is checked, so a mistake in one repository does not stop work on another.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use belljar_report::{Diagnostic, Field, JsonFile, Log, Place};

use super::source::{RootOrigin, RootSource, warn_of_misspelt_keys};
use super::{FILE_NAMES, LAYERS, ReferenceRole, ReposConfig, RepositoryConfig};

type Result<T> = std::result::Result<T, Diagnostic>;

pub struct ReposFile {
    pub file: JsonFile,
    /// Relative paths start in this directory, which is absolute.
    pub base: PathBuf,
}

#[derive(Clone, Debug, Default)]
pub struct RepositorySelection {
    /// Overrides the configuration's `"main"`.
    pub main: Option<String>,
    /// Also selects the repositories that the main one does not need.
    pub all: bool,
    /// Leaves the main repository's roots to be found from the working directory.
    pub without_main_roots: bool,
    /// Leaves a pinned root file system to be fetched by whoever needs it.
    pub without_rootfs: bool,
}

/// The repositories that a selection needs, and the sources of their roots.
pub struct SetupPlan<'a> {
    /// The main repository, if it is named anywhere.
    pub named_main: Option<&'a str>,
    pub main: Option<&'a str>,
    pub repositories: BTreeMap<&'a str, PlannedRepository<'a>>,
    /// Each root is listed under its owner: the repository that describes it.
    pub sources: BTreeMap<&'a str, RootDefinition<'a>>,
}

pub struct PlannedRepository<'a> {
    pub description: Field<'a>,
    pub roots: Vec<RootUse<'a>>,
}

pub struct RootUse<'a> {
    /// The configuration has the root under this key, such as `"workspace_root"`.
    pub key: &'static str,
    pub owner: &'a str,
}

pub struct RootDefinition<'a> {
    pub owner: &'a str,
    pub source: RootSource<'a>,
    pub place: Place,
    /// For a distdir, these are the owners of the roots that it lists.
    pub members: Vec<&'a str>,
}

/// Says which repository a failure is about, and where that is written.
pub fn in_repository(name: &str, place: Place, error: impl Into<anyhow::Error>) -> Diagnostic {
    let mut diagnostic = Diagnostic::from_error(&error.into());
    diagnostic.message = format!("repository {name:?}: {}", diagnostic.message);
    if diagnostic.labels.is_empty() { diagnostic.at(place) } else { diagnostic }
}

impl ReposFile {
    /// A project has its file at the first of these paths that exists.
    pub const USUAL_PATHS: [&str; 2] = ["repos.json", "etc/repos.json"];

    /// Returns the path of a workspace's own file, if it has one.
    pub fn find(workspace: &Path) -> Option<PathBuf> {
        let candidates = Self::USUAL_PATHS.map(|name| workspace.join(name));
        candidates.into_iter().find(|path| path.is_file())
    }

    pub(crate) fn plan(
        &self,
        selection: &RepositorySelection,
        log: &dyn Log,
    ) -> Result<SetupPlan<'_>> {
        let mut reader = ConfigReader::new(self)?;
        let named_main = reader.named_main(selection.main.as_deref())?;
        let main = named_main.or(reader.fields.keys().next().copied());
        let selected = if selection.all {
            reader.fields.keys().copied().collect()
        } else {
            Vec::from_iter(main)
        };
        let owners = reader.read(&selected, ReadScope::Whole)?;

        let (mut repositories, mut sources) = (BTreeMap::new(), BTreeMap::new());
        for (&name, &scope) in &reader.scopes {
            let (description, place) = (reader.fields[name], reader.place(name));
            if scope == ReadScope::Whole {
                let names = FILE_NAMES.map(|(key, _)| key);
                let keys = [&["repository", "bindings"][..], &LAYERS, &names].concat();
                warn_of_misspelt_keys(description, &keys, log)?;
                let layers = LAYERS.into_iter().zip(&reader.config.repositories[name].layers);
                let layers = layers.filter_map(|(key, layer)| Some((key, layer.as_deref()?)));
                let roots = [("workspace_root", name)].into_iter().chain(layers);
                let mut roots: Vec<_> =
                    roots.map(|(key, of)| RootUse { key, owner: owners[of] }).collect();
                if selection.without_main_roots && Some(name) == main {
                    roots.clear();
                }
                repositories.insert(name, PlannedRepository { description, roots });
            }
            if owners[name] == name {
                let source = RootSource::parse(description.require("repository")?, &self.base, log);
                let source = source.map_err(|error| in_repository(name, place.clone(), error))?;
                let members = match &source.origin {
                    RootOrigin::Distdir { repositories } if scope > ReadScope::Description => {
                        repositories.iter().map(|member| owners[member.as_str()]).collect()
                    }
                    _ => Vec::new(),
                };
                sources.insert(name, RootDefinition { owner: name, source, place, members });
            }
        }
        Ok(SetupPlan { named_main, main, repositories, sources })
    }
}

/// How much of a repository is needed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ReadScope {
    /// Only the description of its workspace root is needed.
    Description,
    /// Its workspace root is to be set up, which may take other repositories.
    Root,
    Whole,
}

/// Reads as much of a `repos.json` as some repositories need.
pub struct ConfigReader<'a> {
    root: Field<'a>,
    map: Field<'a>,
    pub fields: BTreeMap<&'a str, Field<'a>>,
    scopes: BTreeMap<&'a str, ReadScope>,
    config: ReposConfig,
}

impl<'a> ConfigReader<'a> {
    pub fn new(file: &'a ReposFile) -> Result<Self> {
        let root = file.file.root();
        let map = root.require("repositories")?;
        let fields = map.members()?.into_iter().collect();
        Ok(Self { root, map, fields, scopes: BTreeMap::new(), config: ReposConfig::default() })
    }

    /// Returns the main repository, if the user has `chosen` one or the file names one.
    pub fn named_main(&self, chosen: Option<&str>) -> Result<Option<&'a str>> {
        match chosen {
            Some(name) => self.find(name, None).map(Some),
            None => {
                self.root.optional("main", |name| self.find(name.string()?, Some(name.place())))
            }
        }
    }

    /// Returns `name` as the file has it. An error points at `place`, where the name is used.
    pub fn find(&self, name: &str, place: Option<Place>) -> Result<&'a str> {
        self.fields.get_key_value(name).map(|(name, _)| *name).ok_or_else(|| {
            let place = place.unwrap_or_else(|| self.map.place());
            let error = Diagnostic::new(format!("there is no repository {name:?}")).at(place);
            error.suggest(name, self.fields.keys().copied())
        })
    }

    pub fn place(&self, name: &str) -> Place {
        self.map.place_of_key(name)
    }

    /// Reads these repositories and all that they need, and maps each to the owner of its root.
    pub fn read(
        &mut self,
        names: &[&'a str],
        scope: ReadScope,
    ) -> Result<BTreeMap<&'a str, &'a str>> {
        let mut pending: Vec<_> = names.iter().map(|name| (*name, scope)).collect();
        while let Some((name, scope)) = pending.pop() {
            if self.scopes.get(name) < Some(&scope) {
                let needed = self.read_one(name, scope);
                pending
                    .extend(needed.map_err(|error| in_repository(name, self.place(name), error))?);
            }
        }
        let owners = self.config.root_owners()?.into_iter();
        owners.map(|(name, owner)| Ok((self.find(name, None)?, self.find(owner, None)?))).collect()
    }

    /// Returns the repositories that have to be read as well.
    fn read_one(&mut self, name: &'a str, scope: ReadScope) -> Result<Vec<(&'a str, ReadScope)>> {
        let mut repository = match scope {
            ReadScope::Whole => RepositoryConfig::read(self.fields[name])?,
            _ => RepositoryConfig::read_root(self.fields[name])?,
        };
        let (places, mut needed) = (repository.reference_places.clone(), Vec::new());
        for (role, other) in repository.references() {
            let other_scope = match (role, scope) {
                (ReferenceRole::WorkspaceRoot, _) => scope.min(ReadScope::Root),
                (_, ReadScope::Description) => continue,
                (ReferenceRole::Binding | ReferenceRole::Origin, _) => ReadScope::Whole,
                (ReferenceRole::Layer, _) => ReadScope::Root,
                (ReferenceRole::Distfile, _) => ReadScope::Description,
            };
            needed.push((self.find(other, places.get(other).cloned())?, other_scope));
        }
        self.scopes.insert(name, scope);
        self.config.repositories.insert(name.to_owned(), repository);
        Ok(needed)
    }
}
