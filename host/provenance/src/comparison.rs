//! Compares a statement with a build that was made after it, and finds where they part.

use std::collections::{BTreeMap, BTreeSet};

use belljar_build::host_files::HostFacts;

use crate::collector::{RecordedProvenance, host_file};
use crate::model::{DependencyRole, Provenance, ResourceDescriptor, key};

pub struct ProvenanceComparison<'a> {
    /// No subject has changed if the statement holds.
    pub subjects: Vec<(&'a String, ResourceChange<'a>)>,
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
        let actions = rebuilt.steps.iter().filter_map(|(name, facts)| {
            let resources = (stated.actions.get(name), &found.actions[name]);
            Divergence::of(name, resources, || changed_tools(facts.as_deref(), &tools))
        });
        let actions = actions.collect();
        Self { subjects: changes(&stated.subjects, &found.subjects), dependencies, actions }
    }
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
