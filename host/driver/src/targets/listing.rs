//! Finds the modules of a repository and the targets that they define. No target is analysed.

use std::collections::BTreeSet;
use std::path::Path;

use belljar_analysis::{TargetName, read_targets};
use belljar_base::path;
use belljar_report::{Diagnostic, JsonFile};
use belljar_roots::{Repositories, Repository, RepositoryId, RootEntryKind, WORKSPACE_MARKERS};

/// Lists the targets of `directory` and all below it: module by module, and in each by name.
pub fn targets_below(
    repositories: &Repositories,
    repository: RepositoryId,
    directory: &str,
) -> Result<Vec<TargetName>, Diagnostic> {
    let mut targets = Vec::new();
    for module in modules_below(repositories, repository, directory)? {
        let file = targets_file(&repositories[repository], &module)?;
        let name = |(name, _): (&str, _)| TargetName {
            repository,
            module: module.clone(),
            name: name.to_owned(),
        };
        targets.extend(file.root().members()?.into_iter().map(name));
    }
    Ok(targets)
}

/// Warnings about the file are left to the evaluator.
pub fn targets_file(repository: &Repository, module: &str) -> Result<JsonFile, Diagnostic> {
    read_targets(&repository.targets.root, &path::join(module, &repository.targets.file_name))
}

pub fn is_module(repository: &Repository, directory: &str) -> bool {
    let entry =
        repository.targets.root.entry(&path::join(directory, &repository.targets.file_name));
    entry.is_ok_and(|(kind, _)| kind != RootEntryKind::Directory)
}

/// Leaves out hidden directories, other workspaces, and the roots of other repositories: their
/// targets are written for another top directory and other bindings.
fn modules_below(
    repositories: &Repositories,
    repository: RepositoryId,
    top: &str,
) -> Result<Vec<String>, Diagnostic> {
    let (foreign, repository) = (other_roots(repositories, repository), &repositories[repository]);
    let root = &repository.targets.root;
    let (mut modules, mut pending) = (Vec::new(), vec![top.to_owned()]);
    while let Some(directory) = pending.pop() {
        let entries = root.list(&directory).map_err(|it| Diagnostic::new(it.into_cause()))?;
        let is_foreign = entries.iter().any(|entry| WORKSPACE_MARKERS.contains(&&*entry.name))
            || root.directory().is_some_and(|it| foreign.contains(&*it.path().join(&directory)));
        if is_foreign && directory != top {
            continue;
        }
        let below = (entries.iter().rev())
            .filter(|entry| entry.kind == RootEntryKind::Directory && !entry.name.starts_with('.'));
        pending.extend(below.map(|entry| path::join(&directory, &entry.name)));
        if is_module(repository, &directory) {
            modules.push(directory);
        }
    }
    Ok(modules)
}

/// Returns the directories where the repositories other than `own` have their targets.
fn other_roots(repositories: &Repositories, own: RepositoryId) -> BTreeSet<&Path> {
    let all = (0..).map(RepositoryId).map_while(|id| Some((id, repositories.get(id)?)));
    let others = all.filter(|(id, _)| *id != own);
    others.filter_map(|(_, other)| Some(other.targets.root.directory()?.path())).collect()
}
