//! Test results as JUnit XML, in the form that CI servers read.
//!
//! Invariant: the file is well-formed, whatever a test prints or is called.

use std::io::Write;

use anyhow::Result;
use belljar_driver::testing::{TestCase, TestFailure, TestStatus, totals};

/// Each module is a suite.
pub fn write(cases: &[TestCase], out: &mut dyn Write) -> Result<()> {
    writeln!(out, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
    writeln!(out, "<testsuites {}>", counts(cases))?;
    for suite in cases.chunk_by(|a, b| a.module == b.module) {
        writeln!(out, r#"  <testsuite name="{}" {}>"#, escape(&suite[0].module), counts(suite))?;
        suite.iter().try_for_each(|case| write_case(case, out))?;
        writeln!(out, "  </testsuite>")?;
    }
    Ok(writeln!(out, "</testsuites>")?)
}

fn write_case(case: &TestCase, out: &mut dyn Write) -> Result<()> {
    let (name, module, seconds) = (escape(&case.name), escape(&case.module), case.seconds);
    let start = format!(r#"    <testcase name="{name}" classname="{module}" time="{seconds:.3}""#);
    let content = match (&case.failure, case.verdict) {
        (Some(TestFailure { message, output, notes }), _) => {
            let text: Vec<_> = output.iter().chain(notes).map(|part| escape(part)).collect();
            format!(r#"<failure message="{}">{}</failure>"#, escape(message), text.join("\n"))
        }
        (None, TestStatus::NotRun) => {
            r#"<error message="not run, because the build failed"/>"#.into()
        }
        (None, _) => match &case.output {
            Some(output) => format!("<system-out>{}</system-out>", escape(output)),
            None => return Ok(writeln!(out, "{start}/>")?),
        },
    };
    Ok(writeln!(out, "{start}>\n      {content}\n    </testcase>")?)
}

fn counts(cases: &[TestCase]) -> String {
    let ([_, failures, errors], tests) = (totals(cases), cases.len());
    let seconds: f64 = cases.iter().map(|case| case.seconds).sum();
    format!(r#"tests="{tests}" failures="{failures}" errors="{errors}" time="{seconds:.3}""#)
}

fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '"' => escaped += "&quot;",
            '\t' | '\n' => escaped.push(character),
            // XML has no way to write most of these, not even by number.
            ..' ' | '\u{fffe}' | '\u{ffff}' => escaped.extend(character.escape_default()),
            _ => escaped.push(character),
        }
    }
    escaped
}
