//! `audit`: builds, and finds out which actions are not reproducible, and why.

use std::path::PathBuf;

use anyhow::Result;
use belljar_audit::{AllowList, CauseSelection, SearchSettings};
use belljar_driver::{AuditReport, AuditSettings, Caches, Error, Workspace};
use belljar_report::{Diagnostic, JsonFile, Log};
use belljar_store::Store;

use super::build::BuildCommand;
use crate::exit::{Failure, Outcome};
use crate::invocation::Context;
use crate::output::{to_file, to_file_or_stdout, verbatim};
use crate::ui;

#[derive(clap::Args)]
pub struct AuditCommand {
    /// A file that lists the flaws that are known, and are to pass
    #[arg(long, value_name = "PATH")]
    allow_list: Option<PathBuf>,

    /// How many varied reruns of an action must match the build; more catch rarer flaws
    #[arg(long, value_name = "NUM", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    reruns: u16,

    /// Tell only whether each action is reproducible, and look for no causes
    #[arg(long)]
    quick: bool,

    /// Stop searching after this many reruns of an action, and say what is still unknown
    #[arg(long, value_name = "NUM", value_parser = clap::value_parser!(u16).range(1..))]
    max_reruns: Option<u16>,

    /// Vary these causes too: names with commas between them, or `all`
    #[arg(long, value_name = "CAUSES")]
    vary: Vec<CauseSelection>,

    /// Do not vary these causes; with `all`, vary only those that --vary names
    #[arg(long, value_name = "CAUSES")]
    no_vary: Vec<CauseSelection>,

    /// Write the report as JSON; - is stdout
    #[arg(long, value_name = "PATH")]
    json: Option<PathBuf>,

    /// Write the report as one self-contained page
    #[arg(long, value_name = "PATH")]
    html: Option<PathBuf>,

    /// Save both versions of each output that differs in this directory
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,

    #[command(flatten)]
    pub build: BuildCommand,
}

impl AuditCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        let log = &*context.console;
        context.invoke("audit", &self.build.request, |invocation| {
            self.require_local(log).map_err(Error::request)?;
            let invocation = &invocation.adjusted(|settings| settings.remote_cache = None);
            let (workspace, plan) = self.build.plan(invocation, Caches::ACTIONS, None)?;
            let allow_list = self.allow_list(&workspace, log).map_err(Error::input)?;
            AuditSettings::require_strict(workspace.runner())?;
            let build = invocation.build("Building", &workspace, &plan)?;
            // Failed tests are no reason to leave the rest unaudited.
            let presented = match self.build.present(invocation, &workspace, &plan, &build, None) {
                presented @ (Ok(()) | Err(Failure::FailedArtifacts)) => presented,
                failure => return failure,
            };
            let report =
                belljar_driver::audit(&build, AuditSettings { search: self.search(), allow_list })?;
            ui::audit::show(&report, log);
            self.save(&report, invocation.store)?;
            if report.findings.is_empty() { presented } else { Err(Failure::Findings) }
        })
    }

    fn search(&self) -> SearchSettings {
        SearchSettings {
            reruns: self.reruns.into(),
            max_reruns: self.max_reruns.map(usize::from),
            is_quick: self.quick,
            vary: self.vary.iter().copied().collect(),
            no_vary: self.no_vary.iter().copied().collect(),
        }
    }

    fn require_local(&self, log: &dyn Log) -> Result<()> {
        if self.build.request.workspace.remote.backend(log)?.is_local() {
            return Ok(());
        }
        let cause = "an audit varies this machine's sandbox, so it takes no endpoint";
        let help = "`belljar rebuild` works remotely; --norc leaves out the rc file's endpoint";
        Err(Diagnostic::new(cause).help(help).into())
    }

    fn allow_list(&self, workspace: &Workspace, log: &dyn Log) -> Result<AllowList> {
        let Some(path) = &self.allow_list else { return Ok(AllowList::default()) };
        let repositories = workspace.repositories();
        Ok(AllowList::parse(&JsonFile::read(path, log)?, &repositories[repositories.main].name)?)
    }

    fn save(&self, report: &AuditReport, store: &Store) -> Outcome {
        if let Some(path) = &self.json {
            let json = serde_json::to_string_pretty(report).map_err(anyhow::Error::from)?;
            to_file_or_stdout(path, verbatim(json + "\n"))?;
        }
        if let Some(path) = &self.html {
            to_file(path, verbatim(belljar_audit::page(report)))?;
        }
        if let Some(directory) = &self.keep {
            belljar_audit::save_differences(report, store, directory)?;
        }
        Ok(())
    }
}
