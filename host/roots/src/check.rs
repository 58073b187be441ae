//! Mistakes in the entry of a repository that a build can reach. They are found before the
//! build, while there is still a place in the configuration to point at.

use belljar_report::{Diagnostic, Field, Level, Log};

use super::{Repositories, RepositoryId};

/// The roots come first, in the order of [`Repository::roots`](super::Repository::roots).
const KEYS: [&str; 8] = [
    "workspace_root",
    "target_root",
    "rule_root",
    "expression_root",
    "target_file_name",
    "rule_file_name",
    "expression_file_name",
    "bindings",
];

impl Repositories {
    pub(super) fn check(
        &self,
        id: RepositoryId,
        entry: Field,
        log: &dyn Log,
    ) -> Result<(), Diagnostic> {
        warn_of_misspelt_keys(entry, log)?;
        if id != self.main {
            entry.require("workspace_root")?;
        }
        for (key, root) in KEYS.into_iter().zip(self[id].roots()) {
            if let (Some(definition), Some(tree)) = (entry.get(key)?, root.as_tree()) {
                tree.tree(tree.hash()).map_err(|error| definition.error(format!("{error:#}")))?;
            }
        }
        for (_, binding) in entry.optional("bindings", Field::members)?.into_iter().flatten() {
            let name = binding.string()?;
            if self.find(name).is_none() {
                let names = self.all.iter().map(|repository| repository.name.as_str());
                let error = binding.error(format!("there is no repository {name:?}"));
                return Err(error.suggest(name, names));
            }
        }
        Ok(())
    }
}

/// Other unknown keys are allowed, and serve as comments.
fn warn_of_misspelt_keys(entry: Field, log: &dyn Log) -> Result<(), Diagnostic> {
    for (key, _) in entry.members()?.into_iter().filter(|(key, _)| !KEYS.contains(key)) {
        let warning = Diagnostic::new(format!("the key {key:?} is ignored"));
        let warning = warning.at(entry.place_of_key(key)).suggest(key, KEYS);
        if warning.help.is_some() {
            log.diagnostic(Level::Warning, &warning);
        }
    }
    Ok(())
}
