//! Moves `"git"` repositories to the heads of their branches.

use anyhow::{Context, Result};
use belljar_base::parallel;
use belljar_report::{Field, Log};
use serde_json::Value;

use crate::config::plan::{ConfigReader, ReadScope, in_repository};
use crate::config::source::absolute_url;
use crate::fetcher::all_or_report;
use crate::{FetchSettings, ReposFile, url};

/// Returns the configuration with the current commit for each of the named repositories.
pub fn update(
    repos: &ReposFile,
    names: &[String],
    settings: &FetchSettings,
    log: &dyn Log,
) -> Result<Value> {
    let mut reader = ConfigReader::new(repos)?;
    let names: Vec<_> =
        names.iter().map(|name| reader.find(name, None)).collect::<Result<_, _>>()?;
    let owners = reader.read(&names, ReadScope::Description)?;
    let owners: Vec<_> = names.iter().map(|name| owners[name]).collect();
    let heads = parallel::map(settings.jobs(), &owners, |name| {
        head(repos, reader.fields[name], settings)
            .map_err(|error| in_repository(name, reader.place(name), error))
    });
    let mut updated = repos.file.root().to_json();
    for (name, head) in owners.iter().zip(all_or_report(heads, log)?) {
        updated["repositories"][name]["repository"]["commit"] = head.into();
    }
    Ok(updated)
}

/// Asks for the head of a root's branch. The old commit is not looked at: it may be a placeholder.
fn head(repos: &ReposFile, repository: Field<'_>, settings: &FetchSettings) -> Result<String> {
    let root = repository.require("repository")?;
    let type_name = root.require("type")?;
    if type_name.string()? != "git" {
        return Err(type_name.error("only a \"git\" repository can be updated").into());
    }
    let (address, branch) =
        (root.require("repository")?.string()?, root.require("branch")?.string()?);
    let head = settings.head_of(address, branch, &root.strings_at("inherit env")?, &repos.base);
    let shown = url::without_password(&absolute_url(address, &repos.base));
    Ok(head.with_context(|| format!("cannot update from {shown}"))?.to_string())
}
