//! `repos add`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use belljar_base::path;
use belljar_repos::{Addition, Fetcher, Pin, PinRequest};
use clap::builder::NonEmptyStringValueParser;

use super::tasks::ReposContext;
use crate::exit::{During, Outcome, ReposStage};
use crate::options::set_up::SetUpInputs;
use crate::options::working_directory;

#[derive(clap::Args)]
pub struct Add {
    /// What to call the repository, and its binding
    #[arg(value_name = "NAME", value_parser = plain_name)]
    name: String,

    /// The address or path of an archive, or of a git repository if it ends in .git or has a --branch
    #[arg(value_name = "URL", value_parser = NonEmptyStringValueParser::new())]
    address: String,

    /// The branch or tag of a git repository; also --tag [default: the one that a clone would get]
    #[arg(short, long, alias = "tag", value_name = "NAME")]
    branch: Option<String>,

    /// Take only this directory; an archive's single top directory is entered in any case
    #[arg(long, value_name = "PATH", value_parser = path::checked)]
    subdir: Option<String>,

    /// Take its targets from your files of this name [default: TARGETS.NAME, if it has none of its own]
    #[arg(long, value_name = "NAME", value_parser = plain_name)]
    target_file_name: Option<String>,
}

impl Add {
    pub fn run(&self, tasks: &ReposContext) -> Outcome {
        let (name, ReposContext { inputs, log, .. }) = (&self.name, tasks);
        let file = file_to_edit(inputs).during(ReposStage::Configuration)?;
        let settings = inputs.fetch_settings(*log).during(ReposStage::Configuration)?;
        let addition = Addition::begin(&file, name, inputs.flags.main.as_deref(), *log);
        let addition = addition.during(ReposStage::Configuration)?;
        let request = PinRequest {
            address: self.address.clone(),
            branch: self.branch.clone(),
            subdir: self.subdir.clone().unwrap_or_default(),
        };
        let pin = |fetcher: &Fetcher| fetcher.pin(&request, &working_directory()?);
        let Pin { root, is_described } = tasks.with_fetcher(&settings, ReposStage::Fetch, pin)?;
        let pinned = ["commit", "sha256"].map(|key| Some(format!("{key} {}", root.text(key)?)));
        let pinned: String = pinned.into_iter().flatten().collect();
        let usual = (!is_described).then(|| format!("TARGETS.{name}"));
        let targets = self.target_file_name.clone().or(usual);
        addition.finish(root, targets.as_deref()).during(ReposStage::Configuration)?;

        let advice = match targets {
            Some(file) => format!("Describe its targets in {file}, beside your own, and name one"),
            None => "Name one of its targets".into(),
        };
        log.info(&format!(
            "Added {name:?} to {}, with {pinned}\n{advice} as [\"@\", {name:?}, \"\", TARGET].",
            file.display()
        ));
        Ok(())
    }
}

/// Returns the file of `-C`, or else the workspace's own, which need not exist.
fn file_to_edit(inputs: &SetUpInputs) -> Result<PathBuf> {
    if let Some(path) = &inputs.flags.repository_config {
        return Ok(path.clone());
    }
    let here = working_directory()?;
    let workspace = belljar_roots::find_workspace(&here)?;
    let mut own = inputs.lookup_order()?.into_iter().filter(|it| it.in_workspace);
    let file = own.find(|it| it.path.is_file()).map_or(workspace.join("repos.json"), |it| it.path);
    Ok(file.strip_prefix(here).map_or(file.clone(), PathBuf::from))
}

fn plain_name(name: &str) -> Result<String> {
    ensure!(
        !matches!(name, "" | "." | "..") && !name.contains('/'),
        "it must be a file's name, with no `/`"
    );
    Ok(name.into())
}
