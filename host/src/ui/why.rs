//! Puts the cause of an action's run into words, and into JSON.

use belljar_base::text::shortened;
use belljar_history::{Cause, Change, Consequences, Subject, Title};
use serde_json::{Value, json};

/// Returns what follows "because". No value in it is longer than `length`.
pub fn describe(cause: &Cause, length: usize) -> String {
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

/// Returns what a subject is called in JSON, and in a sentence.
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

pub fn to_json(Consequences { cause, actions }: &Consequences) -> Value {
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
