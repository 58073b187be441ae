//! Moves `"git"` repositories to the heads of their branches.

use anyhow::{Context, Result};
use belljar_report::{Diagnostic, Field, Log};
use serde_json::Value;

use crate::commit::local_path;
use crate::configuration::in_repository;
use crate::repositories::all_or_report;
use crate::{FetchSettings, ReposFile, source, url};
use belljar_base::parallel;

/// Returns the configuration with the current commit for each of the named repositories.
pub fn update(
    configuration: &ReposFile,
    names: &[String],
    options: &FetchSettings,
    log: &dyn Log,
) -> Result<Value> {
    let descriptions = configuration.descriptions()?;
    let owner = |name: &String| {
        let (owner, root) = descriptions.owner(descriptions.find(name, None)?)?;
        Ok((owner, root, descriptions.place(owner)))
    };
    let owners = names.iter().map(owner).collect::<Result<Vec<_>, Diagnostic>>()?;
    let heads = parallel::map(options.jobs(), &owners, |(name, root, place)| {
        head(configuration, *root, options)
            .map_err(|error| in_repository(name, place.clone(), error))
    });
    let mut updated = configuration.file.root().to_json();
    for ((name, ..), head) in owners.iter().zip(all_or_report(heads, log)?) {
        updated["repositories"][name]["repository"]["commit"] = head.into();
    }
    Ok(updated)
}

/// Asks for the head of a root's branch. The old commit is not looked at: it may be a placeholder.
fn head(configuration: &ReposFile, root: Field<'_>, options: &FetchSettings) -> Result<String> {
    let type_name = root.require("type")?;
    if type_name.string()? != "git" {
        return Err(type_name.error("only a \"git\" repository can be updated").into());
    }
    let (address, branch) =
        (root.require("repository")?.string()?, root.require("branch")?.string()?);
    let local = local_path(address, &configuration.base);
    let address = local.as_ref().map_or(address.into(), |path| path.to_string_lossy());
    let head =
        options.git_inheriting(&source::strings(root, "inherit env")?).head_of(&address, branch);
    Ok(head
        .with_context(|| format!("cannot update from {}", url::without_password(&address)))?
        .to_string())
}
