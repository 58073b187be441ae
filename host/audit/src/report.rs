//! Defines what an audit found, as the terminal, the page and `--json` all show it.
//!
//! Names, commands and paths are as the build has them. Whoever shows one has to escape it.

use std::path::Path;

use anyhow::{Context, Result};
use belljar_base::fs::remove_tree;
use belljar_base::text::{command_line, count, shortened};
use belljar_build::install::Installer;
use belljar_diff::Explanation;
use belljar_store::{Object, Store};
use serde::{Serialize, Serializer};
use serde_json::Value;

pub use crate::culprit::{Culprit, FlowStep, StepKind};
use crate::culprit::{is_shell, program};

/// This is the version of the JSON file's format.
pub const FORMAT: u32 = 1;

#[derive(Serialize)]
pub struct AuditReport {
    pub format: u32,
    /// Every target in a report has the form `["@", repository, module, name]`.
    pub target: Value,
    pub configuration: Value,
    pub summary: AuditSummary,
    pub findings: Vec<Finding>,
    /// The allow-list covers these findings.
    pub allowed: Vec<Finding>,
    /// The allow-list's entries at these places cover nothing.
    pub unused_allowances: Vec<String>,
    pub not_varied: Vec<NotVaried>,
    pub host_files: Vec<HostFileUse>,
}

#[derive(Serialize)]
pub struct AuditSummary {
    pub actions: usize,
    pub clean: usize,
    /// An earlier audit has supplied this many verdicts.
    pub cached: usize,
    pub reruns: usize,
    /// For this many actions, it is not known which of the host's files they used.
    pub unrecorded: usize,
}

/// A finding describes a flawed action.
#[derive(Serialize)]
pub struct Finding {
    pub target: Value,
    pub action: String,
    pub outputs: Vec<String>,
    pub causes: Vec<&'static str>,
    /// The search ended early, and has neither blamed nor cleared these causes.
    pub undecided: Vec<&'static str>,
    /// The likeliest comes first.
    pub culprits: Vec<NamedCulprit>,
    /// This is set if the strict sandbox hides every cause.
    pub hidden: bool,
    pub configuration: Value,
    /// The target is defined at this `FILE:LINE:COLUMN`.
    pub defined_at: Option<String>,
    /// These targets declare the very same action.
    pub other_targets: Vec<Value>,
    pub command: Vec<String>,
    /// Each cause has one proof.
    pub evidence: Vec<CauseProof>,
    pub routes: Vec<FlawRoute>,
    /// This is set if the flaw reaches more of the requested artifacts than there are routes.
    pub more_routes: bool,
    /// The allow-list gives these reasons for allowing the finding.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub reasons: Vec<String>,
}

/// A process that let a cause in.
#[derive(Serialize)]
pub struct NamedCulprit {
    pub cause: &'static str,
    #[serde(flatten)]
    pub process: Culprit,
}

/// A proof is two runs that show a cause.
#[derive(Serialize)]
pub struct CauseProof {
    pub cause: &'static str,
    #[serde(skip)]
    pub meaning: &'static str,
    pub hidden: bool,
    /// These were varied in both runs, because the cause matters only then.
    pub together_with: Vec<&'static str>,
    /// Each caption says what sets its run apart from the other.
    pub runs: [String; 2],
    /// The cause changes these outputs. If one run failed, all are listed.
    pub outputs: Vec<String>,
    pub failure: Option<FailedRun>,
    pub differences: Vec<DifferingOutput>,
}

#[derive(Serialize)]
pub struct FailedRun {
    /// This says which of the two runs failed: 0 or 1.
    pub run: usize,
    /// The run ended with this, such as "exit code 1".
    pub ending: String,
    /// Only the last lines are kept.
    pub stderr: Vec<String>,
}

#[derive(Serialize)]
pub struct DifferingOutput {
    pub output: String,
    #[serde(serialize_with = "ids")]
    pub versions: [Object; 2],
    /// The explanation is left out if an action has too many outputs to explain them all.
    pub explanation: Option<Explanation>,
}

#[derive(Serialize)]
pub struct FlawRoute {
    /// The route passes these outputs, beginning with the flawed one.
    pub through: Vec<RouteStop>,
    pub artifact: String,
}

#[derive(Serialize)]
pub struct RouteStop {
    pub target: Value,
    pub action: String,
    pub output: String,
}

/// This describes a variation that some actions could not be given.
#[derive(Serialize)]
pub struct NotVaried {
    pub cause: &'static str,
    pub reason: String,
    /// This is set if the options or the defaults leave it out, and not if it failed.
    pub by_choice: bool,
    pub actions: Vec<String>,
    pub targets: Vec<Value>,
}

#[derive(Serialize)]
pub struct HostFileUse {
    pub path: String,
    /// This describes what was found at the path.
    pub state: String,
    /// This many actions depend on that state.
    pub actions: usize,
}

impl AuditReport {
    /// States the result in a sentence.
    pub fn headline(&self) -> String {
        let actions = count(self.summary.actions, "action");
        match (self.findings.len(), self.allowed.len()) {
            (0, 0) => format!("No flaw found in {actions}"),
            (0, allowed) => format!("No flaw found in {actions}, besides {allowed} allowed"),
            (1, _) => format!("1 of {actions} is not reproducible"),
            (flawed, _) => format!("{flawed} of {actions} are not reproducible"),
        }
    }
}

impl Finding {
    pub fn culprits_of(&self, cause: &str) -> impl Iterator<Item = &Culprit> {
        self.culprits.iter().filter(move |it| it.cause == cause).map(|it| &it.process)
    }
}

impl Culprit {
    /// Says what the process did, as in "`find logos`, run by `make`, wrote `list`".
    pub fn deed(&self) -> String {
        const COMMAND_LENGTH: usize = 160;
        let mut deed = format!("`{}`", shortened(&command_line(&self.command), COMMAND_LENGTH));
        // The shell between make and its recipe is of no interest.
        let mut parents = self.parents.iter().map(|parent| program(parent));
        if let Some(parent) = parents.clone().find(|it| !is_shell(it)).or(parents.next()) {
            deed += &format!(", run by `{parent}`,");
        }
        match self.through.first() {
            Some(FlowStep { kind: StepKind::File, name: Some(path) }) => {
                deed + &format!(" wrote `{path}`")
            }
            Some(FlowStep { name: Some(child), .. }) => deed + &format!(" passed it to `{child}`"),
            _ => deed + " wrote to a pipe",
        }
    }

    /// Names the programs from the action's command down to the culprit.
    pub fn lineage(&self) -> Vec<&str> {
        self.parents.iter().rev().chain([&self.command]).map(|it| program(it)).collect()
    }
}

impl FlowStep {
    pub fn label(&self) -> String {
        match (self.kind, &self.name) {
            (StepKind::Process, Some(program)) => format!("`{program}`"),
            (_, name) => name.as_deref().unwrap_or("a pipe").into(),
        }
    }
}

impl CauseProof {
    /// States what the two runs show, in a sentence.
    pub fn claim(&self) -> String {
        let subject = if self.failure.is_some() { "Whether it succeeds" } else { "The result" };
        match &self.together_with[..] {
            [] => format!("{subject} depends on {}.", self.meaning),
            others => {
                format!(
                    "{subject} depends on {}, with {} varied too.",
                    self.meaning,
                    others.join(", ")
                )
            }
        }
    }
}

/// Says where a flaw shows.
pub fn visibility(is_hidden: bool) -> &'static str {
    if is_hidden {
        "the sandbox hides this; it would show in a build outside it"
    } else {
        "this shows in the sandbox too"
    }
}

/// Lists the first few items, and says how many more there are.
pub fn some_of(items: &[String]) -> String {
    match items.split_at_checked(3) {
        Some((first, more @ [_, _, ..])) => format!("{} and {} more", first.join(", "), more.len()),
        _ => items.join(", "),
    }
}

fn ids<S: Serializer>(objects: &[Object; 2], serializer: S) -> Result<S::Ok, S::Error> {
    objects.map(|object| object.to_string()).serialize(serializer)
}

/// Saves both versions of what differs, for other tools to compare. They go to
/// `ACTION/CAUSE/first/OUTPUT` and `ACTION/CAUSE/second/OUTPUT` below `directory`.
pub fn save_differences(report: &AuditReport, store: &Store, directory: &Path) -> Result<()> {
    let mut installer = Installer::new(store, directory)?;
    for finding in report.findings.iter().chain(&report.allowed) {
        // A tree would be merged into that of an earlier audit, and differ in more than it does.
        let earlier = directory.join(&finding.action);
        remove_tree(&earlier).with_context(|| format!("cannot replace {}", earlier.display()))?;
        for proof in &finding.evidence {
            for differing in &proof.differences {
                for (side, version) in ["first", "second"].iter().zip(differing.versions) {
                    let output = belljar_base::path::checked(&differing.output)
                        .map_err(anyhow::Error::msg)?;
                    let path = Path::new(&finding.action).join(proof.cause).join(side).join(output);
                    installer.install(&path, version.hash, version.kind)?;
                }
            }
        }
    }
    Ok(())
}
