//! Puts the cause of an action's run into words, and into JSON.

use belljar_base::text::shortened;
use belljar_build::RunRemark;
use belljar_history::{ActionTitle, ChangeSubject, Consequences, RerunCause, ValueChange};
use serde_json::{Value, json};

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
