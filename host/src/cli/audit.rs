//! `audit`: builds, and finds out which actions are not reproducible, and why.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use belljar_executor::SandboxLevel;
use belljar_report::{Diagnostic, JsonFile};

use super::audit_log;
use super::build::{Build, Job};
use super::console::Console;
use super::exit::{Abort, Exit, OrExit, Outcome};
use super::output::{to_file, to_file_or_stdout};
use super::persona::Persona;
use super::profile::Profile;
use super::session::{Caches, Session};
use belljar_audit::report::Report;
use belljar_audit::{self as audit, AllowList, Describer};
use belljar_base::json::reparse;
use belljar_base::text::count;
use belljar_build::Finished;
use belljar_graph::Staged;

#[derive(clap::Args)]
pub struct Audit {
    /// A file that lists the flaws that are known, and are to pass
    #[arg(long, value_name = "PATH")]
    allow_list: Option<PathBuf>,

    /// How many varied reruns of an action must match the build; more catch rarer flaws
    #[arg(long, value_name = "NUM", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    reruns: u16,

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
    pub build: Build,
}

impl Audit {
    pub fn run(&self, console: &Arc<Console>, persona: Persona) -> Outcome {
        Profile::around("audit", &self.build.request, |profile| {
            // A cached export target would hide its actions.
            let caches = Caches { actions: true, ..Caches::NONE };
            self.require_local(console).or_exit(Exit::Usage)?;
            let job = self.build.analyse(console, persona, profile, caches)?;
            let allow_list = self.allow_list(&job.session).or_exit(Exit::Failure)?;
            require_strict(&job.session).or_exit(Exit::Environment)?;
            let finished = job.build("Building", profile)?;
            // Failed tests are no reason to leave the rest unaudited.
            let built = match self.build.present(&job, &finished, None) {
                Err(abort) if abort.code != Exit::FailedArtifacts as u8 => return Err(abort),
                built => built,
            };
            let report = self.audit(&job, &finished, allow_list)?;
            audit_log::show(&report, &*job.session.log);
            self.save(&report, &job.session)?;
            if report.findings.is_empty() { built } else { Err(Abort::quietly(Exit::Findings)) }
        })
    }

    fn require_local(&self, console: &Console) -> Result<()> {
        let backend = self.build.request.remote.backend(console)?;
        if backend.address.is_none() && backend.dispatch.is_empty() {
            return Ok(());
        }
        let error =
            Diagnostic::new("an audit varies this machine's sandbox, so it takes no endpoint");
        Err(error
            .help("`belljar rebuild` works remotely; --norc leaves out the rc file's endpoint")
            .into())
    }

    fn allow_list(&self, session: &Session) -> Result<AllowList> {
        let Some(path) = &self.allow_list else { return Ok(AllowList::default()) };
        let main = &session.repositories[session.repositories.main].name;
        Ok(AllowList::parse(&JsonFile::read(path, &*session.log)?, main)?)
    }

    fn audit(&self, job: &Job, finished: &Finished, allow_list: AllowList) -> Outcome<Report> {
        let Session { log, runner, store, .. } = &job.session;
        let actions = finished.actions().count();
        if actions == 0 {
            let error = Diagnostic::new(format!(
                "there is nothing to audit: {} needs no action",
                job.title
            ));
            return Err(error.help("name a target that builds something")).or_exit(Exit::Failure);
        }
        log.info(&format!("Auditing {}.", count(actions, "action")));
        let (runner, log, reruns) = (runner.clone(), log.clone(), self.reruns.into());
        let verdicts = audit::Audit { finished: finished.clone(), runner, reruns, log }.run();
        let goals: Staged = job.runfiles.clone().into_iter().chain(job.artifacts.clone()).collect();
        let describer = Describer::new(finished, &goals, store);
        let report =
            verdicts.and_then(|it| describer.report(&reparse(&job.title), &it, allow_list));
        report.or_exit(Exit::Environment)
    }

    fn save(&self, report: &Report, session: &Session) -> Outcome {
        if let Some(path) = &self.json {
            to_file_or_stdout(path, |out| {
                Ok(writeln!(out, "{}", serde_json::to_string_pretty(report)?)?)
            })?;
        }
        if let Some(path) = &self.html {
            to_file(path, |out| Ok(out.write_all(audit::page(report).as_bytes())?))?;
        }
        let kept =
            self.keep.as_ref().map(|directory| audit::keep(report, &session.store, directory));
        kept.unwrap_or(Ok(())).or_exit(Exit::Environment)
    }
}

fn require_strict(session: &Session) -> Result<()> {
    if session.runner.probe()? == SandboxLevel::Strict {
        return Ok(());
    }
    let error = Diagnostic::new("an audit needs the strict sandbox, to vary what an action sees");
    Err(error
        .help("`belljar doctor` says how to get it; `belljar rebuild` works without it")
        .into())
}
