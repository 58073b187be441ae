//! Names a target in the three forms that the host, JSON and the evaluator use.

use belljar_roots::{Repositories, RepositoryId};

use crate::wit::exports::belljar::build::analysis as guest;

/// This names a target, or for `describe` also a rule.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct TargetName {
    pub repository: RepositoryId,
    pub module: String,
    pub name: String,
}

impl TargetName {
    /// Returns `["@", repository, module, name]`
    pub fn to_json(&self, repositories: &Repositories) -> serde_json::Value {
        serde_json::json!(["@", repositories[self.repository].name, self.module, self.name])
    }

    pub(crate) fn to_guest(&self) -> guest::Name {
        guest::Name {
            repository: self.repository.0,
            module: self.module.clone(),
            name: self.name.clone(),
        }
    }
}
