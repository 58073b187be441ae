//! A `repos.json`, and which of its repositories a command needs.
//!
//! Only what is needed is checked, so a mistake in one repository does not stop work on another.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use belljar_report::{Diagnostic, Field, JsonFile, Level, Log, Place};

use crate::source::{RootOrigin, RootSource};

pub const LAYERS: [&str; 3] = ["target_root", "rule_root", "expression_root"];
pub const FILE_NAMES: [&str; 3] = ["target_file_name", "rule_file_name", "expression_file_name"];

pub struct ReposFile {
    pub file: JsonFile,
    /// Where relative paths start. It is absolute.
    pub base: PathBuf,
}

#[derive(Clone, Debug, Default)]
pub struct RepositorySelection {
    /// Overrides the configuration's `"main"`.
    pub main: Option<String>,
    /// Also what the main repository does not need.
    pub all: bool,
    /// Leaves the main repository's roots to be found from the working directory.
    pub without_main_roots: bool,
}

/// The repositories that a selection needs, and the sources of their roots.
pub struct SetupPlan<'a> {
    /// The main repository, if it is named anywhere.
    pub named_main: Option<&'a str>,
    pub main: Option<&'a str>,
    pub repositories: BTreeMap<&'a str, PlannedRepository<'a>>,
    /// By the name of the repository that spells them out.
    pub sources: BTreeMap<&'a str, RootDefinition<'a>>,
}

pub struct PlannedRepository<'a> {
    pub description: Field<'a>,
    pub roots: Vec<RootUse<'a>>,
}

pub struct RootUse<'a> {
    /// Such as `"workspace_root"`.
    pub key: &'static str,
    pub owner: &'a str,
}

pub struct RootDefinition<'a> {
    pub source: RootSource<'a>,
    pub place: Place,
    /// Of a distdir: the definers of what it lists.
    pub members: Vec<&'a str>,
}

/// Says which repository a failure is about, and where that is written.
pub fn in_repository(name: &str, place: Place, error: impl Into<anyhow::Error>) -> Diagnostic {
    let mut diagnostic = Diagnostic::from_error(&error.into());
    diagnostic.message = format!("repository {name:?}: {}", diagnostic.message);
    if diagnostic.labels.is_empty() { diagnostic.at(place) } else { diagnostic }
}

impl ReposFile {
    pub(crate) fn descriptions(&self) -> Result<Descriptions<'_>, Diagnostic> {
        let field = self.file.root().require("repositories")?;
        Ok(Descriptions {
            field,
            all: field.members()?.into_iter().collect(),
            owners: RefCell::default(),
        })
    }

    pub(crate) fn plan(
        &self,
        selection: &RepositorySelection,
        log: &dyn Log,
    ) -> Result<SetupPlan<'_>, Diagnostic> {
        let descriptions = self.descriptions()?;
        let named_main = match (&selection.main, self.file.root().get("main")?) {
            (Some(name), _) => Some(descriptions.find(name, None)?),
            (None, Some(name)) => Some(descriptions.named_by(name)?),
            (None, None) => None,
        };
        let main = named_main.or(descriptions.all.keys().next().copied());
        let mut pending: Vec<_> = if selection.all {
            descriptions.all.keys().copied().collect()
        } else {
            Vec::from_iter(main)
        };
        let plan =
            SetupPlan { named_main, main, repositories: BTreeMap::new(), sources: BTreeMap::new() };
        let mut planner = Planner { configuration: self, descriptions, log, plan };
        while let Some(name) = pending.pop() {
            if !planner.plan.repositories.contains_key(name) {
                let with_roots = !(selection.without_main_roots && Some(name) == main);
                pending.extend(planner.include(name, with_roots)?);
            }
        }
        Ok(planner.plan)
    }
}

pub struct Descriptions<'a> {
    field: Field<'a>,
    all: BTreeMap<&'a str, Field<'a>>,
    owners: RefCell<BTreeMap<&'a str, (&'a str, Field<'a>)>>,
}

impl<'a> Descriptions<'a> {
    pub fn find(&self, name: &str, place: Option<Place>) -> Result<&'a str, Diagnostic> {
        self.all.get_key_value(name).map(|(name, _)| *name).ok_or_else(|| {
            let place = place.unwrap_or_else(|| self.field.place());
            let error = Diagnostic::new(format!("there is no repository {name:?}")).at(place);
            error.suggest(name, self.all.keys().copied())
        })
    }

    /// The repository that spells out the workspace root of `name`, and what it says.
    pub fn owner(&self, mut name: &'a str) -> Result<(&'a str, Field<'a>), Diagnostic> {
        let mut chain = BTreeSet::new();
        let found = loop {
            if let Some(known) = self.owners.borrow().get(name) {
                break *known;
            }
            let blame = self.blame(name);
            let root = self.all[name].require("repository").map_err(&blame)?;
            if root.node.as_str().is_none() {
                break (name, root);
            }
            if !chain.insert(name) {
                return Err(blame(root.error("its root is defined in terms of itself")));
            }
            name = self.named_by(root).map_err(blame)?;
        };
        self.owners.borrow_mut().extend(chain.into_iter().map(|name| (name, found)));
        Ok(found)
    }

    pub fn place(&self, name: &str) -> Place {
        self.field.place_of_key(name)
    }

    pub fn blame(&self, name: &'a str) -> impl Fn(Diagnostic) -> Diagnostic + use<'a> {
        let place = self.place(name);
        move |error| in_repository(name, place.clone(), error)
    }

    fn named_by(&self, name: Field<'_>) -> Result<&'a str, Diagnostic> {
        self.find(name.string()?, Some(name.place()))
    }
}

struct Planner<'a, 'b> {
    configuration: &'a ReposFile,
    descriptions: Descriptions<'a>,
    log: &'b dyn Log,
    plan: SetupPlan<'a>,
}

impl<'a> Planner<'a, '_> {
    /// Returns the repositories that have to be included as well.
    fn include(&mut self, name: &'a str, with_roots: bool) -> Result<Vec<&'a str>, Diagnostic> {
        let (description, blame) = (self.descriptions.all[name], self.descriptions.blame(name));
        let mut needed = self.bindings(description).map_err(&blame)?;
        let mut roots = Vec::new();
        for (key, of) in self.layers(name).map_err(&blame)? {
            let owner = self.define(of)?;
            if let RootOrigin::Computed { repository, .. }
            | RootOrigin::TreeStructure { repository } = self.plan.sources[owner].source.origin
            {
                let blame = self.descriptions.blame(owner);
                needed.push(self.descriptions.named_by(repository).map_err(blame)?);
            }
            self.define_members(owner)?;
            roots.extend(with_roots.then_some(RootUse { key, owner }));
        }
        self.plan.repositories.insert(name, PlannedRepository { description, roots });
        Ok(needed)
    }

    fn bindings(&self, description: Field<'a>) -> Result<Vec<&'a str>, Diagnostic> {
        let known = || ["repository", "bindings"].into_iter().chain(LAYERS).chain(FILE_NAMES);
        for (key, value) in description.members()? {
            if FILE_NAMES.contains(&key) && !value.node.is_null() {
                value.string()?;
            } else if !known().any(|known| known == key) {
                // Other keys are allowed, and projects use them for notes.
                let warning = Diagnostic::new(format!("the key {key:?} has no meaning"));
                let warning = warning.at(description.place_of_key(key)).suggest(key, known());
                if warning.help.is_some() {
                    self.log.diagnostic(Level::Warning, &warning);
                }
            }
        }
        let bindings = description.optional("bindings", Field::members)?.unwrap_or_default();
        bindings.into_iter().map(|(_, name)| self.descriptions.named_by(name)).collect()
    }

    fn layers(&self, name: &'a str) -> Result<Vec<(&'static str, &'a str)>, Diagnostic> {
        let mut layers = vec![("workspace_root", name)];
        for key in LAYERS {
            let of =
                self.descriptions.all[name].optional(key, |of| self.descriptions.named_by(of))?;
            layers.extend(of.map(|of| (key, of)));
        }
        Ok(layers)
    }

    /// Reads the source of the workspace root of `name`, and returns its definer.
    fn define(&mut self, name: &'a str) -> Result<&'a str, Diagnostic> {
        let (owner, field) = self.descriptions.owner(name)?;
        if !self.plan.sources.contains_key(owner) {
            let source = RootSource::parse(field, &self.configuration.base, self.log);
            let source = source.map_err(self.descriptions.blame(owner))?;
            let place = self.descriptions.place(owner);
            self.plan.sources.insert(owner, RootDefinition { source, place, members: Vec::new() });
        }
        Ok(owner)
    }

    fn define_members(&mut self, distdir: &'a str) -> Result<(), Diagnostic> {
        let defined = &self.plan.sources[distdir];
        let (RootOrigin::Distdir { repositories }, []) =
            (&defined.source.origin, &defined.members[..])
        else {
            return Ok(());
        };
        let mut members = Vec::new();
        for name in repositories.clone() {
            let name =
                self.descriptions.named_by(name).map_err(self.descriptions.blame(distdir))?;
            members.push(self.define(name)?);
        }
        self.plan.sources.entry(distdir).and_modify(|defined| defined.members = members);
        Ok(())
    }
}
