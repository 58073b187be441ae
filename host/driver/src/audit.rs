//! Audits a build: finds the actions that are not reproducible, and why.

use belljar_audit::report::AuditReport;
use belljar_audit::{AllowList, Auditor, ReportBuilder, SearchSettings};
use belljar_base::json::reparse;
use belljar_base::text::count;
use belljar_build::Runner;
use belljar_executor::SandboxLevel;
use belljar_report::Diagnostic;

use crate::build::Build;
use crate::error::{Error, Result};
use crate::session::Session;

#[derive(Default)]
pub struct AuditSettings {
    pub search: SearchSettings,
    pub allow_list: AllowList,
}

impl AuditSettings {
    /// Fails unless actions get the strict sandbox, which is worth knowing before a long build.
    pub fn require_strict(runner: &Runner) -> Result {
        if runner.probe()? == SandboxLevel::Strict {
            return Ok(());
        }
        let error =
            Diagnostic::new("an audit needs the strict sandbox, to vary what an action sees")
                .help("`belljar doctor` says how to get it; `belljar rebuild` works without it");
        Err(anyhow::Error::from(error).into())
    }
}

/// Runs each action of a build again under other circumstances. A finding is not an error.
pub fn audit(build: &Build, settings: AuditSettings) -> Result<AuditReport> {
    let Session { log, runner, store, caches, .. } = &build.session;
    let is_local = runner.settings().remote.as_ref().is_none_or(|remote| remote.backend.is_local())
        && runner.remote_cache().is_none();
    if caches.reads_targets || caches.last_build || !is_local {
        let cause = "an audit needs a local build that has visited every action";
        return Err(Error::request(Diagnostic::new(cause)));
    }
    AuditSettings::require_strict(runner)?;
    let actions = build.finished.actions().count();
    if actions == 0 {
        let error =
            Diagnostic::new(format!("there is nothing to audit: {} needs no action", build.title));
        return Err(Error::input(error.help("name a target that builds something")));
    }
    log.info(&format!("Auditing {}.", count(actions, "action")));
    let (finished, runner, log) = (build.finished.clone(), runner.clone(), log.clone());
    let verdicts = Auditor { finished, runner, search: settings.search, log }.run()?;
    let describer = ReportBuilder::new(&build.finished, &build.goals, store);
    Ok(describer.report(
        &reparse(&build.title),
        &verdicts,
        &settings.search,
        settings.allow_list,
    )?)
}
