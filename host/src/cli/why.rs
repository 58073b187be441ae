//! `why`: the root causes of what the last build ran.

use std::io::{self, Write};

use belljar_report::Diagnostic;
use serde_json::{Value, json};

use super::exit::{Exit, OrExit, Outcome};
use super::output::{print_json, to_stdout};
use super::workspace::{Targets, WorkspaceOptions};
use belljar_base::text::{count, printable, shortened};
use belljar_history::{Cause, Change, Consequences, Report, Subject, Title};

const CAUSES_SHOWN: usize = 20;
const ACTIONS_SHOWN: usize = 4;
const VALUE_CHARACTERS: usize = 120;

#[derive(clap::Args)]
pub struct Why {
    /// Only the actions of this target, or of all below a `//module/...`
    label: Option<String>,

    /// Leave out no cause, no action and no part of a value
    #[arg(long)]
    all: bool,

    /// Print all as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    workspace: WorkspaceOptions,
}

impl Why {
    pub fn run(&self) -> Outcome {
        let (_, history) = self.workspace.open()?;
        let wanted = self.label.as_deref().map(|it| self.workspace.targets(it)).transpose()?;
        let unknown = || {
            Diagnostic::new("no build of this workspace is on record")
                .help("build first, or give the --local-build-root that the build had")
        };
        let report = history.last_report().ok_or_else(unknown).or_exit(Exit::Failure)?;
        let wanted = wanted.filter(
            |it| !matches!(it, Targets::One(one) if report.requested.as_ref() == Some(one)),
        );
        let counts = |title: &Title| wanted.as_ref().is_none_or(|it| it.has(&title.target));
        let ran = report.ran().filter(|title| counts(title)).count();
        if let (0, Some(label), Some(_)) = (ran, &self.label, &wanted)
            && !history.entries().or_exit(Exit::Environment)?.iter().any(|it| counts(&it.title))
        {
            let unknown = Diagnostic::new(format!("no action of {label} is on record"))
                .help("without a label, `why` explains all of the last build");
            return Err(unknown).or_exit(Exit::Failure);
        }
        let causes = report.consequences(counts);
        if self.json {
            let causes: Value = causes.iter().map(to_json).collect();
            return print_json(
                &json!({"format": 1, "ran": ran, "stopped": report.stopped, "causes": causes}),
            );
        }
        to_stdout(|out| {
            writeln!(out, "{}", self.heading(&report, ran))?;
            Ok(self.list(&causes, out)?)
        })
    }

    fn heading(&self, report: &Report, ran: usize) -> String {
        let share = self.label.as_ref().map(|label| format!(", {ran} of them for {label}"));
        let ending = if report.stopped { " It failed." } else { "" };
        match report.ran().count() {
            0 => format!("The last build ran no action.{ending}"),
            all => {
                format!(
                    "The last build ran {}{}.{ending}",
                    count(all, "action"),
                    share.unwrap_or_default()
                )
            }
        }
    }

    fn list(&self, causes: &[Consequences], out: &mut dyn Write) -> io::Result<()> {
        let limit = |usual| if self.all { usize::MAX } else { usual };
        for Consequences { cause, actions: titles } in causes.iter().take(limit(CAUSES_SHOWN)) {
            let text = printable(&describe(cause, limit(VALUE_CHARACTERS)));
            writeln!(out, "\n{}, because {text}", count(titles.len(), "action"))?;
            for title in titles.iter().take(limit(ACTIONS_SHOWN)) {
                writeln!(out, "  {}", printable(&title.to_string()))?;
            }
            if let Some(more @ 1..) = titles.len().checked_sub(limit(ACTIONS_SHOWN)) {
                writeln!(out, "  and {more} more")?;
            }
        }
        match causes.len().checked_sub(limit(CAUSES_SHOWN)) {
            Some(more @ 1..) => writeln!(out, "\nand {more} more, which --all shows"),
            _ => Ok(()),
        }
    }
}

/// What follows "because". No value in it is longer than `length`.
fn describe(cause: &Cause, length: usize) -> String {
    let value = |text: &str| format!("`{}`", shortened(text, length));
    match cause {
        Cause::Differs { subject, name, change } => {
            let is_input = matches!(subject, Subject::Source | Subject::Input);
            let is_on_host = matches!(subject, Subject::HostFile | Subject::HostLibrary);
            let happened = match change {
                Change::Added(_) if is_input => "is a new input".into(),
                Change::Removed(_) if is_input => "is no longer an input".into(),
                Change::Added(_) if is_on_host => "has appeared".into(),
                Change::Removed(_) if is_on_host => "is gone".into(),
                Change::Added(None) => "was added".into(),
                Change::Added(Some(new)) => format!("was set to {}", value(new)),
                Change::Removed(_) => "was removed".into(),
                Change::Changed(None) => "changed".into(),
                Change::Changed(Some((old, new))) => {
                    format!("changed from {} to {}", value(old), value(new))
                }
            };
            format!("the {} {happened}", format!("{} {name}", names(*subject).1).trim_end())
        }
        Cause::Arguments { removed, added } => match [removed, added]
            .map(|words| (!words.is_empty()).then(|| value(&words.join(" "))))
        {
            [None, None] => "the order or spacing of the arguments changed".into(),
            [None, Some(new)] => format!("the arguments gained {new}"),
            [Some(old), None] => format!("the arguments lost {old}"),
            [Some(old), Some(new)] => format!("the arguments changed from {old} to {new}"),
        },
        Cause::MadeEarlier(action) => format!("an earlier build changed the result of {action}"),
        Cause::Confinement => "the sandbox shows other paths, or the endpoint is another".into(),
        Cause::New => "there is no earlier run on record".into(),
        Cause::FailedBefore => "the last run failed, and failures are not cached".into(),
        Cause::NeverCached => "the rule forbids caching (no_cache)".into(),
        Cause::HasNetwork => "nothing is cached while the network is allowed".into(),
        Cause::Unwatched => {
            "the last run was not cached: what it used of the host is not known".into()
        }
        Cause::NotInCache => "the result had left the cache, though nothing changed".into(),
    }
}

/// In JSON, and in a sentence.
fn names(subject: Subject) -> (&'static str, &'static str) {
    match subject {
        Subject::Source => ("source", "source"),
        Subject::Input => ("input", "staged file"),
        Subject::HostFile => ("host file", "host's"),
        Subject::HostLibrary => ("host library", "host's library"),
        Subject::Configuration => ("configuration", "configuration variable"),
        Subject::Environment => ("environment", "environment variable"),
        Subject::Property => ("execution property", "execution property"),
        Subject::Output => ("output", "output"),
        Subject::Directory => ("directory", "working directory"),
        Subject::Option => ("option", "option"),
    }
}

fn to_json(Consequences { cause, actions }: &Consequences) -> Value {
    let mut entry = match cause {
        Cause::Differs { subject, name, change } => {
            let (change, before, after) = match change {
                Change::Added(new) => ("added", None, new.clone()),
                Change::Removed(old) => ("removed", old.clone(), None),
                Change::Changed(both) => {
                    let (old, new) = both.clone().unzip();
                    ("changed", old, new)
                }
            };
            json!({"kind": names(*subject).0, "name": name, "change": change, "before": before, "after": after})
        }
        Cause::Arguments { removed, added } => {
            json!({"kind": "arguments", "removed": removed, "added": added})
        }
        Cause::MadeEarlier(action) => json!({"kind": "earlier build", "name": action}),
        Cause::Confinement => json!({"kind": "confinement"}),
        Cause::New => json!({"kind": "new"}),
        Cause::FailedBefore => json!({"kind": "failed before"}),
        Cause::NeverCached => json!({"kind": "no_cache"}),
        Cause::HasNetwork => json!({"kind": "network"}),
        Cause::Unwatched => json!({"kind": "unwatched"}),
        Cause::NotInCache => json!({"kind": "not in cache"}),
    };
    let action = |it: &&Title| json!({"target": it.target, "output": it.output, "id": it.id});
    entry["actions"] = actions.iter().map(action).collect();
    entry
}
