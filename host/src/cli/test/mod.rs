//! `test`: builds the targets that are tainted "test", and reports on the tests in them.

mod cases;
mod junit;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use belljar_diff::escape;
use belljar_report::Diagnostic;
use serde_json::json;

pub use cases::TestRuns;
use cases::{Case, Verdict};

use super::build::Job;
use super::console::Console;
use super::exit::{Abort, Exit, OrExit, Outcome};
use super::output::{print_json, to_file, to_stdout};
use super::persona::Persona;
use super::profile::Profile;
use super::request::{Analysis, Request};
use super::selection::all_by_default;
use super::session::Caches;
use super::several;
use belljar_analysis::Analysed;
use belljar_base::text::count;
use belljar_base::text::harmless;

#[derive(clap::Args)]
#[command(mut_arg("words", all_by_default))]
pub struct Test {
    /// Print JSON instead of text
    #[arg(long)]
    json: bool,

    /// Write the results as JUnit XML
    #[arg(long, value_name = "PATH")]
    junit: Option<PathBuf>,

    #[command(flatten)]
    pub request: Request,
}

impl Test {
    pub fn run(&self, console: &Arc<Console>) -> Outcome {
        // An earlier run's results must not pass for those of one that ends before any test.
        let is_file = |path: &&PathBuf| path.symlink_metadata().is_ok_and(|it| it.is_file());
        self.junit.iter().filter(is_file).for_each(|path| _ = std::fs::remove_file(path));
        Profile::around("test", &self.request, |profile| {
            let caches = Caches { last_build: true, ..Caches::ALL };
            let prepared = self.request.prepare(console, Persona::Belljar, caches)?;
            let mut job = Job::new(only_tests(self.request.analyse(prepared, profile)?));
            let goals = job.artifacts.values().chain(job.runfiles.values()).copied();
            let mut actions = job.graph.actions_behind(goals);
            actions.retain(|action| job.graph.action(*action).may_fail.is_some());
            if actions.is_empty() {
                return Err(self.no_tests()).or_exit(Exit::Failure);
            }
            let runs = job.session.tests.insert(Arc::default()).clone();
            let built = job.build("Testing", profile).map(drop);
            // The build starts over then, and is reported once.
            if built.is_err() && job.session.store.first_damage().is_some() {
                return built;
            }
            let cases = runs.cases(&job.graph, &actions, &job.session.repositories);
            built.and(self.report(&cases))?;
            match cases.iter().all(|case| case.verdict == Verdict::Passed) {
                true => Ok(()),
                false => Err(Abort::quietly(Exit::FailedArtifacts)),
            }
        })
    }

    fn no_tests(&self) -> Diagnostic {
        Diagnostic::new(format!("there is no test in {}", self.request.words.join(" ")))
            .note("a test is a target that is tainted \"test\" and has an action that may fail")
    }

    fn report(&self, cases: &[Case]) -> Outcome {
        if self.json {
            print_json(&json!({"format": 1, "tests": cases}))?;
        } else {
            to_stdout(|out| write_text(cases, out))?;
        }
        self.junit.iter().try_for_each(|path| to_file(path, |out| junit::write(cases, out)))
    }
}

fn only_tests(mut analysis: Analysis) -> Analysis {
    let is_test = |result: &Analysed| result.tainted.iter().any(|taint| taint == "test");
    analysis.parts.retain(|part| is_test(&part.result));
    if !is_test(&analysis.result) {
        analysis.result.artifacts.clear();
        analysis.result.runfiles.clear();
    } else if !analysis.parts.is_empty() {
        analysis.result = several::side_by_side(&analysis.parts);
    }
    analysis
}

fn write_text(cases: &[Case], out: &mut dyn Write) -> Result<()> {
    for case in cases {
        let Some(failure) = &case.failure else { continue };
        writeln!(out, "--- {}: {}", escape(case.name.as_bytes()), harmless(&failure.message))?;
        failure.output.iter().try_for_each(|output| writeln!(out, "{}", harmless(output)))?;
        failure.notes.iter().try_for_each(|note| writeln!(out, "note: {}", harmless(note)))?;
        writeln!(out)?;
    }
    for case in cases {
        let verdict = match case.verdict {
            Verdict::Passed => "passed",
            Verdict::Failed => "FAILED",
            Verdict::NotRun => "NOT RUN",
        };
        let remark = if case.cached { " (cached)" } else { "" };
        writeln!(out, "{verdict:7} {}{remark}", escape(case.name.as_bytes()))?;
    }
    let [passed, failed, not_run] = cases::totals(cases);
    write!(out, "{}: {passed} passed, {failed} failed", count(cases.len(), "test"))?;
    if not_run > 0 {
        write!(out, ", {not_run} not run")?;
    }
    Ok(writeln!(out, ".")?)
}
