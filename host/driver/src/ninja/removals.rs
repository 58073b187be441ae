//! Tells of the files that a step has removed in its sandbox. A result holds no deletion, so those
//! stay, and later steps find what they would not under Ninja.

use std::path::PathBuf;

use belljar_executor::InputAccess;
use belljar_report::Diagnostic;

use super::ledger::Ledger;
use super::manifest::{Manifest, StepId};
use super::missing::note_others;
use super::survey::Survey;

/// Describes what `step` has removed in vain, if its `reads` show anything.
pub fn describe(
    manifest: &Manifest,
    survey: &Survey,
    ledger: &Ledger,
    step: StepId,
    reads: &[(PathBuf, InputAccess)],
) -> Option<Diagnostic> {
    let removed = reads.iter().filter(|it| it.1 == InputAccess::Removed);
    let is_there = |path: &&str| survey.is_plain(path) || ledger.files.contains_key(*path);
    let kept: Vec<_> = removed.filter_map(|it| it.0.to_str()).filter(is_there).collect();
    let (first, others) = kept.split_first()?;
    let name = manifest.name(step);
    let warning = Diagnostic::new(format!(
        "'{name}' removes '{first}', but it stays in the build directory, and later steps find it"
    ))
    .label(manifest.place(step), "");
    let warning = note_others(warning, others.iter().map(|other| format!("'{other}' stays too")));
    Some(match ledger.files.get(*first).filter(|_| !survey.is_plain(first)) {
        Some(placed) => warning.note(format!("the step for '{}' makes it", placed.step)),
        None => warning.help("if it is left over from an earlier build, remove it yourself"),
    })
}
