//! Puts the cause of an action's run into words, and into JSON.

use belljar_base::text::{count, printable, shortened};
use belljar_build::RunRemark;
use belljar_history::{
    ActionTitle, ChangeSubject, Consequences, RerunCause, RerunReport, ValueChange,
};
use serde_json::{Value, json};

const CAUSES_SHOWN: usize = 20;
const ACTIONS_SHOWN: usize = 4;
const VALUE_CHARACTERS: usize = 120;

/// Says how many actions a build ran. The `share` is a label, and how many of them it has.
pub fn heading(report: &RerunReport, share: Option<(&str, usize)>) -> String {
    let share = share.map(|(label, ran)| format!(", {ran} of them for {label}"));
    let ran = match report.ran().count() {
        0 => "no action".into(),
        all => count(all, "action") + &share.unwrap_or_default(),
    };
    format!("The last build ran {ran}.{}", if report.stopped { " It failed." } else { "" })
}

/// Makes the paragraphs below the heading.
pub struct CauseListing {
    /// Unless this is set, long lists and values are cut short.
    pub is_complete: bool,
}

impl CauseListing {
    pub fn causes(&self, causes: &[Consequences]) -> String {
        self.list(causes, CAUSES_SHOWN, ["\n", ", which --all shows"], |it| {
            let (number, cause) = (count(it.actions.len(), "action"), self.cause(it));
            format!("\n{number}, because {cause}\n{}", self.actions(&it.actions))
        })
    }

    pub fn unread(&self, changes: &[Consequences]) -> String {
        let list = self.list(changes, CAUSES_SHOWN, ["  ", ", which --all shows"], |it| {
            format!("  {} ({})\n", self.cause(it), count(it.actions.len(), "action"))
        });
        let heading = "These changes did not matter to actions that had not read the file:";
        if list.is_empty() { list } else { format!("\n{heading}\n{list}") }
    }

    pub fn remark(&self, remark: &RunRemark, titles: &[&ActionTitle]) -> String {
        let subject = if titles.len() == 1 { "This action" } else { "Each of these actions" };
        format!("\n{subject} {}\n{}", printable(&remark.to_string()), self.actions(titles))
    }

    fn cause(&self, Consequences { cause, .. }: &Consequences) -> String {
        printable(&describe(cause, if self.is_complete { usize::MAX } else { VALUE_CHARACTERS }))
    }

    fn actions(&self, titles: &[&ActionTitle]) -> String {
        let line = |title: &&ActionTitle| format!("  {}\n", printable(&title.to_string()));
        self.list(titles, ACTIONS_SHOWN, ["  ", ""], line)
    }

    /// The number of the items that are left out stands between `before` and `after`.
    fn list<T>(
        &self,
        items: &[T],
        limit: usize,
        [before, after]: [&str; 2],
        show: impl Fn(&T) -> String,
    ) -> String {
        let shown = if self.is_complete { items.len() } else { limit.min(items.len()) };
        let more = items.len() - shown;
        let rest = (more > 0).then(|| format!("{before}and {more} more{after}\n"));
        items[..shown].iter().map(show).chain(rest).collect()
    }
}

/// Returns what follows "because". No value in it is longer than `length`.
pub fn describe(cause: &RerunCause, length: usize) -> String {
    let value = |text: &str| format!("`{}`", shortened(text, length));
    match cause {
        RerunCause::Differs { subject, name, change } => {
            let is_input = matches!(subject, ChangeSubject::Source | ChangeSubject::Input);
            let is_on_host =
                matches!(subject, ChangeSubject::HostFile | ChangeSubject::HostLibrary);
            let happened = match change {
                ValueChange::Added(_) if is_input => "is a new input".into(),
                ValueChange::Removed(_) if is_input => "is no longer an input".into(),
                ValueChange::Added(_) if is_on_host => "has appeared".into(),
                ValueChange::Removed(_) if is_on_host => "is gone".into(),
                ValueChange::Added(None) => "was added".into(),
                ValueChange::Added(Some(new)) => format!("was set to {}", value(new)),
                ValueChange::Removed(_) => "was removed".into(),
                ValueChange::Changed(None) => "changed".into(),
                ValueChange::Changed(Some((old, new))) => {
                    format!("changed from {} to {}", value(old), value(new))
                }
            };
            format!("the {} {happened}", format!("{} {name}", names(*subject).1).trim_end())
        }
        RerunCause::Arguments { removed, added } => match [removed, added]
            .map(|words| (!words.is_empty()).then(|| value(&words.join(" "))))
        {
            [None, None] => "the order or spacing of the arguments changed".into(),
            [None, Some(new)] => format!("the arguments gained {new}"),
            [Some(old), None] => format!("the arguments lost {old}"),
            [Some(old), Some(new)] => format!("the arguments changed from {old} to {new}"),
        },
        RerunCause::MadeEarlier(action) => {
            format!("an earlier build changed the result of {action}")
        }
        RerunCause::Confinement => {
            "the sandbox shows other paths, or the endpoint is another".into()
        }
        RerunCause::New => "there is no earlier run on record".into(),
        RerunCause::FailedBefore => "the last run failed, and failures are not cached".into(),
        RerunCause::NeverCached => "the rule forbids caching (no_cache)".into(),
        RerunCause::HasNetwork => "nothing is cached while the network is allowed".into(),
        RerunCause::Unwatched => {
            "the last run was not cached: what it used of the host is not known".into()
        }
        RerunCause::NotInCache => "the result had left the cache, though nothing changed".into(),
    }
}

/// Returns what a subject is called in JSON, and in a sentence.
fn names(subject: ChangeSubject) -> (&'static str, &'static str) {
    match subject {
        ChangeSubject::Source => ("source", "source"),
        ChangeSubject::Input => ("input", "staged file"),
        ChangeSubject::HostFile => ("host file", "host's"),
        ChangeSubject::HostLibrary => ("host library", "host's library"),
        ChangeSubject::Configuration => ("configuration", "configuration variable"),
        ChangeSubject::Environment => ("environment", "environment variable"),
        ChangeSubject::Property => ("execution property", "execution property"),
        ChangeSubject::Output => ("output", "output"),
        ChangeSubject::Directory => ("directory", "working directory"),
        ChangeSubject::Option => ("option", "option"),
    }
}

pub fn to_json(Consequences { cause, actions }: &Consequences) -> Value {
    let mut entry = match cause {
        RerunCause::Differs { subject, name, change } => {
            let (change, before, after) = match change {
                ValueChange::Added(new) => ("added", None, new.clone()),
                ValueChange::Removed(old) => ("removed", old.clone(), None),
                ValueChange::Changed(both) => {
                    let (old, new) = both.clone().unzip();
                    ("changed", old, new)
                }
            };
            json!({"kind": names(*subject).0, "name": name, "change": change, "before": before, "after": after})
        }
        RerunCause::Arguments { removed, added } => {
            json!({"kind": "arguments", "removed": removed, "added": added})
        }
        RerunCause::MadeEarlier(action) => json!({"kind": "earlier build", "name": action}),
        RerunCause::Confinement => json!({"kind": "confinement"}),
        RerunCause::New => json!({"kind": "new"}),
        RerunCause::FailedBefore => json!({"kind": "failed before"}),
        RerunCause::NeverCached => json!({"kind": "no_cache"}),
        RerunCause::HasNetwork => json!({"kind": "network"}),
        RerunCause::Unwatched => json!({"kind": "unwatched"}),
        RerunCause::NotInCache => json!({"kind": "not in cache"}),
    };
    entry["actions"] = actions_to_json(actions);
    entry
}

pub fn remark_to_json(remark: &RunRemark, actions: &[&ActionTitle]) -> Value {
    let (kind, reason) = match remark {
        RunRemark::Restarted(reason) => ("restarted", reason),
        RunRemark::NotCached(reason) => ("not cached", reason),
    };
    json!({"kind": kind, "reason": reason, "actions": actions_to_json(actions)})
}

fn actions_to_json(actions: &[&ActionTitle]) -> Value {
    actions
        .iter()
        .map(|it| json!({"target": it.target, "output": it.output, "id": it.id}))
        .collect()
}
