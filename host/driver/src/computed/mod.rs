//! Fills in the roots that are derived from other repositories, before anything reads them.
//!
//! Evaluation is strict: a root is computed only when every root that its repository can
//! reach is there. That is what makes its key in the target-level cache known beforehand.

mod export;
mod served;

use std::sync::Arc;

use anyhow::{Context, Result};
use belljar_analysis::delegation::{ServeDelegate, nobody_to_ask};
use belljar_analysis::{self as analysis, TargetName};
use belljar_build::scheduler::{self, TaskGraph, Workload};
use belljar_report::{Diagnostic, Level, ProgressPace};
use belljar_roots::{
    DerivedRoot, Repositories, RepositoryId, Root, RootDerivation, TreeRoot, structure,
};
use belljar_store::Hash;
use indexmap::IndexMap;
use parking_lot::Mutex;

use crate::session::Session;

/// Computes the derived roots that the main repository can reach, and returns the definition and
/// the tree of each, in order.
pub fn compute_roots(session: &Session) -> Result<Vec<(String, Hash)>> {
    let Session { repositories, log, jobs, .. } = session;
    let mut search = RootSearch {
        repositories,
        found: IndexMap::new(),
        path: Vec::new(),
        order: TaskGraph::default(),
    };
    let top_level = derived_roots(repositories, repositories.main);
    if top_level.is_empty() {
        return Ok(Vec::new());
    }
    let main = &repositories[repositories.main].name;
    log.info(&format!(
        "Repository {main:?} depends on {} top-level computed roots",
        top_level.len()
    ));
    for root in top_level {
        search.visit(root)?;
    }
    let roots = search.found.into_values().collect();
    let work = Arc::new(RootWorkload {
        session: session.clone(),
        roots,
        running: Mutex::default(),
        pace: ProgressPace::default(),
    });
    scheduler::run(search.order, *jobs, &work)?;
    let result = |root: &Arc<Root>| Some((root.derived()?.definition.clone(), root.fixed_tree()?));
    let mut results: Vec<_> = work.roots.iter().filter_map(result).collect();
    results.sort();
    Ok(results)
}

fn derived_roots(repositories: &Repositories, start: RepositoryId) -> Vec<&Arc<Root>> {
    let roots = repositories.reachable(start).into_iter().flat_map(|id| repositories[id].roots());
    let by_definition: IndexMap<_, _> =
        roots.filter_map(|root| Some((&root.derived()?.definition, root))).collect();
    by_definition.into_values().collect()
}

struct RootSearch<'a> {
    repositories: &'a Repositories,
    /// The keys are the roots' definitions, and a root's position is its task's number.
    found: IndexMap<&'a str, Arc<Root>>,
    /// The roots that are being visited, each needing the next.
    path: Vec<&'a DerivedRoot>,
    order: TaskGraph,
}

impl<'a> RootSearch<'a> {
    /// Returns the task for `root`, if it is derived.
    fn visit(&mut self, root: &'a Arc<Root>) -> Result<Option<u32>, Diagnostic> {
        let Some(derived) = root.derived() else { return Ok(None) };
        if let Some(start) = self.path.iter().position(|open| std::ptr::eq(*open, derived)) {
            return Err(draw_cycle(&self.path[start..]));
        }
        if let Some(task) = self.found.get_index_of(&*derived.definition) {
            return Ok(Some(task as u32));
        }
        self.found.insert(&derived.definition, root.clone());
        let task = self.order.add_task(true);
        self.path.push(derived);
        let needed = match derived.derivation {
            RootDerivation::Computed { .. } => derived_roots(self.repositories, derived.base),
            RootDerivation::TreeStructure => vec![&self.repositories[derived.base].workspace],
        };
        for root in needed {
            if let Some(needed) = self.visit(root)? {
                self.order.add_wait(task, needed);
            }
        }
        self.path.pop();
        Ok(Some(task))
    }
}

fn draw_cycle(cycle: &[&DerivedRoot]) -> Diagnostic {
    let mut drawing = String::from("each needs the next");
    for (index, root) in cycle.iter().enumerate() {
        drawing += &format!("\n{} {}", if index == 0 { "┌─▶" } else { "│  " }, root.definition);
    }
    Diagnostic::new("computed roots depend on each other in a cycle")
        .at(cycle[0].place.clone())
        .note(drawing + "\n└───╯")
}

struct RootWorkload {
    session: Session,
    roots: Vec<Arc<Root>>,
    running: Mutex<Vec<String>>,
    pace: ProgressPace,
}

impl RootWorkload {
    fn tree_of(&self, derived: &DerivedRoot) -> Result<Hash> {
        let Session { repositories, delegate, store, log, .. } = &self.session;
        let base = &repositories[derived.base];
        let not_fixed = |cause| {
            Diagnostic::new(format!("Repository {:?} is not content fixed: {cause}", base.name))
                .help("a directory becomes content fixed with the pragma \"to_git\"")
        };
        if derived.is_absent && delegate.is_none() {
            return Err(nobody_to_ask("the root is absent").into());
        }
        match &derived.derivation {
            RootDerivation::Computed { module, target, configuration } => {
                repositories.canonical_description(derived.base).map_err(not_fixed)?;
                let target = TargetName {
                    repository: derived.base,
                    module: module.clone(),
                    name: target.clone(),
                };
                export::compute(&self.session, &target, configuration, derived.is_absent)
            }
            RootDerivation::TreeStructure => {
                let no_tree = || not_fixed("its workspace root is not a tree".into());
                let tree = base.workspace.fixed_tree().ok_or_else(no_tree)?;
                if let Some(ServeDelegate { service, .. }) = delegate.as_deref() {
                    return served::structure_of(base, tree, derived.is_absent, service, log);
                }
                let tree = base.workspace.as_tree().ok_or_else(|| {
                    nobody_to_ask(&format!("the workspace root of {:?} is absent", base.name))
                })?;
                let structure = structure::of(tree, base.workspace.ignores_special, store)?;
                let report = format!("Root {} evaluated to {structure}", derived.definition);
                log.message(Level::Performance, &report);
                Ok(structure)
            }
        }
    }
}

impl Workload for RootWorkload {
    type Failure = anyhow::Error;
    type Stop = anyhow::Error;

    const STACK_BYTES: usize = analysis::THREAD_STACK_BYTES;

    fn take(&self, task: u32) -> Result<()> {
        let derived =
            self.roots[task as usize].derived().context("only derived roots are computed")?;
        self.running.lock().push(derived.definition.clone());
        let hash = self.tree_of(derived).map_err(|error| {
            Diagnostic::from_error(&error)
                .label(derived.place.clone(), "while computing this root")
                .note(format!("the root is {}", derived.definition))
        });
        self.running.lock().retain(|definition| *definition != derived.definition);
        let (hash, label) =
            (hash?, format!("@{}(computed)", self.session.repositories[derived.base].name));
        derived.tree.get_or_init(|| TreeRoot::new(hash, label, self.session.store.clone(), None));
        Ok(())
    }

    fn report(&self, failure: anyhow::Error) -> anyhow::Error {
        failure
    }

    fn report_progress(&self) {
        if !self.pace.is_due() {
            return;
        }
        let done = self.roots.iter().filter(|root| root.fixed_tree().is_some()).count();
        let running = self.running.lock().join(", ");
        self.session.log.message(
            Level::Progress,
            &format!("{done} of {} roots computed; working on {running}", self.roots.len()),
        );
    }
}
