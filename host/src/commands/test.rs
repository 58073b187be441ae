//! `test`: builds the targets that are tainted "test", and reports on the tests in them.

use std::io::Write;
use std::num::NonZeroU16;
use std::path::PathBuf;

use anyhow::Result;
use belljar_base::text::{count, harmless};
use belljar_diff::escape;
use belljar_driver::testing::{LabelPattern, TestCase, TestOptions, TestStatus, Tests, totals};
use belljar_driver::{Caches, Error};
use belljar_report::Diagnostic;
use serde_json::json;

use crate::exit::{Failure, Outcome};
use crate::invocation::Context;
use crate::options::request::{RequestOptions, all_by_default};
use crate::output::{print_json, to_file, to_stdout};
use crate::ui::junit;

#[derive(clap::Args)]
#[command(mut_arg("words", all_by_default))]
pub struct TestCommand {
    /// Run only the tests whose label contains this, which may have * and ?; may be given several times
    #[arg(long, value_name = "PATTERN", value_parser = LabelPattern::new)]
    filter: Vec<LabelPattern>,

    /// Run the tests even if they have passed before; the same as --repeat 1
    #[arg(long)]
    rerun: bool,

    /// Run each test this many times, past the cache; it fails if any run does
    #[arg(long, value_name = "NUM")]
    repeat: Option<NonZeroU16>,

    /// Also show what the tests that pass have printed
    #[arg(long)]
    show_output: bool,

    /// Print JSON instead of text
    #[arg(long)]
    json: bool,

    /// Write the results as JUnit XML
    #[arg(long, value_name = "PATH")]
    junit: Option<PathBuf>,

    #[command(flatten)]
    pub request: RequestOptions,
}

impl TestCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        // An earlier run's results must not pass for those of one that ends before any test.
        if let Some(path) = &self.junit
            && path.symlink_metadata().is_ok_and(|status| status.is_file())
        {
            _ = std::fs::remove_file(path);
        }
        let options = TestOptions {
            filters: self.filter.clone(),
            repeat: self.repeat.or(self.rerun.then_some(NonZeroU16::MIN)),
            keeps_output: self.show_output,
        };
        let caches = if options.changes_plan() { Caches::TARGETS } else { Caches::ALL };
        context.invoke("test", &self.request, |invocation| {
            let (workspace, selection) = invocation.select(&self.request, caches)?;
            let tests = Tests::of(invocation.analyse(&workspace, selection)?, &workspace, &options);
            let tests = tests.ok_or_else(|| Error::input(self.no_tests()))?;
            let built = invocation
                .follow("Testing", &workspace, &tests.plan, |it| tests.run(&workspace, it))
                .map(drop);
            // The build starts over then, and is reported once.
            if built.is_err() && invocation.store.first_damage().is_some() {
                return built;
            }
            let cases = tests.cases(&workspace);
            built.and(self.report(&cases))?;
            let have_passed = cases.iter().all(|case| case.verdict == TestStatus::Passed);
            if have_passed { Ok(()) } else { Err(Failure::FailedArtifacts) }
        })
    }

    fn no_tests(&self) -> Diagnostic {
        let which = if self.filter.is_empty() { "" } else { " whose label --filter matches" };
        Diagnostic::new(format!("there is no test in {}{which}", self.request.words.join(" ")))
            .note("a test is a target that is tainted \"test\" and has an action that may fail")
    }

    fn report(&self, cases: &[TestCase]) -> Outcome {
        if self.json {
            print_json(&json!({"format": 1, "tests": cases}))?;
        } else {
            to_stdout(|out| write_text(cases, out))?;
        }
        self.junit.iter().try_for_each(|path| to_file(path, |out| junit::write(cases, out)))
    }
}

fn write_text(cases: &[TestCase], out: &mut dyn Write) -> Result<()> {
    for case in cases {
        if let Some(output) = &case.output {
            writeln!(out, "--- {}: passed\n{}\n", escape(case.name.as_bytes()), harmless(output))?;
        }
        let Some(failure) = &case.failure else { continue };
        writeln!(out, "--- {}: {}", escape(case.name.as_bytes()), harmless(&failure.message))?;
        failure.output.iter().try_for_each(|output| writeln!(out, "{}", harmless(output)))?;
        failure.notes.iter().try_for_each(|note| writeln!(out, "note: {}", harmless(note)))?;
        writeln!(out)?;
    }
    for case in cases {
        let verdict = match case.verdict {
            TestStatus::Passed => "passed",
            TestStatus::Failed => "FAILED",
            TestStatus::NotRun => "NOT RUN",
        };
        let remark = if case.cached { " (cached)" } else { "" };
        writeln!(out, "{verdict:7} {}{remark}", escape(case.name.as_bytes()))?;
    }
    let [passed, failed, not_run] = totals(cases);
    write!(out, "{}: {passed} passed, {failed} failed", count(cases.len(), "test"))?;
    if not_run > 0 {
        write!(out, ", {not_run} not run")?;
    }
    Ok(writeln!(out, ".")?)
}
