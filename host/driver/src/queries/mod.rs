//! Questions about targets that need no build.

mod dependencies;
mod list;
mod portable;

use std::path::PathBuf;

use belljar_report::Diagnostic;
pub use dependencies::{DependencyNode, action_dependencies, actions_behind, target_dependencies};
pub use list::{ListedTarget, list};

use crate::analysis::Selection;
use crate::multi_target;

/// Returns the mistakes in the descriptions of the selected targets.
pub fn mistakes(selection: &mut Selection) -> Vec<Diagnostic> {
    let Selection { evaluator, targets, request, .. } = selection;
    multi_target::analyse_each(evaluator, targets, &request.configuration).err().unwrap_or_default()
}

/// Returns what justbuild would refuse in the `configurations`, and in the descriptions that the
/// search for [`mistakes`] has read.
pub fn unportable(selection: &Selection, configurations: &[PathBuf]) -> Vec<Diagnostic> {
    portable::refusals(configurations, selection.evaluator.graph(), &selection.session.repositories)
}
