//! Turns the comparison of a statement with its rebuild into messages.
//!
//! Invariant: a statement is a stranger's text, so every line goes through [`section`].

use belljar_diff::{DiffInput, escape, explain};
use belljar_driver::CommandRequest;
use belljar_provenance::{
    CommandParameters, DependencyRole, Divergence, DivergenceReason, FileCheck, FileVerdict,
    Provenance, ProvenanceComparison, ResourceChange, SandboxParameters,
};
use belljar_report::{Level, Log};
use belljar_store::Store;
use serde_json::json;

use crate::options::store::parse_object_id;

/// So many are listed of each kind of thing.
const SHOWN: usize = 10;
const EXPLANATION_LINES: usize = 40;
const LINE_BYTES: usize = 1000;

pub struct Verification<'a> {
    pub stated: &'a Provenance,
    pub found: &'a Provenance,
    pub comparison: &'a ProvenanceComparison<'a>,
    pub store: &'a Store,
}

impl Verification<'_> {
    pub fn show(&self, log: &dyn Log) {
        let ProvenanceComparison { subjects, actions, .. } = self.comparison;
        let (causes, total) = (self.causes(), self.stated.subjects.len());
        if subjects.is_empty() {
            if !causes.is_empty() {
                let heading = "The artifacts were not built from just what is stated:";
                log.warn(&section(heading, causes));
            }
            log.info(&format!("Verified: the artifacts match the statement ({total} of {total})."));
            return;
        }
        let lines = some(subjects, |(name, change)| self.subject(name, *change));
        log.message(Level::Error, &section("These artifacts do not match the statement:", lines));
        if !causes.is_empty() {
            log.info(&section("What they were built from differs:", causes.clone()));
        }
        if let Some((first, rest)) = actions.split_first() {
            log.info(&section("The first action that differs:", self.action(first)));
            // An action whose inputs differ may only be passing a difference on.
            let others: Vec<_> =
                rest.iter().filter(|it| !it.reasons.contains(&DivergenceReason::Inputs)).collect();
            if !others.is_empty() {
                let lines = some(&others, |it| {
                    [it.action.to_owned()].into_iter().chain(indented(self.reasons(it))).collect()
                });
                log.info(&section("Other actions in which a difference starts:", lines));
            }
        } else if causes.is_empty() {
            log.info("No source, tool or action differs, so the statement contradicts itself.");
        }
    }

    fn subject(&self, name: &str, change: ResourceChange) -> Vec<String> {
        let mut lines = changed(json!(name).to_string(), change);
        lines.extend(
            change.found.and_then(|it| it.object()).map(|id| format!("  stored here as {id}")),
        );
        lines
    }

    fn causes(&self) -> Vec<String> {
        let (stated, found) = (self.stated, self.found);
        let of = |wanted: &dyn Fn(&DependencyRole) -> bool| {
            let all = self.comparison.dependencies.iter();
            let chosen: Vec<_> = all.filter(|((role, _), _)| wanted(role)).collect();
            some(&chosen, |((role, name), it)| changed(format!("{} {name}", role.name()), *it))
        };
        let tools = [DependencyRole::RootFileSystem, DependencyRole::HostFile];
        let mut lines = of(&|role| *role != DependencyRole::Root && !tools.contains(role));
        if let Some(head) = stated.head().filter(|_| stated.head() != found.head())
            && !lines.is_empty()
        {
            lines.push(format!("(it was built in a checkout of {head})"));
        }
        lines.extend(of(&|role| *role == DependencyRole::Root));
        lines.extend(of(&|role| tools.contains(role)));
        if stated.evaluator != found.evaluator {
            lines.push("belljar's evaluator has changed".to_owned());
            let side = |label, it: &Provenance| {
                format!("  {label} belljar {}, sha256 {}", it.version, it.evaluator)
            };
            lines.extend([side("stated:", stated), side("here:  ", found)]);
        }
        lines
    }

    fn action(&self, divergence: &Divergence) -> Vec<String> {
        let mut details = self.reasons(divergence);
        details.extend(some(&divergence.outputs, |(path, objects @ [stated, found])| {
            let heading = format!("{}: {stated} in the statement, {found} here", json!(path));
            [heading].into_iter().chain(indented(self.explanation(*objects))).collect()
        }));
        [divergence.action.to_owned()].into_iter().chain(indented(details)).collect()
    }

    fn reasons(&self, divergence: &Divergence) -> Vec<String> {
        let reason = |reason: &DivergenceReason| match reason {
            DivergenceReason::New => "the statement has no such action".to_owned(),
            DivergenceReason::Definition => "its command or environment differs".to_owned(),
            DivergenceReason::Inputs => "its inputs differ".to_owned(),
            DivergenceReason::Tools(paths) => {
                let paths = some(paths, |it| vec![it.clone()]).join(", ");
                format!("it uses host files that differ: {paths}")
            }
        };
        if !divergence.reasons.is_empty() {
            return divergence.reasons.iter().map(reason).collect();
        }
        let knows_tools =
            [self.stated, self.found].iter().all(|it| it.confinement.host_is_recorded)
                && self.stated.root_file_system() == self.found.root_file_system();
        let conclusion = if knows_tools {
            "its command, inputs and tools are the same, so it is not reproducible; `belljar audit` finds out why"
        } else {
            "its command and inputs are the same, so a tool differs or it is not reproducible; the tools cannot be compared"
        };
        vec![conclusion.to_owned()]
    }

    /// A statement has no content, so this works only in a store that has both versions.
    fn explanation(&self, objects: [&str; 2]) -> Vec<String> {
        let stored = |id| {
            let (hash, kind) = parse_object_id(self.store, id, false).ok()?;
            Some(DiffInput::Stored(self.store, self.store.find(hash, kind).ok()??))
        };
        let both = stored(objects[0]).zip(stored(objects[1]));
        let explanation = both.and_then(|both| explain(both.into(), &[]).ok()).unwrap_or_default();
        explanation.to_string().lines().take(EXPLANATION_LINES).map(String::from).collect()
    }
}

/// Says how the files in hand compare with the statement, and returns whether they pass.
pub fn show_file_checks(checks: &[FileCheck], log: &dyn Log) -> bool {
    let (mut matching, mut extra, mut faults) = (Vec::new(), Vec::new(), Vec::new());
    for FileCheck { path, verdict } in checks {
        let shown = path.display();
        match verdict {
            FileVerdict::Matches(name) if path.ends_with(name) => {
                matching.push(vec![shown.to_string()])
            }
            FileVerdict::Matches(name) => matching.push(vec![format!("{shown}, as {name}")]),
            FileVerdict::Extra => extra.push(vec![shown.to_string()]),
            FileVerdict::Missing => faults.push(vec![format!("{shown} is missing")]),
            FileVerdict::Unknown => {
                faults.push(vec![format!(
                    "{shown} has neither the name nor the content of a subject"
                )]);
            }
            FileVerdict::Differs { stated, found } => faults.push(vec![
                format!("{shown} differs"),
                format!("  stated: {stated}"),
                format!("  here:   {found}"),
            ]),
        }
    }
    if !extra.is_empty() {
        log.warn(&section("The statement says nothing of these:", some(&extra, Vec::clone)));
    }
    if faults.is_empty() {
        log.info(&section("These files match the statement:", some(&matching, Vec::clone)));
    } else {
        let heading = "These files do not match the statement:";
        log.message(Level::Error, &section(heading, some(&faults, Vec::clone)));
    }
    faults.is_empty()
}

/// Says which command is about to run, and which files the statement's had besides.
pub fn announce_command(stated: &CommandParameters, here: &CommandRequest, log: &dyn Log) {
    log.info(&section("Running the command:", here.script.lines().map(String::from).collect()));
    let lacking: Vec<_> = stated.included.iter().filter(|it| !here.included.contains(it)).collect();
    if !lacking.is_empty() {
        let heading = "The statement's build had files that git ignores, which a statement never gets by itself. If you trust its author with them, pass:";
        let flags = some(&lacking, |pattern| vec![format!("--include={}", quoted(pattern))]);
        log.warn(&section(heading, flags));
    }
}

/// Says which flags would give the actions what those of the statement had.
pub fn advise_on_sandbox(
    stated: &Provenance,
    here: &SandboxParameters,
    rootfs: Option<&str>,
    log: &dyn Log,
) {
    let SandboxParameters { level, launcher, exposed, network, .. } = &stated.confinement;
    let lacking: Vec<_> = exposed.iter().filter(|path| !here.exposed.contains(path)).collect();
    let mut flags = some(&lacking, |path| vec![format!("--expose={}", quoted(path))]);
    flags.extend((*level != here.level).then(|| format!("--sandbox={}", quoted(level))));
    flags.extend((*network && !here.network).then(|| "--allow-network".to_owned()));
    if *launcher != here.launcher {
        flags.push(format!("--local-launcher={}", quoted(&json!(launcher).to_string())));
    }
    if let Some(hash) = stated.root_file_system().filter(|hash| Some(*hash) != rootfs) {
        flags.push(format!("--rootfs=PATH, for the root file system that has the hash {hash}"));
    }
    if !flags.is_empty() {
        let heading = "The statement's build had other sandbox settings, which are never taken from a statement. If you trust its author with them, pass:";
        log.warn(&section(heading, flags));
    }
}

/// Returns one word for a shell, since what is suggested gets pasted.
fn quoted(word: &str) -> String {
    let quoted = belljar_base::text::quoted(word);
    // A line that was cut would lack the closing quote.
    if quoted.len() < LINE_BYTES - 50 { quoted.into() } else { "TOO-LONG-TO-SHOW".into() }
}

fn changed(subject: String, change: ResourceChange) -> Vec<String> {
    match (change.stated, change.found) {
        (Some(stated), Some(found)) => vec![
            format!("{subject} has changed"),
            format!("  stated: {}", stated.state()),
            format!("  here:   {}", found.state()),
        ],
        (Some(_), None) => vec![format!("{subject} is only in the statement")],
        (None, _) => vec![format!("{subject} is not in the statement")],
    }
}

/// Returns the lines for the first few items.
fn some<T>(items: &[T], lines: impl FnMut(&T) -> Vec<String>) -> Vec<String> {
    let more = (items.len() > SHOWN).then(|| format!("and {} more", items.len() - SHOWN));
    items.iter().take(SHOWN).flat_map(lines).chain(more).collect()
}

fn indented(lines: Vec<String>) -> impl Iterator<Item = String> {
    lines.into_iter().map(|line| format!("  {line}"))
}

fn section(heading: &str, lines: Vec<String>) -> String {
    let safe = |line: String| {
        let end = line.floor_char_boundary(LINE_BYTES);
        escape(&line.as_bytes()[..end]) + if end < line.len() { "..." } else { "" }
    };
    let lines: Vec<_> = [heading.to_owned()].into_iter().chain(indented(lines)).map(safe).collect();
    lines.join("\n")
}
