//! What an audit found, as the terminal, the page and `--json` all show it.
//!
//! Names, commands and paths are as the build has them. Whoever shows one has to escape it.

pub use belljar_base::text::count;
use belljar_diff::Explanation;
use belljar_store::Object;
use serde::{Serialize, Serializer};
use serde_json::Value;

/// Of the JSON file.
pub const FORMAT: u32 = 1;

#[derive(Serialize)]
pub struct Report {
    pub format: u32,
    /// `["@", repository, module, name]`, as are all targets here.
    pub target: Value,
    pub configuration: Value,
    pub summary: Summary,
    pub findings: Vec<Finding>,
    /// Findings that the allow-list covers.
    pub allowed: Vec<Finding>,
    /// Where the allow-list has entries that cover nothing.
    pub unused_allowances: Vec<String>,
    pub not_varied: Vec<NotVaried>,
    pub host_files: Vec<HostFile>,
}

#[derive(Serialize)]
pub struct Summary {
    pub actions: usize,
    pub clean: usize,
    /// How many verdicts an earlier audit has supplied.
    pub cached: usize,
    pub reruns: usize,
    /// For how many actions it is not known which of the host's files they used.
    pub unrecorded: usize,
}

/// A flawed action.
#[derive(Serialize)]
pub struct Finding {
    pub target: Value,
    pub action: String,
    pub outputs: Vec<String>,
    pub causes: Vec<&'static str>,
    /// Whether the strict sandbox hides all of it.
    pub hidden: bool,
    pub configuration: Value,
    /// `FILE:LINE:COLUMN` of the target.
    pub defined_at: Option<String>,
    /// Those that declare the very same action.
    pub other_targets: Vec<Value>,
    pub command: Vec<String>,
    /// One for each cause.
    pub evidence: Vec<Proof>,
    pub routes: Vec<Route>,
    /// Whether the flaw reaches more of the requested artifacts than there are routes.
    pub more_routes: bool,
    /// What the allow-list says of it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub reasons: Vec<String>,
}

/// Two runs that show a cause.
#[derive(Serialize)]
pub struct Proof {
    pub cause: &'static str,
    #[serde(skip)]
    pub meaning: &'static str,
    pub hidden: bool,
    /// What was varied in both runs, because the cause matters only then.
    pub together_with: Vec<&'static str>,
    /// What sets each run apart.
    pub runs: [String; 2],
    /// All outputs, if one run failed.
    pub outputs: Vec<String>,
    pub failure: Option<FailedRun>,
    pub differences: Vec<Differing>,
}

#[derive(Serialize)]
pub struct FailedRun {
    /// 0 or 1.
    pub run: usize,
    /// Such as "exit code 1".
    pub ending: String,
    /// Its last lines.
    pub stderr: Vec<String>,
}

#[derive(Serialize)]
pub struct Differing {
    pub output: String,
    #[serde(serialize_with = "ids")]
    pub versions: [Object; 2],
    /// None if an action has too many outputs to explain them all.
    pub explanation: Option<Explanation>,
}

#[derive(Serialize)]
pub struct Route {
    /// From the flawed output on.
    pub through: Vec<Stop>,
    pub artifact: String,
}

#[derive(Serialize)]
pub struct Stop {
    pub target: Value,
    pub action: String,
    pub output: String,
}

/// A variation that some actions could not be given.
#[derive(Serialize)]
pub struct NotVaried {
    pub cause: &'static str,
    pub reason: String,
    pub actions: Vec<String>,
    pub targets: Vec<Value>,
}

#[derive(Serialize)]
pub struct HostFile {
    pub path: String,
    /// What was found there.
    pub state: String,
    /// How many actions depend on that.
    pub actions: usize,
}

impl Report {
    /// The result in a sentence.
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

impl Proof {
    /// What the two runs show, in a sentence.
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

/// Where a flaw shows.
pub fn visibility(is_hidden: bool) -> &'static str {
    if is_hidden {
        "the sandbox hides this; it would show on a remote worker or under justbuild"
    } else {
        "this shows in the sandbox too"
    }
}

/// The first few, and how many more there are.
pub fn some_of(items: &[String]) -> String {
    match items.split_at_checked(3) {
        Some((first, more @ [_, _, ..])) => format!("{} and {} more", first.join(", "), more.len()),
        _ => items.join(", "),
    }
}

fn ids<S: Serializer>(objects: &[Object; 2], serializer: S) -> Result<S::Ok, S::Error> {
    objects.map(|object| object.to_string()).serialize(serializer)
}
