//! Turns the report of an audit into messages.

use belljar_audit::report::{AuditReport, CauseProof, Culprit, Finding, some_of, visibility};
use belljar_base::text::count;
use belljar_diff::escape;
use belljar_report::Log;
use serde_json::json;

/// The findings after these get one line each.
const FINDINGS_IN_FULL: usize = 10;
const LINES_FOR_A_CAUSE: usize = 24;
const CULPRITS_SHOWN: usize = 3;
const ROUTES_SHOWN: usize = 3;
const COMMAND_BYTES: usize = 400;

pub fn show(report: &AuditReport, log: &dyn Log) {
    for (number, finding) in report.findings.iter().enumerate() {
        let details = if number < FINDINGS_IN_FULL { details(finding) } else { Vec::new() };
        log.warn(&text([heading(finding)].into_iter().chain(details)));
    }
    for finding in &report.allowed {
        let reasons = finding.reasons.iter().map(|reason| format!("  {reason}"));
        log.info(&text([format!("Allowed: {}", heading(finding))].into_iter().chain(reasons)));
    }
    for place in &report.unused_allowances {
        log.warn(&text([format!("The allow-list's entry at {place} covers nothing.")]));
    }
    let (left_out, failed): (Vec<_>, Vec<_>) =
        report.not_varied.iter().partition(|gap| gap.by_choice);
    if !left_out.is_empty() {
        let causes: Vec<_> = left_out.iter().map(|gap| gap.cause).collect();
        log.info(&format!("Not varied: {} (see --vary).", causes.join(", ")));
    }
    for gap in failed {
        let targets: Vec<_> = gap.targets.iter().map(ToString::to_string).collect();
        let (actions, targets) = (count(gap.actions.len(), "action"), some_of(&targets));
        let heading = format!("Could not vary {} for {actions}: {}", gap.cause, gap.reason);
        log.warn(&text([heading, format!("  in {targets}")]));
    }
    let summary = &report.summary;
    let (reruns, cached) = (count(summary.reruns, "rerun"), count(summary.cached, "verdict"));
    log.info(&format!("{} ({reruns}, {cached} from cache).", report.headline()));
}

fn heading(finding: &Finding) -> String {
    let outputs: Vec<_> = finding.outputs.iter().map(|path| json!(path).to_string()).collect();
    let causes = finding.causes.join(", ");
    format!("{} of {} is not reproducible: {causes}", some_of(&outputs), finding.target)
}

fn details(finding: &Finding) -> Vec<String> {
    let mut command = json!(finding.command).to_string();
    if command.len() > COMMAND_BYTES {
        command.replace_range(command.floor_char_boundary(COMMAND_BYTES).., "...");
    }
    let mut lines: Vec<_> =
        finding.defined_at.iter().map(|at| format!("defined at {at}")).collect();
    lines.extend([format!("action {}", finding.action), format!("command {command}")]);
    let artifacts: Vec<_> = finding.routes.iter().map(|it| it.artifact.as_str()).collect();
    let (shown, more) = artifacts.split_at(artifacts.len().min(ROUTES_SHOWN));
    if !shown.is_empty() {
        let more = if more.is_empty() { "" } else { " and more" };
        lines.push(format!("reaches {}{more}", shown.join(", ")));
    }
    for proof in &finding.evidence {
        lines.push(format!("{}: {}", proof.cause, proof.claim()));
        let culprits: Vec<_> = finding.culprits_of(proof.cause).take(CULPRITS_SHOWN).collect();
        lines.extend(culprits.iter().flat_map(|it| culprit(it)));
        let mut evidence = evidence(proof);
        // The tool's remedy takes the place of those that were guessed from the bytes.
        if culprits.first().is_some_and(|it| it.remedy.is_some()) {
            evidence.retain(|line| !line.starts_with("    remedy: "));
        }
        if evidence.len() > LINES_FOR_A_CAUSE {
            // Remedies are worth more than the lines between them.
            let cut = evidence.split_off(LINES_FOR_A_CAUSE);
            evidence.push(format!("[{} left out; --html FILE has all]", count(cut.len(), "line")));
            evidence
                .extend(cut.into_iter().filter(|line| line.starts_with("    remedy: ")).take(3));
        }
        lines.extend(evidence.iter().map(|line| format!("  {line}")));
    }
    if !finding.undecided.is_empty() {
        lines.push(format!("neither blamed nor cleared: {}", finding.undecided.join(", ")));
    }
    lines
}

fn culprit(culprit: &Culprit) -> Vec<String> {
    let mut lines = vec![format!("  culprit: {}", culprit.deed())];
    if culprit.parents.len() > 1 {
        lines.push(format!("    started as {}", culprit.lineage().join(" > ")));
    }
    if culprit.through.len() > 1 {
        let steps: Vec<_> = culprit.through.iter().map(|step| step.label()).collect();
        lines.push(format!("    through {}", steps.join(" > ")));
    }
    lines.extend(culprit.remedy.iter().map(|remedy| format!("    remedy: {remedy}")));
    lines
}

fn evidence(proof: &CauseProof) -> Vec<String> {
    let [first, second] = &proof.runs;
    let mut lines = vec![
        format!("({})", visibility(proof.hidden)),
        format!("--- {first}"),
        format!("+++ {second}"),
    ];
    if let Some(failure) = &proof.failure {
        lines.push(format!("it fails with {} ({})", failure.ending, proof.runs[failure.run]));
        lines.extend(failure.stderr.iter().map(|line| format!("  {line}")));
    }
    for differing in &proof.differences {
        let [first, second] = differing.versions;
        lines.push(format!("{}: {first} against {second}", json!(differing.output)));
        let explanation = differing.explanation.as_ref().map(ToString::to_string);
        lines.extend(explanation.unwrap_or_default().lines().map(|line| format!("  {line}")));
    }
    lines
}

/// No text of the build can drive the terminal, or start a line.
fn text(lines: impl IntoIterator<Item = String>) -> String {
    lines.into_iter().map(|line| escape(line.as_bytes())).collect::<Vec<_>>().join("\n")
}
