//! Works out a [`RerunReport`]: compares each action that ran with what it was before, and traces
//! each input that differs to a source or to the action that made it.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use belljar_base::path;
use belljar_build::Runner;
use belljar_build::host_files::Sha256;
use belljar_build::reads::{InputTrees, ReadSet};
use belljar_graph::{ActionIndex, Artifact, ArtifactIndex, Graph, LayerIndex};
use belljar_roots::{Repositories, RepositoryId};
use belljar_store::Store;
use indexmap::IndexSet;
use rustc_hash::FxHashMap;

use crate::changes;
use crate::entry::{ActionRecord, PackedValue};
use crate::history::{History, HistoryRow, RowKey};
use crate::inputs::{self, LayerCache};
use crate::report::{ChangeSubject, ReportNode, RerunCause, RerunReport, ValueChange};
use crate::title::ActionTitles;

/// This is what an explanation needs to know of the build.
#[derive(Clone, Copy)]
pub struct BuildContext<'a> {
    pub history: &'a History,
    pub runner: &'a Runner,
    pub repositories: &'a Repositories,
    pub titles: &'a ActionTitles,
}

/// This describes an action that ran, or that is not what it was in the last build.
pub struct ChangedAction {
    pub key: RowKey,
    pub row: HistoryRow,
    pub before: Option<PackedValue>,
    pub ran: bool,
}

struct Explainer<'a> {
    build: BuildContext<'a>,
    graph: &'a Graph,
    store: &'a Store,
    changed: &'a BTreeMap<ActionIndex, ChangedAction>,
    layers: LayerCache,
    trees: InputTrees,
    /// These actions have kept their results. Each comes with the changes that it had not read.
    spared: BTreeMap<ActionIndex, BTreeSet<RerunCause>>,
    in_host: FxHashMap<(Sha256, PackedValue), Vec<RerunCause>>,
    in_sandbox: FxHashMap<PackedValue, Vec<RerunCause>>,
}

/// These are the paths at which an action's inputs have changed, by whether it had read them.
#[derive(Default)]
struct InputChanges {
    read: Vec<(String, ValueChange)>,
    unread: Vec<(String, ValueChange)>,
}

#[derive(Default)]
struct RerunReasons {
    causes: BTreeSet<RerunCause>,
    /// These actions of the same build changed one of the action's inputs.
    after: BTreeSet<ActionIndex>,
}

pub fn explain(
    build: BuildContext,
    graph: &Graph,
    changed: &BTreeMap<ActionIndex, ChangedAction>,
) -> RerunReport {
    let store = &*build.history.store;
    let (layers, spared, in_host, in_sandbox) = Default::default();
    let trees = InputTrees::new(build.runner.cas());
    let mut explainer =
        Explainer { build, graph, store, changed, layers, trees, spared, in_host, in_sandbox };
    for (action, _) in changed.iter().filter(|(_, it)| !it.ran) {
        let unread = explainer.unread_changes(*action).filter(|unread| !unread.is_empty());
        explainer.spared.extend(unread.map(|unread| (*action, unread)));
    }
    let mut pending: Vec<_> = changed.iter().filter(|(_, it)| it.ran).map(|(it, _)| *it).collect();
    let (mut causes, mut found) = (IndexSet::new(), BTreeMap::new());
    while let Some(action) = pending.pop() {
        if let std::collections::btree_map::Entry::Vacant(slot) = found.entry(action) {
            let RerunReasons { causes: own, after } = explainer.reasons(action);
            pending.extend(&after);
            slot.insert((
                own.into_iter().map(|it| causes.insert_full(it).0 as u32).collect(),
                after,
            ));
        }
    }
    let positions: FxHashMap<_, u32> = found.keys().copied().zip(0..).collect();
    let node =
        |(action, (causes, after)): (ActionIndex, (Vec<u32>, BTreeSet<ActionIndex>))| ReportNode {
            title: build.titles.get(graph, action),
            ran: changed[&action].ran,
            causes,
            after: after.iter().map(|earlier| positions[earlier]).collect(),
        };
    let nodes = found.into_iter().map(node).collect();
    let spared = explainer.spared.into_iter().map(|(action, unread)| {
        let unread = unread.into_iter().map(|it| causes.insert_full(it).0 as u32);
        (build.titles.get(graph, action), unread.collect())
    });
    let spared = spared.collect();
    RerunReport { causes: causes.into_iter().collect(), nodes, spared, ..RerunReport::default() }
}

impl Explainer<'_> {
    fn reasons(&mut self, action: ActionIndex) -> RerunReasons {
        let changed = &self.changed[&action];
        let mut reasons = RerunReasons::default();
        // Garbage collection may have taken a part of what is known, and then nothing is.
        let compared = changed.before.as_ref().and_then(|before| {
            let (before, now) =
                (before.unpack(self.store).ok()?, changed.row.entry.unpack(self.store).ok()?);
            self.compare(action, &before, &now, &mut reasons).ok().map(|()| before)
        });
        let Some(before) = compared else {
            return RerunReasons { causes: [RerunCause::New].into(), after: BTreeSet::new() };
        };
        if reasons.causes.is_empty() && reasons.after.is_empty() {
            reasons.causes.insert(self.cause_without_change(action, &before));
        }
        reasons
    }

    fn compare(
        &mut self,
        action: ActionIndex,
        before: &ActionRecord,
        now: &ActionRecord,
        reasons: &mut RerunReasons,
    ) -> Result<()> {
        reasons.causes.extend(changes::in_definition(before, now));
        let InputChanges { read, unread } = self.input_changes(before, now)?;
        self.trace_all(action, &read, reasons);
        // A variable counts only where the action is defined differently.
        if !reasons.causes.iter().all(is_edit) {
            reasons.causes.extend(changes::in_configuration(before, now));
        }
        if before.sandbox != now.sandbox {
            if !self.in_sandbox.contains_key(&before.sandbox) {
                let (old, new) = (before.sandbox(self.store)?, now.sandbox(self.store)?);
                self.in_sandbox.insert(before.sandbox.clone(), changes::in_sandbox(&old, &new));
            }
            reasons.causes.extend(self.in_sandbox[&before.sandbox].iter().cloned());
        }
        if let Some(facts) = before.facts.filter(|facts| Some(*facts) != now.facts) {
            let key = (facts, before.sandbox.clone());
            if !self.in_host.contains_key(&key) {
                let mut outdated = self.build.runner.host_files().outdated(facts);
                // If the options have changed the view, they are the cause, and not each path.
                let (old, new) = (before.sandbox(self.store)?, now.sandbox(self.store)?);
                let mut causes = Vec::new();
                if outdated.iter().any(changes::is_in_view) {
                    causes = changes::in_options(&old, &new);
                    outdated.retain(|it| causes.is_empty() || !changes::is_in_view(it));
                }
                causes.extend(outdated.into_iter().map(changes::in_host));
                self.in_host.insert(key.clone(), causes);
            }
            reasons.causes.extend(self.in_host[&key].iter().cloned());
        }
        // The action may have come to share its definition with another, so that all inputs count.
        if reasons.causes.is_empty() && reasons.after.is_empty() && now.read_set.is_none() {
            self.trace_all(action, &unread, reasons);
        }
        Ok(())
    }

    fn input_changes(&mut self, before: &ActionRecord, now: &ActionRecord) -> Result<InputChanges> {
        let mut changes = InputChanges::default();
        if before.layers == now.layers {
            return Ok(changes);
        }
        let old = self.layers.inputs_of(before, self.store)?;
        let new = self.layers.inputs_of(now, self.store)?;
        let set = before.read_set.filter(|_| self.build.runner.settings().keys_by_reads());
        let set = set.and_then(|hash| ReadSet::load(self.store, hash));
        for (path, change) in inputs::differences(old.clone(), new.clone(), self.store) {
            let notices = |set: &ReadSet| set.notices(path.as_ref(), [&old, &new], &self.trees);
            // The old inputs may have left the store.
            let was_read = set.as_ref().is_none_or(|set| notices(set).unwrap_or(true));
            if was_read { &mut changes.read } else { &mut changes.unread }.push((path, change));
        }
        Ok(changes)
    }

    /// Returns what has changed among the inputs of an action that kept its result, because it had
    /// read none of that.
    fn unread_changes(&mut self, action: ActionIndex) -> Option<BTreeSet<RerunCause>> {
        let changed = &self.changed[&action];
        let before: ActionRecord = changed.before.as_ref()?.unpack(self.store).ok()?;
        let now =
            changed.row.entry.unpack(self.store).ok().filter(|_| before.read_set.is_some())?;
        let changes = self.input_changes(&before, &now).ok()?;
        if !changes.read.is_empty() || !changes::in_definition(&before, &now).is_empty() {
            return None;
        }
        let name = |(path, change): &(String, ValueChange)| {
            let mut origins = RerunReasons::default();
            self.trace_in(&self.graph.action(action).inputs, path, change, &mut origins);
            let source =
                origins.causes.into_iter().find(|it| matches!(it, RerunCause::Differs { .. }));
            source.unwrap_or_else(|| differs(ChangeSubject::Input, path, change))
        };
        Some(changes.unread.iter().map(name).collect())
    }

    fn trace_all(
        &self,
        action: ActionIndex,
        changes: &[(String, ValueChange)],
        reasons: &mut RerunReasons,
    ) {
        for (path, change) in changes {
            if !self.trace_in(&self.graph.action(action).inputs, path, change, reasons) {
                reasons.causes.insert(differs(ChangeSubject::Input, path::or_dot(path), change));
            }
        }
    }

    /// Returns why an action ran although nothing in it has changed.
    fn cause_without_change(&self, action: ActionIndex, before: &ActionRecord) -> RerunCause {
        match before {
            _ if !self.changed[&action].ran => RerunCause::MadeEarlier(before.title.to_string()),
            _ if self.graph.action(action).no_cache => RerunCause::NeverCached,
            ActionRecord { failed: true, .. } => RerunCause::FailedBefore,
            _ if self.build.runner.settings().network => RerunCause::HasNetwork,
            ActionRecord { facts: None, .. } => RerunCause::Unwatched,
            _ => RerunCause::NotInCache,
        }
    }

    /// Adds where the thing at `wanted` comes from, and says whether that is known.
    fn trace_in(
        &self,
        stage: &[LayerIndex],
        wanted: &str,
        change: &ValueChange,
        reasons: &mut RerunReasons,
    ) -> bool {
        let staged_at = |above: &str| {
            stage.iter().rev().map(|layer| self.graph.layer(*layer)).find_map(|layer| {
                let position = layer.binary_search_by_key(&path::or_dot(above), |(path, _)| {
                    &**self.graph.path(*path)
                });
                Some((layer[position.ok()?].1, wanted[above.len()..].trim_start_matches('/')))
            })
        };
        let holder = std::iter::once(wanted).chain(path::ancestors(wanted)).find_map(staged_at);
        holder.is_some_and(|(artifact, inner)| self.trace(artifact, inner, change, reasons))
    }

    fn trace(
        &self,
        artifact: ArtifactIndex,
        inner: &str,
        change: &ValueChange,
        reasons: &mut RerunReasons,
    ) -> bool {
        match self.graph.artifact(artifact) {
            Artifact::Local { repository, path } => {
                reasons.causes.insert(differs(
                    ChangeSubject::Source,
                    &self.source(*repository, path),
                    change,
                ));
            }
            // If a whole output has become an input, the action that makes it is not the cause.
            Artifact::Output { .. }
                if inner.is_empty() && matches!(change, ValueChange::Added(_)) =>
            {
                return false;
            }
            Artifact::Output { action, .. } if self.changed.contains_key(action) => {
                reasons.after.insert(*action);
            }
            Artifact::Output { action, .. } => {
                reasons.causes.insert(RerunCause::MadeEarlier(
                    self.build.titles.get(self.graph, *action).to_string(),
                ));
            }
            Artifact::Tree(tree) => {
                return self.trace_in(self.graph.tree(*tree), inner, change, reasons);
            }
            Artifact::Overlay(overlay) => {
                // What a built tree holds is not at hand, so each that has changed is a suspect.
                let is_suspect = |tree: &&ArtifactIndex| match self.graph.artifact(**tree) {
                    Artifact::Output { action, .. } => {
                        self.changed.contains_key(action) && !self.spared.contains_key(action)
                    }
                    _ => true,
                };
                let suspects = self.graph.overlay(*overlay).trees.iter().filter(is_suspect);
                return suspects.filter(|tree| self.trace(**tree, inner, change, reasons)).count()
                    > 0;
            }
            Artifact::Known(_) => return false,
        }
        true
    }

    /// Returns the path of a source, from the top of the workspace if it lies inside that.
    fn source(&self, repository: RepositoryId, path: &str) -> String {
        let root = &self.build.repositories[repository].workspace;
        let Some(directory) = root.directory() else { return root.name_of(path) };
        let whole = directory.path().join(path);
        whole.strip_prefix(&self.build.history.workspace).unwrap_or(&whole).display().to_string()
    }
}

fn is_edit(cause: &RerunCause) -> bool {
    matches!(
        cause,
        RerunCause::Differs { subject: ChangeSubject::Source, change: ValueChange::Changed(_), .. }
    )
}

fn differs(subject: ChangeSubject, name: &str, change: &ValueChange) -> RerunCause {
    RerunCause::Differs { subject, name: name.into(), change: change.clone() }
}
