//! Draws the report as one page, which has no scripts and loads nothing.

use belljar_base::text::{command_line, count};
use belljar_diff::{DiffLine, DiffSide, Difference, Explanation};
use serde_json::Value;

use crate::markup::HtmlWriter;
use crate::report::{
    AuditReport, CauseProof, Culprit, Finding, FlawRoute, HostFileUse, NotVaried, some_of,
    visibility,
};

const HEAD: &str = r#"<!DOCTYPE html>
<html lang=en>
<meta charset=utf-8>
<meta http-equiv=Content-Security-Policy content="default-src 'none'; style-src 'unsafe-inline'">
<meta name=viewport content="width=device-width, initial-scale=1">
"#;

pub fn page(report: &AuditReport) -> String {
    let mut page = HtmlWriter::default();
    page.raw(HEAD);
    page.leaf("title", format_args!("Audit of {}", name(&report.target)));
    page.element("style", |page| page.raw(include_str!("page.css")));
    page.element("main", |page| {
        summary(page, report);
        not_varied(page, &report.not_varied);
        findings(page, "Findings", &report.findings, 1);
        findings(page, "Allowed", &report.allowed, 1 + report.findings.len());
        if !report.unused_allowances.is_empty() {
            page.leaf("h2", "Unused entries of the allow-list");
            page.element("ul", |page| {
                report.unused_allowances.iter().for_each(|it| page.leaf("li", it))
            });
        }
        host_files(page, &report.host_files, report.summary.unrecorded);
    });
    page.raw("\n");
    page.finish()
}

fn summary(page: &mut HtmlWriter, report: &AuditReport) {
    let AuditReport { summary, findings, .. } = report;
    page.element(
        if findings.is_empty() { "header class=good" } else { "header class=bad" },
        |page| {
            page.element("p class=quiet", |page| {
                page.text("Reproducibility audit of ");
                target(page, &report.target, &report.configuration);
            });
            page.leaf("h1", report.headline());
        },
    );
    let hidden = findings.iter().filter(|finding| finding.hidden).count();
    let figures = [
        ("li class=good", summary.clean, "clean"),
        ("li class=bad", findings.len() - hidden, "flawed in sandbox"),
        ("li class=hidden", hidden, "flawed only outside"),
        ("li", report.allowed.len(), "allowed"),
        ("li", summary.reruns, "reruns"),
        ("li", summary.cached, "verdicts from cache"),
    ];
    page.element("ul class=figures", |page| {
        for (tag, number, label) in figures {
            page.element(if number > 0 { tag } else { "li" }, |page| {
                page.leaf("b", number);
                page.text(label);
            });
        }
    });
    table(
        page,
        &["Output", "Target", "Causes"],
        findings.iter().zip(1..),
        |page, (finding, number)| {
            page.element("td class=path", |page| page.link(number, some_of(&finding.outputs)));
            page.leaf("td class=path", name(&finding.target));
            page.element("td", |page| finding.evidence.iter().for_each(|proof| cause(page, proof)));
        },
    );
}

fn not_varied(page: &mut HtmlWriter, gaps: &[NotVaried]) {
    if gaps.is_empty() {
        return;
    }
    page.leaf("h2", "Not varied");
    page.leaf("p", "In these actions, a flaw with that cause would pass, or be taken for random.");
    table(page, &["Cause", "Why", "Where"], gaps, |page, gap| {
        page.leaf("td", gap.cause);
        page.leaf("td", &gap.reason);
        page.element("td", |page| {
            page.element("details", |page| {
                page.leaf("summary", count(gap.actions.len(), "action"));
                gap.targets.iter().for_each(|target| page.leaf("div class=path", name(target)));
            });
        });
    });
}

fn findings(page: &mut HtmlWriter, heading: &str, findings: &[Finding], first_number: usize) {
    if !findings.is_empty() {
        page.leaf("h2", heading);
    }
    for (it, number) in findings.iter().zip(first_number..) {
        page.anchor(number);
        page.element("article", |page| finding(page, it));
    }
}

fn finding(page: &mut HtmlWriter, finding: &Finding) {
    page.leaf("h3 class=path", some_of(&finding.outputs));
    page.element("dl", |page| {
        page.leaf("dt", "Target");
        page.element("dd", |page| {
            target(page, &finding.target, &finding.configuration);
            if let Some(place) = &finding.defined_at {
                page.leaf("span class='path quiet'", format_args!(" at {place}"));
            }
        });
        page.leaf("dt", "Command");
        page.leaf("dd class='path command'", command_line(&finding.command));
        page.leaf("dt", "Action");
        page.leaf("dd class='path quiet'", &finding.action);
        if !finding.routes.is_empty() {
            page.leaf("dt", "Reaches");
            page.element("dd", |page| routes(page, &finding.routes, finding.more_routes));
        }
        if !finding.undecided.is_empty() {
            page.leaf("dt", "Undecided");
            page.leaf("dd", finding.undecided.join(", "));
        }
        for reason in &finding.reasons {
            page.leaf("dt", "Allowed");
            page.leaf("dd", reason);
        }
    });
    for it in &finding.evidence {
        page.element("section", |page| proof(page, it, finding));
    }
}

fn routes(page: &mut HtmlWriter, routes: &[FlawRoute], are_more: bool) {
    for route in routes {
        page.element("ol class=route", |page| {
            // The last output is mostly the artifact itself, under the same name.
            let stops = route.through.iter().filter(|stop| stop.output != route.artifact);
            stops.for_each(|stop| page.leaf("li", &stop.output));
            page.leaf("li class=goal", &route.artifact);
        });
    }
    if are_more {
        page.leaf("span class=quiet", "and more");
    }
}

fn culprit(page: &mut HtmlWriter, culprit: &Culprit) {
    page.leaf("dt", "Culprit");
    page.element("dd", |page| {
        page.element("details", |page| {
            page.leaf("summary class=path", culprit.deed());
            page.leaf("div class='path command'", command_line(&culprit.command));
            for parent in &culprit.parents {
                page.leaf(
                    "div class='path quiet'",
                    format_args!("run by {}", command_line(parent)),
                );
            }
        });
        page.element("ol class=route", |page| {
            culprit.through.iter().for_each(|step| page.leaf("li", step.label()));
        });
        if let Some(remedy) = &culprit.remedy {
            page.leaf("p class=remedy", format_args!("Remedy: {remedy}"));
        }
    });
}

fn proof(page: &mut HtmlWriter, proof: &CauseProof, finding: &Finding) {
    page.element("h4", |page| {
        cause(page, proof);
        page.text(proof.claim());
        page.leaf("span class='quiet visibility'", visibility(proof.hidden));
    });
    page.element("dl", |page| finding.culprits_of(proof.cause).for_each(|it| culprit(page, it)));
    page.element("p class=runs", |page| {
        page.leaf("span class=first", format_args!("− {}", proof.runs[0]));
        page.leaf("span class=second", format_args!("+ {}", proof.runs[1]));
    });
    if let Some(failure) = &proof.failure {
        page.leaf(
            "h5",
            format_args!("Fails with {} ({})", failure.ending, proof.runs[failure.run]),
        );
        if !failure.stderr.is_empty() {
            page.element("div class=lines", |page| {
                failure.stderr.iter().for_each(|it| page.leaf("div", it))
            });
        }
    }
    for differing in &proof.differences {
        match &differing.explanation {
            Some(it) => explanation(page, &differing.output, it),
            None => page.leaf("h5", format_args!("{} differs too", differing.output)),
        }
    }
}

fn explanation(page: &mut HtmlWriter, output: &str, explanation: &Explanation) {
    let (followers, roots): (Vec<_>, Vec<_>) =
        explanation.differences.iter().partition(|difference| difference.consequence);
    roots.iter().for_each(|it| difference(page, output, it));
    if !followers.is_empty() {
        page.element("details", |page| {
            page.leaf(
                "summary",
                format_args!("{} as a consequence", count(followers.len(), "difference")),
            );
            followers.iter().for_each(|it| difference(page, output, it));
        });
    }
    explanation.limits_reached.iter().for_each(|limit| page.leaf("p class=quiet", limit));
    let mut told = Vec::new();
    for clue in explanation.differences.iter().flat_map(|difference| &difference.clues) {
        if !told.contains(&&clue.remedy) {
            told.push(&clue.remedy);
            page.element("p class=remedy", |page| {
                page.leaf("b", format_args!("It holds {clue}. "));
                page.text(format_args!("Remedy: {}", clue.remedy));
            });
        }
    }
}

fn difference(page: &mut HtmlWriter, output: &str, difference: &Difference) {
    page.element("h5", |page| {
        let separator = if difference.path.is_empty() { "" } else { " > " };
        page.leaf("span class=path", format_args!("{output}{separator}{}", difference.place()));
        page.leaf("span class=quiet", format_args!(": {}", difference.what));
    });
    if !difference.lines.is_empty() {
        page.element("div class=lines", |page| {
            difference.lines.iter().for_each(|it| line(page, difference, it))
        });
    }
}

/// Draws one line of a difference, and marks the value that a clue is about.
fn line(page: &mut HtmlWriter, difference: &Difference, DiffLine { side, text }: &DiffLine) {
    let (tag, version) = match side {
        DiffSide::First => ("div class=first", Some(0)),
        DiffSide::Second => ("div class=second", Some(1)),
        DiffSide::Both => ("div", None),
        DiffSide::Note => ("div class=quiet", None),
    };
    let marked = difference.clues.iter().find_map(|clue| {
        let value = &clue.values.as_ref()?[version?];
        text.split_once(value.as_str()).map(|(before, after)| (before, value, after))
    });
    page.element(tag, |page| {
        page.text(side.prefix());
        let Some((before, value, after)) = marked else { return page.text(text) };
        page.text(before);
        page.leaf("mark", value);
        page.text(after);
    });
}

fn host_files(page: &mut HtmlWriter, files: &[HostFileUse], unrecorded: usize) {
    page.leaf("h2", "Files of the host");
    if unrecorded > 0 {
        page.leaf("p", format_args!("Nothing was recorded for {}.", count(unrecorded, "action")));
    }
    page.element("details", |page| {
        let paths = count(files.len(), "path");
        page.leaf("summary", format_args!("The build depended on {paths} outside its inputs"));
        table(page, &["Path", "Found", "Actions"], files, |page, file| {
            page.leaf("td class=path", &file.path);
            page.leaf("td class='path quiet'", &file.state);
            page.leaf("td", file.actions);
        });
    });
}

/// Draws a table, unless it would have no rows.
fn table<T>(
    page: &mut HtmlWriter,
    headings: &[&str],
    rows: impl IntoIterator<Item = T>,
    cells: impl Fn(&mut HtmlWriter, T),
) {
    let mut rows = rows.into_iter().peekable();
    if rows.peek().is_some() {
        page.element("table", |page| {
            page.element("tr", |page| headings.iter().for_each(|it| page.leaf("th", it)));
            rows.for_each(|row| page.element("tr", |page| cells(page, row)));
        });
    }
}

fn cause(page: &mut HtmlWriter, proof: &CauseProof) {
    page.leaf(
        if proof.hidden { "span class='cause hidden'" } else { "span class=cause" },
        proof.cause,
    );
}

fn target(page: &mut HtmlWriter, target: &Value, configuration: &Value) {
    page.leaf("span class=path", name(target));
    if configuration.as_object().is_some_and(|variables| !variables.is_empty()) {
        page.leaf("span class='path quiet'", format_args!(" {configuration}"));
    }
}

/// Returns `@repository//module:name`, without the repository if that has no name.
fn name(target: &Value) -> String {
    // This is an anonymous target, or the labels of a request for several.
    if target[0] != "@" {
        return target.to_string();
    }
    let [repository, module, name] =
        [1, 2, 3].map(|part| target[part].as_str().unwrap_or_default());
    let name = if name.is_empty() { r#""""# } else { name };
    format!("{}{repository}//{module}:{name}", if repository.is_empty() { "" } else { "@" })
}
