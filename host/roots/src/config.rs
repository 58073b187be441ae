//! Reads the repository configuration of `-C`, and applies the command line to its main repository.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use belljar_base::path;
use belljar_graph::RepositoryId;
use belljar_report::{Diagnostic, Field, Level, Log, Place};
use belljar_store::Store;

use crate::directory::DirectoryRoot;
use crate::repositories::{DescriptionFiles, Repositories, Repository};
use crate::root::{DerivedRoot, Root, RootBacking, RootDerivation};
use crate::tree::{GitRepository, TreeRoot};
use crate::watchlist::Watchlist;

/// An entry may have these keys. The roots come first, in the order of [`Repository::roots`].
const KEYS: [&str; 8] = [
    "workspace_root",
    "target_root",
    "rule_root",
    "expression_root",
    "target_file_name",
    "rule_file_name",
    "expression_file_name",
    "bindings",
];

const SCHEMES: [&str; 6] = [
    "file",
    "file ignore-special",
    "git tree",
    "git tree ignore-special",
    "computed",
    "tree structure",
];

/// This is what the command line says about the main repository.
#[derive(Clone, Default)]
pub struct MainOverrides {
    pub main: Option<String>,
    pub workspace_root: Option<PathBuf>,
    /// The roots and the file names are those of targets, rules and expressions, in that order.
    pub roots: [Option<PathBuf>; 3],
    pub file_names: [Option<String>; 3],
    /// If the configuration was generated, this says where the user wrote each derived root.
    pub root_places: Vec<(serde_json::Value, Place)>,
}

/// These names mark the top directory of a workspace.
pub const WORKSPACE_MARKERS: [&str; 3] = ["ROOT", "WORKSPACE", ".git"];

/// Returns the nearest directory, from `start` upwards, that has a workspace's marker.
pub fn find_workspace(start: &Path) -> Result<PathBuf> {
    let is_marked =
        |directory: &&Path| WORKSPACE_MARKERS.iter().any(|name| directory.join(name).exists());
    let found = start.ancestors().find(is_marked).ok_or_else(|| {
        Diagnostic::new(format!("{} is not in a workspace", start.display()))
            .help("mark the project's top directory with an empty file ROOT, or name it with --workspace-root")
    })?;
    Ok(found.to_owned())
}

impl Repositories {
    /// Reads the configuration. Relative paths start at the `working_directory`, which is absolute.
    /// All that is read from the file system goes on the `watchlist`.
    pub fn configure(
        file: Option<Field>,
        overrides: &MainOverrides,
        working_directory: &Path,
        watchlist: Option<&Arc<Watchlist>>,
        store: &Arc<Store>,
        log: &dyn Log,
    ) -> Result<Self> {
        let listed =
            file.map(|file| file.optional("repositories", Field::members)).transpose()?.flatten();
        let mut entries: BTreeMap<_, _> =
            listed.into_iter().flatten().map(|(name, entry)| (name, Some(entry))).collect();
        let main = choose_main(file, overrides, &entries, log)?;
        entries.entry(main).or_insert(None);

        let names = entries.keys().copied().collect();
        let mut reader = RepositoriesReader {
            store,
            working_directory,
            watchlist,
            names,
            places: &overrides.root_places,
            roots: HashMap::new(),
            git: HashMap::new(),
        };
        let all = entries.iter().map(|(name, entry)| {
            reader.repository(name, *entry, (*name == main).then_some(overrides))
        });
        let all = all.collect::<Result<_>>()?;
        let main = reader.find(main).context("the main repository was just added")?;
        let repositories = Self { all, main, working_directory: working_directory.to_owned() };
        for id in repositories.reachable(main) {
            if let Some(entry) = entries[repositories[id].name.as_str()] {
                repositories.check(id, entry, log)?;
            }
        }
        Ok(repositories)
    }

    /// Finds mistakes in the entry of a repository that a build can reach. That is done before the
    /// build, while there is still a place in the configuration to point at.
    fn check(&self, id: RepositoryId, entry: Field, log: &dyn Log) -> Result<(), Diagnostic> {
        warn_of_misspelt_keys(entry, log)?;
        if id != self.main {
            entry.require("workspace_root")?;
        }
        for (key, root) in KEYS.into_iter().zip(self[id].roots()) {
            if let (Some(definition), Some(tree)) = (entry.get(key)?, root.as_tree()) {
                tree.tree(tree.hash()).map_err(|error| definition.error(format!("{error:#}")))?;
            }
        }
        for (_, binding) in entry.optional("bindings", Field::members)?.into_iter().flatten() {
            let name = binding.string()?;
            if self.find(name).is_none() {
                let names = self.all.iter().map(|repository| repository.name.as_str());
                let error = binding.error(format!("there is no repository {name:?}"));
                return Err(error.suggest(name, names));
            }
        }
        Ok(())
    }
}

fn choose_main<'a>(
    file: Option<Field<'a>>,
    overrides: &'a MainOverrides,
    entries: &BTreeMap<&'a str, Option<Field>>,
    log: &dyn Log,
) -> Result<&'a str> {
    let configured = file.map(|file| file.get("main")).transpose()?.flatten();
    let (main, place) = match (&overrides.main, configured) {
        (Some(main), _) => (main.as_str(), None),
        (None, Some(main)) => (main.string()?, Some(main.place())),
        (None, None) => return Ok(entries.keys().next().copied().unwrap_or_default()),
    };
    if !entries.is_empty() && !main.is_empty() && !entries.contains_key(main) {
        let warning = format!("there is no repository {main:?}, so the workspace is built alone");
        let warning = Diagnostic::new(warning).label(place, "");
        log.diagnostic(Level::Warning, &warning.suggest(main, entries.keys().copied()));
    }
    Ok(main)
}

struct RepositoriesReader<'a> {
    store: &'a Arc<Store>,
    working_directory: &'a Path,
    watchlist: Option<&'a Arc<Watchlist>>,
    /// The names are sorted.
    names: Vec<&'a str>,
    places: &'a [(serde_json::Value, Place)],
    /// Roots are kept by their definition, so that equal ones are read, and computed, once.
    roots: HashMap<String, Arc<Root>>,
    git: HashMap<String, Arc<GitRepository>>,
}

impl RepositoriesReader<'_> {
    /// Reads one repository. `overrides` are given for the main repository only.
    fn repository(
        &mut self,
        name: &str,
        entry: Option<Field>,
        overrides: Option<&MainOverrides>,
    ) -> Result<Repository> {
        let get = |key: &str| entry.map_or(Ok(None), |entry| entry.get(key));
        let workspace = match (overrides.map(|flags| &flags.workspace_root), get("workspace_root")?)
        {
            (Some(Some(path)), _) => self.file_root(path, false),
            (_, Some(definition)) => self.root(name, definition)?,
            (Some(None), None) => self.file_root(&find_workspace(self.working_directory)?, false),
            (None, None) => {
                unavailable(format!("the repository {name:?} has no \"workspace_root\""))
            }
        };
        let mut root = workspace.clone();
        let mut descriptions = |index: usize, kind: &str, default_name: &str| {
            if let Some(path) = overrides.and_then(|flags| flags.roots[index].as_ref()) {
                root = self.file_root(path, false);
            } else if let Some(definition) = get(&format!("{kind}_root"))? {
                root = self.root(name, definition)?;
            }
            let configured = get(&format!("{kind}_file_name"))?.map(Field::string).transpose()?;
            let file_name =
                overrides.and_then(|flags| flags.file_names[index].as_deref()).or(configured);
            anyhow::Ok(DescriptionFiles {
                root: root.clone(),
                file_name: file_name.unwrap_or(default_name).to_owned(),
            })
        };
        let bindings = get("bindings")?.map(Field::members).transpose()?.into_iter().flatten();
        Ok(Repository {
            name: name.to_owned(),
            workspace,
            targets: descriptions(0, "target", "TARGETS")?,
            rules: descriptions(1, "rule", "RULES")?,
            expressions: descriptions(2, "expression", "EXPRESSIONS")?,
            bindings: bindings
                .map(|(open, global)| Ok((open.into(), global.string()?.into())))
                .collect::<Result<_>>()?,
        })
    }

    fn root(&mut self, owner: &str, definition: Field) -> Result<Arc<Root>, Diagnostic> {
        let key = definition.node.to_canonical();
        if !self.roots.contains_key(&key) {
            let root = self.new_root(owner, definition)?;
            self.roots.insert(key.clone(), root);
        }
        Ok(self.roots[&key].clone())
    }

    fn new_root(&mut self, owner: &str, definition: Field) -> Result<Arc<Root>, Diagnostic> {
        let items = definition.items()?;
        let (first, arguments) = items
            .split_first()
            .ok_or_else(|| definition.error("a root cannot be an empty list"))?;
        let scheme = first.string()?;
        let ignores_special = scheme.ends_with(" ignore-special");
        if !SCHEMES.contains(&scheme) {
            return Err(first
                .error(format!("there is no kind of root called {scheme:?}"))
                .suggest(scheme, SCHEMES));
        }
        let shape = |shape| {
            Err(definition.error(format!("this root must have the form [{scheme:?}, {shape}]")))
        };
        match (scheme.trim_end_matches(" ignore-special"), arguments) {
            ("file", [path]) => {
                Ok(self.file_root(Path::new(path::or_dot(path.string()?)), ignores_special))
            }
            ("file", _) => shape("PATH"),
            ("git tree", [id, location @ ..]) if location.len() <= 1 => {
                Ok(Root::new(self.git_tree(owner, *id, location.first())?, ignores_special))
            }
            ("git tree", _) => shape("TREE, PATH"),
            ("computed", [base, module, target, configuration, pragma @ ..])
                if pragma.len() <= 1 =>
            {
                configuration.members()?;
                let derivation = RootDerivation::Computed {
                    module: path::inside(module.string()?)
                        .ok_or_else(|| module.error("this is not a module"))?,
                    target: target.string()?.to_owned(),
                    configuration: configuration.node.to_canonical(),
                };
                self.derived(definition, *base, derivation, pragma.first())
            }
            ("computed", _) => shape("REPOSITORY, MODULE, TARGET, CONFIGURATION"),
            (_, [base, pragma @ ..]) if pragma.len() <= 1 => {
                self.derived(definition, *base, RootDerivation::TreeStructure, pragma.first())
            }
            _ => shape("REPOSITORY"),
        }
    }

    fn git_tree(
        &mut self,
        owner: &str,
        id: Field,
        location: Option<&Field>,
    ) -> Result<RootBacking, Diagnostic> {
        let hash = id.string()?.parse().map_err(|error| id.error(format!("{error}")))?;
        let Some(location) = location else { return Ok(RootBacking::absent(hash, owner)) };
        let location = path::or_dot(location.string()?);
        let git = self.git.entry(location.into()).or_insert_with(|| {
            Arc::new(GitRepository::new(
                self.working_directory.join(location).components().collect(),
            ))
        });
        Ok(RootBacking::Tree(TreeRoot::new(
            hash,
            format!("@{owner}"),
            self.store.clone(),
            Some(git.clone()),
        )))
    }

    fn derived(
        &self,
        definition: Field,
        base: Field,
        derivation: RootDerivation,
        pragma: Option<&Field>,
    ) -> Result<Arc<Root>, Diagnostic> {
        let name = base.string()?;
        let unknown = || {
            base.error(format!("there is no repository {name:?}"))
                .suggest(name, self.names.iter().copied())
        };
        let base = self.find(name).ok_or_else(unknown)?;
        let is_absent = pragma.map(|pragma| pragma.optional("absent", Field::boolean));
        let is_absent = is_absent.transpose()?.flatten() == Some(true);
        // A pragma that changes nothing is no part of what the root is.
        let parts = definition.items()?.into_iter().map(|part| part.node.to_canonical());
        let parts: Vec<_> = parts
            .take(if matches!(derivation, RootDerivation::TreeStructure) { 2 } else { 5 })
            .chain(is_absent.then(|| r#"{"absent":true}"#.to_owned()))
            .collect();
        let written = self.places.iter().find(|(root, _)| *root == definition.to_json());
        let place = written.map_or_else(|| definition.place(), |(_, place)| place.clone());
        let definition = format!("[{}]", parts.join(","));
        let derived =
            DerivedRoot { derivation, base, definition, place, is_absent, tree: OnceLock::new() };
        let known = self
            .roots
            .values()
            .find(|root| root.derived().is_some_and(|it| it.definition == derived.definition));
        Ok(known.cloned().unwrap_or_else(|| Root::new(RootBacking::Derived(derived), false)))
    }

    fn file_root(&self, path: &Path, ignores_special: bool) -> Arc<Root> {
        let directory = DirectoryRoot::new(path, self.working_directory, self.watchlist.cloned());
        Root::new(RootBacking::Directory(directory), ignores_special)
    }

    fn find(&self, name: &str) -> Option<RepositoryId> {
        self.names.binary_search(&name).ok().map(|index| RepositoryId(index as u32))
    }
}

fn unavailable(reason: String) -> Arc<Root> {
    Root::new(RootBacking::Unavailable(reason, None), false)
}

/// Warns of keys that resemble a known one. Other unknown keys are allowed, and serve as comments.
fn warn_of_misspelt_keys(entry: Field, log: &dyn Log) -> Result<(), Diagnostic> {
    for (key, _) in entry.members()?.into_iter().filter(|(key, _)| !KEYS.contains(key)) {
        let warning = Diagnostic::new(format!("the key {key:?} is ignored"));
        let warning = warning.at(entry.place_of_key(key)).suggest(key, KEYS);
        if warning.help.is_some() {
            log.diagnostic(Level::Warning, &warning);
        }
    }
    Ok(())
}
