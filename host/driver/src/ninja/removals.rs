//! Tells of the files that a step has removed in its sandbox. A result holds no deletion, so those
//! stay, and later steps find what they would not under Ninja.

use std::path::PathBuf;

use belljar_executor::InputAccess;
use belljar_report::Diagnostic;

use super::ledger::Ledger;
use super::manifest::{Manifest, StepId};
use super::survey::Survey;

const OTHERS_SHOWN: usize = 5;

pub struct KeptFiles<'a> {
    /// No step is known to make these. Most are undeclared outputs of a build by Ninja.
    leftovers: Vec<&'a str>,
    results: Vec<&'a str>,
}

impl<'a> KeptFiles<'a> {
    pub fn of(
        reads: impl Iterator<Item = &'a (PathBuf, InputAccess)>,
        survey: &Survey,
        ledger: &Ledger,
    ) -> Self {
        let removed =
            reads.filter(|it| it.1 == InputAccess::Removed).filter_map(|it| it.0.to_str());
        let (leftovers, mut results): (_, Vec<_>) = removed.partition(|path| survey.is_plain(path));
        results.retain(|path| ledger.files.contains_key(*path));
        Self { leftovers, results }
    }

    pub fn has_leftovers(&self) -> bool {
        !self.leftovers.is_empty()
    }

    /// Leftovers are told of until the user removes them. The results of other steps would only come
    /// back, so they are told of once for each new result of this `step`.
    pub fn describe(&self, manifest: &Manifest, step: StepId, is_new: bool) -> Option<Diagnostic> {
        let (paths, help) = match self.has_leftovers() {
            true => (&self.leftovers, "no step is known to make it, so remove it yourself"),
            false if is_new => (&self.results, "another step makes it; have that one remove it"),
            false => return None,
        };
        let (first, others) = paths.split_first()?;
        let name = manifest.name(step);
        let mut warning = Diagnostic::new(format!(
            "'{name}' removes '{first}', but it stays in the build directory, and later steps find it"
        ))
        .label(manifest.place(step), "");
        for other in others.iter().take(OTHERS_SHOWN) {
            warning = warning.note(format!("so does '{other}'"));
        }
        if let Some(more @ 1..) = others.len().checked_sub(OTHERS_SHOWN) {
            warning = warning.note(format!("and so do {more} more"));
        }
        Some(warning.help(help))
    }
}
