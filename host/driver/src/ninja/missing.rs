//! Finds missing dependencies: a step has looked for a file that another step makes, and the
//! manifest has no edge between them. The file is hidden from such a step whatever the order, so no
//! lucky build is needed.

use std::path::Path;

use belljar_report::Diagnostic;

use super::ledger::{LearntEdge, Ledger};
use super::lowering::{LoweredStep, LoweredSteps};
use super::manifest::{Manifest, StepId};
use super::placement::WrittenFiles;
use super::survey::Survey;

pub struct EdgeFinder<'a> {
    pub manifest: &'a Manifest,
    pub survey: &'a Survey,
    pub ledger: &'a Ledger,
    pub steps: &'a LoweredSteps,
}

impl EdgeFinder<'_> {
    /// Returns the edges that `step` lacks, given the paths at which it has `looked` and `written`.
    ///
    /// Compilers and linkers try many names in vain. So a step that has succeeded without a file
    /// gives no reason to make that file, unless the build makes it anyway.
    pub fn find<'p>(
        &self,
        step: &LoweredStep,
        looked: impl Iterator<Item = &'p Path>,
        written: &WrittenFiles,
        has_failed: bool,
    ) -> Vec<LearntEdge> {
        let manifest = self.manifest;
        let edge = |path: &Path| {
            let producer = self.producer(path.to_str()?).filter(|_| !written.contains_key(path))?;
            let is_wanted = match self.steps.positions.get(&producer) {
                Some(position) => step.visible.binary_search(position).is_err(),
                None => has_failed,
            };
            // A step cannot have meant a file that is made from its own result.
            (is_wanted && !manifest.behind([producer]).contains(&step.id)).then(|| LearntEdge {
                consumer: manifest.name(step.id).into(),
                producer: manifest.name(producer).into(),
                path: path.to_string_lossy().into(),
            })
        };
        looked.filter_map(edge).filter(|edge| !self.ledger.edges.contains(edge)).collect()
    }

    /// An undeclared output has a producer once that has been built here.
    fn producer(&self, path: &str) -> Option<StepId> {
        self.survey.declared.get(path).copied().or_else(|| {
            let placed = self.ledger.files.get(path).filter(|placed| placed.content.is_some())?;
            step_named(self.manifest, &placed.step).filter(|_| !self.survey.is_plain(path))
        })
    }
}

/// Returns the consumer and the producer of an edge, if that still makes the file.
pub fn ends(manifest: &Manifest, ledger: &Ledger, edge: &LearntEdge) -> Option<(StepId, StepId)> {
    let producer = step_named(manifest, &edge.producer)?;
    let mut outputs = manifest.steps[producer].outputs.iter();
    let makes_it = outputs
        .any(|it| manifest.inner(manifest.path(*it)).as_ref() == Some(&edge.path))
        || ledger.files.get(&edge.path).is_some_and(|placed| placed.step == edge.producer);
    step_named(manifest, &edge.consumer).zip(makes_it.then_some(producer))
}

fn step_named(manifest: &Manifest, name: &str) -> Option<StepId> {
    manifest.producer(manifest.find(name)?).filter(|step| !manifest.is_phony(*step))
}

/// Describes edges that concern the same file, of which there is at least one.
pub fn describe(manifest: &Manifest, edges: &[&LearntEdge]) -> Diagnostic {
    let LearntEdge { consumer, producer, path } = edges[0];
    let place = |name| manifest.place(step_named(manifest, name)?);
    let error = Diagnostic::new(format!(
        "missing dependency: '{consumer}' uses '{path}' without an edge to it"
    ))
    .label(place(consumer), "this step uses it")
    .label(place(producer), format!("the step for '{producer}' makes it"));
    note_others(error, edges[1..].iter().map(|other| format!("so does '{}'", other.consumer))).help(
        "under Ninja this works only in a lucky order; declare the file as an input, as with \
         `add_dependencies` in CMake or among the `sources` in Meson",
    )
}

/// Adds the first few `notes` on further cases of the same fault, and counts the rest.
pub fn note_others(error: Diagnostic, notes: impl ExactSizeIterator<Item = String>) -> Diagnostic {
    const SHOWN: usize = 5;
    let rest = (notes.len() > SHOWN).then(|| format!("and so do {} more", notes.len() - SHOWN));
    notes.take(SHOWN).chain(rest).fold(error, Diagnostic::note)
}
