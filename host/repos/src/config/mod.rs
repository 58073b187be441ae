//! The model of a `repos.json`, which both setting up and locking use.
//!
//! Every reference from one repository to another is checked when it is read. All else is carried
//! along as JSON, so that a root of an unknown type stays as it is until it has to be fetched.

pub(crate) mod edit;
pub(crate) mod plan;
pub(crate) mod rootfs;
pub(crate) mod source;

use std::collections::BTreeMap;

use belljar_report::{Diagnostic, Field, Place};
use serde_json::{Map, Value};

pub use source::{commit_id, resolve_path};

/// These keys name the repositories that descriptions come from. Each defaults to the one before.
pub const LAYERS: [&str; 3] = ["target_root", "rule_root", "expression_root"];

/// The keys that name description files, with their defaults.
pub const FILE_NAMES: [(&str, &str); 3] = [
    ("target_file_name", "TARGETS"),
    ("rule_file_name", "RULES"),
    ("expression_file_name", "EXPRESSIONS"),
];

#[derive(Clone, Debug, Default)]
pub struct ReposConfig {
    pub main: Option<String>,
    pub repositories: BTreeMap<String, RepositoryConfig>,
    /// The pin of a root file system is carried along as it is.
    pub rootfs: Option<Value>,
}

impl ReposConfig {
    pub fn read(config: Field) -> Result<Self, Diagnostic> {
        let members = config.optional("repositories", Field::members)?.into_iter().flatten();
        let read = |(name, field): (&str, _)| Ok((name.to_owned(), RepositoryConfig::read(field)?));
        Ok(Self {
            main: config.optional("main", Field::string)?.map(String::from),
            repositories: members.map(read).collect::<Result<_, Diagnostic>>()?,
            rootfs: config.get(rootfs::KEY)?.map(Field::to_json),
        })
    }

    pub fn to_json(&self) -> Value {
        let rootfs = self.rootfs.clone().map(|pin| (rootfs::KEY, pin));
        let repositories = self.repositories.iter().map(|(name, each)| (name, each.to_json()));
        let main = self.main.as_deref().map(|main| ("main", main.into()));
        main.into_iter()
            .chain(rootfs)
            .chain([("repositories", Value::from_iter(repositories))])
            .collect()
    }

    /// Maps each repository to its owner: the one that describes its workspace root. An owner may
    /// be a name that the configuration does not define.
    pub fn root_owners(&self) -> Result<BTreeMap<&str, &str>, Diagnostic> {
        let mut owners = BTreeMap::<&str, &str>::new();
        for mut name in self.repositories.keys().map(String::as_str) {
            let mut chain = Vec::new();
            let owner = loop {
                if let Some(owner) = owners.get(name) {
                    break *owner;
                }
                let Some(repository) = self.repositories.get(name) else { break name };
                chain.push(name);
                let WorkspaceRoot::Of(next) = &repository.root else { break name };
                if chain.len() > self.repositories.len() {
                    let error = Diagnostic::new(format!(
                        "repository {name:?}: its root is defined in terms of itself"
                    ));
                    return Err(error.label(repository.reference_places.get(next).cloned(), ""));
                }
                name = next;
            };
            owners.extend(chain.into_iter().map(|name| (name, owner)));
        }
        Ok(owners)
    }
}

#[derive(Clone, Debug)]
pub struct RepositoryConfig {
    pub root: WorkspaceRoot,
    /// The layers are in the order of [`LAYERS`].
    pub layers: [Option<String>; 3],
    pub bindings: Option<BTreeMap<String, String>>,
    /// The file names, and keys that mean nothing to us.
    pub other: Map<String, Value>,
    pub place: Option<Place>,
    /// Maps each repository that this one names to where it first does so.
    pub reference_places: BTreeMap<String, Place>,
}

#[derive(Clone, Debug)]
pub enum WorkspaceRoot {
    /// The workspace root of another repository.
    Of(String),
    Described(RootDescription),
}

/// The purpose for which one repository names another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReferenceRole {
    Binding,
    WorkspaceRoot,
    Layer,
    /// A computed or tree-structure root is derived from the named repository.
    Origin,
    /// A distdir root holds the archive of the named repository.
    Distfile,
}

impl RepositoryConfig {
    pub fn new(root: WorkspaceRoot) -> Self {
        Self {
            root,
            layers: Default::default(),
            bindings: None,
            other: Map::new(),
            place: None,
            reference_places: BTreeMap::new(),
        }
    }

    pub fn read(field: Field) -> Result<Self, Diagnostic> {
        let mut repository = Self::read_root(field)?;
        for (index, key) in LAYERS.into_iter().enumerate() {
            repository.layers[index] = field.optional(key, |name| repository.read_name(name))?;
        }
        for (key, _) in FILE_NAMES {
            field.optional(key, Field::string)?;
        }
        if let Some(bindings) = field.optional("bindings", Field::members)? {
            let read = |(local, name): (&str, _)| Ok((local.into(), repository.read_name(name)?));
            repository.bindings = Some(bindings.into_iter().map(read).collect::<Result<_, _>>()?);
        }
        let is_other = |key| !LAYERS.contains(&key) && key != "repository" && key != "bindings";
        let others = field.members()?.into_iter().filter(|(key, _)| is_other(*key));
        repository.other = others.map(|(key, value)| (key.to_owned(), value.to_json())).collect();
        Ok(repository)
    }

    /// Reads only the workspace root, so a mistake in another key does not matter.
    pub fn read_root(field: Field) -> Result<Self, Diagnostic> {
        let root = field.require("repository")?;
        let (workspace_root, names) = match root.node.as_str() {
            Some(name) => (WorkspaceRoot::Of(name.to_owned()), vec![root]),
            None => RootDescription::read(root)
                .map(|(it, names)| (WorkspaceRoot::Described(it), names))?,
        };
        let mut repository = Self { place: Some(field.place()), ..Self::new(workspace_root) };
        for name in names {
            repository.read_name(name)?;
        }
        Ok(repository)
    }

    fn read_name(&mut self, field: Field) -> Result<String, Diagnostic> {
        let name = field.string()?;
        self.reference_places.entry(name.to_owned()).or_insert_with(|| field.place());
        Ok(name.to_owned())
    }

    pub fn to_json(&self) -> Value {
        let mut json = self.other.clone();
        let root = match &self.root {
            WorkspaceRoot::Of(name) => name.as_str().into(),
            WorkspaceRoot::Described(description) => description.0.clone().into(),
        };
        json.insert("repository".into(), root);
        for (key, layer) in LAYERS.into_iter().zip(&self.layers) {
            json.extend(layer.as_deref().map(|name| (key.to_owned(), name.into())));
        }
        if let Some(bindings) = &self.bindings {
            json.insert("bindings".into(), Value::from_iter(bindings.clone()));
        }
        json.into()
    }

    pub fn description(&self) -> Option<&RootDescription> {
        match &self.root {
            WorkspaceRoot::Described(description) => Some(description),
            WorkspaceRoot::Of(_) => None,
        }
    }

    /// Lists every name of another repository in this one.
    pub fn references(&mut self) -> Vec<(ReferenceRole, &mut String)> {
        let mut references = match &mut self.root {
            WorkspaceRoot::Of(name) => vec![(ReferenceRole::WorkspaceRoot, name)],
            WorkspaceRoot::Described(description) => description.references(),
        };
        references
            .extend(self.layers.iter_mut().flatten().map(|name| (ReferenceRole::Layer, name)));
        let bindings = self.bindings.iter_mut().flat_map(BTreeMap::values_mut);
        references.extend(bindings.map(|name| (ReferenceRole::Binding, name)));
        references
    }

    pub fn drop_unknown_keys(&mut self) {
        self.other.retain(|key, _| FILE_NAMES.iter().any(|(known, _)| key == known));
    }
}

/// A workspace root that is spelt out.
#[derive(Clone, Debug)]
pub struct RootDescription(pub Map<String, Value>);

impl RootDescription {
    pub fn new(kind: &str) -> Self {
        Self(Map::new()).with("type", kind)
    }

    pub fn of_directory(path: &str) -> Self {
        Self::new("file").with("path", path)
    }

    /// Also returns the fields in which the root names other repositories.
    fn read(field: Field) -> Result<(Self, Vec<Field>), Diagnostic> {
        let Value::Object(json) = field.to_json() else {
            return Err(field.expected("a map, or the name of a repository"));
        };
        field.optional("pragma", Field::members)?;
        let names = match field.require("type")?.string()? {
            "file" => field.optional("path", Field::string).map(|_| Vec::new())?,
            "computed" | "tree structure" => vec![field.require("repo")?],
            "distdir" => field.require("repositories")?.items()?,
            _ => Vec::new(),
        };
        Ok((Self(json), names))
    }

    pub fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.0.insert(key.to_owned(), value.into());
        self
    }

    /// Leaves `key` out if there are no `values`.
    pub fn with_list(self, key: &str, values: &[String]) -> Self {
        if values.is_empty() { self } else { self.with(key, values) }
    }

    /// Copies those of `keys` that are set in the pragma of `other`.
    pub fn with_pragmas_of(mut self, other: &Self, keys: &[&str]) -> Self {
        for key in keys.iter().filter(|key| other.has_pragma(key)) {
            self.set_pragma(key, other.pragma(key).cloned());
        }
        self
    }

    pub fn kind(&self) -> &str {
        self.text("type").unwrap_or_default()
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.as_str()
    }

    pub fn pragma(&self, key: &str) -> Option<&Value> {
        self.0.get("pragma")?.get(key).filter(|value| !value.is_null())
    }

    pub fn has_pragma(&self, key: &str) -> bool {
        self.pragma(key).is_some_and(|value| *value != false)
    }

    /// Sets a key of the pragma. `None` removes the key, and the pragma too if it is then empty.
    pub fn set_pragma(&mut self, key: &str, value: Option<Value>) {
        let mut pragma = match self.0.remove("pragma") {
            Some(Value::Object(pragma)) => pragma,
            _ => Map::new(),
        };
        pragma.remove(key);
        pragma.extend(value.map(|value| (key.to_owned(), value)));
        if !pragma.is_empty() {
            self.0.insert("pragma".into(), pragma.into());
        }
    }

    fn references(&mut self) -> Vec<(ReferenceRole, &mut String)> {
        let (role, key) = match self.kind() {
            "computed" | "tree structure" => (ReferenceRole::Origin, "repo"),
            "distdir" => (ReferenceRole::Distfile, "repositories"),
            _ => return Vec::new(),
        };
        let values = match self.0.get_mut(key) {
            Some(Value::Array(values)) => values.iter_mut().collect(),
            value => Vec::from_iter(value),
        };
        let reference = |value| match value {
            &mut Value::String(ref mut name) => Some((role, name)),
            _ => None,
        };
        values.into_iter().filter_map(reference).collect()
    }
}
