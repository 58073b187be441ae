//! Takes a repository, and all that it needs, from another project's configuration.
//!
//! Invariant: an import only adds names. Each is new, and every reference in what is added
//! leads to something added or to a name that the user mapped it to.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use belljar_report::{Diagnostic, Field, Place};
use belljar_repos::config::{ReferenceRole, RepositoryConfig, RootDescription, WorkspaceRoot};

/// What to take from a project, and what to call it.
#[derive(Clone, Debug, Default)]
pub struct ImportRequest {
    /// This is the project's name for the repository. It defaults to the project's main repository.
    pub repository: Option<String>,
    /// This is our name for the repository. It defaults to the project's.
    pub alias: Option<String>,
    /// Maps names of the project to the repositories of ours that stand in for them.
    pub map: BTreeMap<String, String>,
    pub absent: bool,
    pub to_git: bool,
    pub place: Option<Place>,
}

impl ImportRequest {
    pub(crate) fn read(field: Field) -> Result<Self, Diagnostic> {
        let pragma = field.get("pragma")?;
        let flag = |key| pragma.map_or(Ok(None), |pragma| pragma.optional(key, Field::boolean));
        Ok(Self {
            repository: field.optional("repo", Field::string)?.map(String::from),
            alias: field.optional("alias", Field::string)?.map(String::from),
            map: field.optional("map", Field::string_map)?.unwrap_or_default(),
            absent: flag("absent")?.unwrap_or(false),
            to_git: flag("to_git")?.unwrap_or(false),
            place: Some(field.place()),
        })
    }
}

/// Returns the repositories to add to a configuration that has the names which are `taken`.
///
/// `relocate` turns a "file" root of the project into a root that works from outside it.
pub(crate) fn import(
    foreign: Field,
    request: &ImportRequest,
    taken: impl Fn(&str) -> bool,
    relocate: impl Fn(&RootDescription) -> Result<RootDescription>,
) -> Result<BTreeMap<String, RepositoryConfig>> {
    let all: BTreeMap<_, _> = foreign.require("repositories")?.members()?.into_iter().collect();
    let main = request.repository.as_deref().or(foreign.optional("main", Field::string)?);
    let main = main.or(all.keys().next().copied());
    let main = main.ok_or_else(|| foreign.error("the project has no repositories to import"))?;

    let needed = needed(&all, main, request)?;
    let old_names = needed.iter().map(|(name, _)| name);
    let names = new_names(old_names, main, request.alias.as_deref().unwrap_or(main), taken);
    let mut imported = BTreeMap::new();
    for (name, mut repository) in needed {
        for (_, name) in repository.references() {
            *name = request.map.get(name).unwrap_or_else(|| &names[name]).clone();
        }
        if let WorkspaceRoot::Described(root) = &mut repository.root {
            if root.kind() == "file" {
                *root = relocate(root).map_err(|error| {
                    Diagnostic::from_error(&error).label(repository.place.clone(), "")
                })?;
            }
            if request.absent {
                root.set_pragma("absent", Some(true.into()));
            }
            if request.to_git && root.kind() == "file" {
                root.set_pragma("to_git", Some(true.into()));
            }
        }
        imported.insert(names[&name].clone(), repository);
    }
    Ok(imported)
}

/// How much of a repository is needed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ImportScope {
    Root,
    /// Another repository takes its workspace root from this one. Its layers are then of
    /// no use, but justbuild imports them, and the two tools are to write the same file.
    RootAndLayers,
    Whole,
}

/// Returns what is needed of `main` and of all that it refers to, in the order of naming.
fn needed(
    all: &BTreeMap<&str, Field>,
    main: &str,
    request: &ImportRequest,
) -> Result<Vec<(String, RepositoryConfig)>, Diagnostic> {
    let mut needed = BTreeMap::<String, (ImportScope, RepositoryConfig)>::new();
    let mut pending = vec![(main.to_owned(), ImportScope::Whole, request.place.clone())];
    while let Some((name, need, asked_at)) = pending.pop() {
        if needed.get(&name).is_some_and(|(known, _)| *known >= need) {
            continue;
        }
        let field = all.get(name.as_str()).ok_or_else(|| {
            Diagnostic::new(format!("the imported project has no repository {name:?}"))
                .label(asked_at, "this needs it")
                .suggest(&name, all.keys().copied())
        })?;
        let mut repository = RepositoryConfig::read(*field)?;
        for (role, next) in repository.references() {
            let next_need = match (role, need) {
                (ReferenceRole::Origin, _) | (ReferenceRole::Binding, ImportScope::Whole) => {
                    ImportScope::Whole
                }
                (ReferenceRole::Binding, _) | (ReferenceRole::Layer, ImportScope::Root) => continue,
                (ReferenceRole::Layer | ReferenceRole::Distfile, _)
                | (ReferenceRole::WorkspaceRoot, ImportScope::Root) => ImportScope::Root,
                (ReferenceRole::WorkspaceRoot, _) => ImportScope::RootAndLayers,
            };
            if !request.map.contains_key(next) {
                pending.push((next.clone(), next_need, Some(field.place())));
            }
        }
        if need == ImportScope::Whole {
            repository.drop_unknown_keys();
            repository.bindings.take_if(|bindings| bindings.is_empty());
        } else {
            repository = RepositoryConfig {
                place: repository.place,
                ..RepositoryConfig::new(repository.root)
            };
        }
        needed.insert(name, (need, repository));
    }
    let mut needed = Vec::from_iter(needed);
    needed.sort_by_key(|(name, (need, _))| (name != main, *need != ImportScope::Whole));
    Ok(needed.into_iter().map(|(name, (_, repository))| (name, repository)).collect())
}

/// Names the main repository `ALIAS` and the others `ALIAS/NAME`, with a number if that is taken.
fn new_names<'a>(
    names: impl Iterator<Item = &'a String>,
    main: &str,
    alias: &str,
    taken: impl Fn(&str) -> bool,
) -> BTreeMap<String, String> {
    let (mut new_names, mut given) = (BTreeMap::new(), BTreeSet::new());
    for name in names {
        let wish = match name == main && !taken(alias) {
            true => alias.to_owned(),
            false => format!("{alias}/{name}"),
        };
        let numbered = (1..).map(|number| format!("{wish} ({number})"));
        // Like justbuild, this also avoids the old names of those that came earlier.
        let is_free =
            |new: &String| !taken(new) && !new_names.contains_key(new) && given.insert(new.clone());
        let free = [wish.clone()].into_iter().chain(numbered).find(is_free);
        new_names.insert(name.clone(), free.expect("only so many names are taken"));
    }
    new_names
}
