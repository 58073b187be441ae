//! Compares a statement with a build that was made after it, and finds where they part.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use belljar_build::host_files::HostFacts;

use crate::collector::{RecordedProvenance, host_file};
use crate::model::{DependencyRole, Provenance, ResourceDescriptor, key};

pub struct ProvenanceComparison<'a> {
    /// No subject has changed if the statement holds.
    pub subjects: Vec<(&'a String, ResourceChange<'a>)>,
    /// Those that most likely explain the changed subjects come first.
    pub dependencies: Vec<(&'a (DependencyRole, String), ResourceChange<'a>)>,
    /// These actions came out differently. Each comes after those that it needs.
    pub actions: Vec<Divergence<'a>>,
}

#[derive(Clone, Copy)]
pub struct ResourceChange<'a> {
    pub stated: Option<&'a ResourceDescriptor>,
    pub found: Option<&'a ResourceDescriptor>,
}

pub struct Divergence<'a> {
    pub action: &'a str,
    pub reasons: Vec<DivergenceReason>,
    /// These outputs differ. Each has its path, then its object in the statement and in this build.
    pub outputs: Vec<(&'a str, [&'a str; 2])>,
}

#[derive(PartialEq, Eq)]
pub enum DivergenceReason {
    /// The statement has no such action.
    New,
    /// The action's command, environment or list of outputs differs.
    Definition,
    Inputs,
    /// The action used these host files, and they are not as stated.
    Tools(Vec<String>),
}

impl<'a> ProvenanceComparison<'a> {
    pub fn new(stated: &'a Provenance, rebuilt: &'a RecordedProvenance) -> Self {
        let found = &rebuilt.provenance;
        // That one side lacks a host file means nothing unless that side has recorded them all.
        let same_system = stated.root_file_system() == found.root_file_system();
        let has_all = |it: &Provenance| it.confinement.host_is_recorded && same_system;
        let is_telling = |((role, _), change): &(&(DependencyRole, String), ResourceChange)| {
            *role != DependencyRole::HostFile
                || (change.stated.is_some() || has_all(stated))
                    && (change.found.is_some() || has_all(found))
        };
        let mut dependencies = changes(&stated.dependencies, &found.dependencies);
        dependencies.retain(is_telling);
        let tools = dependencies.iter().filter(|((role, _), _)| *role == DependencyRole::HostFile);
        let tools = tools.map(|((_, path), _)| path).collect();
        let actions = rebuilt.steps.iter().filter_map(|step| {
            let resources = (stated.actions.get(&step.name), &found.actions[&step.name]);
            let tools = || changed_tools(step.facts.as_deref(), &tools);
            Some((Divergence::of(&step.name, resources, tools)?, &step.reads))
        });
        let (actions, reads): (_, Vec<_>) = actions.unzip();
        let read_ends = reads.into_iter().flatten().flat_map(|path| ends(path)).collect();
        dependencies.sort_by_cached_key(|(key, change)| unlikelihood(key, *change, &read_ends));
        Self { subjects: changed_subjects(stated, found), dependencies, actions }
    }
}

/// Leaves out a tree if a file in it has changed, which says more.
fn changed_subjects<'a>(
    stated: &'a Provenance,
    found: &'a Provenance,
) -> Vec<(&'a String, ResourceChange<'a>)> {
    let tree_of = |change: &ResourceChange<'a>| change.found.or(change.stated)?.get(key::IN_TREE);
    let mut subjects = changes(&stated.subjects, &found.subjects);
    if !stated.lists_files_in_trees {
        subjects.retain(|(_, change)| change.stated.is_some() || tree_of(change).is_none());
    }
    let trees: BTreeSet<_> = subjects.iter().filter_map(|(_, change)| tree_of(change)).collect();
    subjects.retain(|(name, change)| tree_of(change).is_some() || !trees.contains(name.as_str()));
    subjects
}

/// Ranks a changed dependency. `read_ends` has the [`ends`] of each path that was read by an action
/// that came out differently. Only those can be compared, because rules stage sources anywhere.
fn unlikelihood(
    (role, name): &(DependencyRole, String),
    change: ResourceChange,
    read_ends: &BTreeSet<&Path>,
) -> [bool; 5] {
    let path = Path::new(name.rsplit("//").next().unwrap_or(name));
    let is_bookkeeping = path.iter().any(|it| it == ".git" || it == ".hg" || it == ".svn");
    let is_unread = |end: &Path| *role == DependencyRole::Source && !read_ends.contains(end);
    let is_listing = change.found.is_some_and(|it| it.get(key::KIND) == Some("directory"));
    let is_on_one_side = change.stated.and(change.found).is_none();
    [is_bookkeeping, ends(path).all(is_unread), is_unread(path), is_listing, is_on_one_side]
}

/// Returns `a/b/c`, `b/c` and `c` for the first of those.
fn ends(path: &Path) -> impl Iterator<Item = &Path> {
    path.ancestors().skip(1).filter_map(|above| path.strip_prefix(above).ok())
}

impl<'a> Divergence<'a> {
    fn of(
        action: &'a str,
        (stated, found): (Option<&'a ResourceDescriptor>, &'a ResourceDescriptor),
        changed_tools: impl FnOnce() -> Vec<String>,
    ) -> Option<Self> {
        let Some(stated) = stated else {
            return Some(Self {
                action,
                reasons: vec![DivergenceReason::New],
                outputs: Vec::new(),
            });
        };
        let outputs = found.annotations.iter().filter_map(|(key, object)| {
            let before = stated.get(key).unwrap_or("absent");
            (before != object)
                .then_some((key.strip_prefix(key::OUTPUT)?, [before, object.as_str()]))
        });
        let outputs = Some(outputs.collect::<Vec<_>>()).filter(|outputs| !outputs.is_empty())?;
        let reasons = [
            (stated.digest != found.digest).then_some(DivergenceReason::Definition),
            (stated.get(key::INPUTS) != found.get(key::INPUTS)).then_some(DivergenceReason::Inputs),
            Some(changed_tools()).filter(|tools| !tools.is_empty()).map(DivergenceReason::Tools),
        ];
        Some(Self { action, reasons: reasons.into_iter().flatten().collect(), outputs })
    }
}

fn changed_tools(facts: Option<&HostFacts>, changed: &BTreeSet<&String>) -> Vec<String> {
    let used =
        facts.into_iter().flat_map(HostFacts::all).filter_map(host_file).map(|(path, _)| path);
    used.filter(|path| changed.contains(path)).collect::<BTreeSet<_>>().into_iter().collect()
}

fn changes<'a, K: Ord>(
    stated: &'a BTreeMap<K, ResourceDescriptor>,
    found: &'a BTreeMap<K, ResourceDescriptor>,
) -> Vec<(&'a K, ResourceChange<'a>)> {
    let keys: BTreeSet<_> = stated.keys().chain(found.keys()).collect();
    let all = keys
        .into_iter()
        .map(|key| (key, ResourceChange { stated: stated.get(key), found: found.get(key) }));
    all.filter(|(_, it)| {
        !it.stated.zip(it.found).is_some_and(|(stated, found)| stated.is_like(found))
    })
    .collect()
}
