//! Finds how two entries of one action differ, apart from their inputs.

use std::collections::{BTreeMap, BTreeSet};

use belljar_base::json::reparse;
use belljar_base::text::command_line;
use belljar_build::host_files::{HostFact, HostQuery, HostState};
use belljar_executor::Appearance;
use jiff::Timestamp;
use rustc_hash::FxHashMap;

use crate::entry::ActionRecord;
use crate::report::{ChangeSubject, RerunCause, ValueChange};
use crate::sandbox::SandboxRecord;

/// Compares the definitions. With the inputs, these are all the parts of an action's key.
pub fn in_definition(before: &ActionRecord, now: &ActionRecord) -> Vec<RerunCause> {
    let outputs = |entry: &ActionRecord| -> Vec<_> {
        let directories = entry.output_directories.iter().map(|path| format!("{path}/"));
        entry
            .output_files
            .iter()
            .cloned()
            .chain(directories)
            .map(|it| (it, String::new()))
            .collect()
    };
    let cwd =
        |entry: &ActionRecord| [(String::new(), belljar_base::path::or_dot(&entry.cwd).to_owned())];
    let setting = |entry: &ActionRecord| -> Vec<_> {
        let date = entry.setting.checkout_date().and_then(|it| Timestamp::from_second(it).ok());
        let date = date.map(|date| ("date of the sources".into(), date.to_string()));
        let products = entry.setting.products().map(|it| ("--produces".into(), command_line(it)));
        date.into_iter().chain(products).collect()
    };
    let properties = [before, now].map(|entry| &entry.execution_properties);
    [
        in_command(&before.command, &now.command).into_iter().collect(),
        in_map(ChangeSubject::Environment, &before.environment, &now.environment),
        in_map(ChangeSubject::Property, properties[0], properties[1]),
        in_map(ChangeSubject::Option, &setting(before), &setting(now)),
        in_map(ChangeSubject::Output, &outputs(before), &outputs(now)),
        in_map(ChangeSubject::Directory, &cwd(before), &cwd(now)),
    ]
    .concat()
}

pub fn in_configuration(before: &ActionRecord, now: &ActionRecord) -> Vec<RerunCause> {
    if before.configuration == now.configuration {
        return Vec::new();
    }
    let variables = |entry: &ActionRecord| -> Vec<_> {
        let all = reparse(&entry.configuration);
        let set = all.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
        set.map(|(name, value)| (name.clone(), value.to_string())).collect()
    };
    in_map(ChangeSubject::Configuration, &variables(before), &variables(now))
}

pub fn in_sandbox(before: &SandboxRecord, now: &SandboxRecord) -> Vec<RerunCause> {
    let is_same = before.confinement == now.confinement;
    if is_same && now.confinement.is_some() {
        return Vec::new();
    }
    let options = in_options(before, now);
    if options.is_empty() && !is_same { vec![RerunCause::Confinement] } else { options }
}

pub fn in_options(before: &SandboxRecord, now: &SandboxRecord) -> Vec<RerunCause> {
    in_map(ChangeSubject::Option, &before.options(), &now.options())
}

/// Whether a fact has ceased to hold because the sandbox shows other paths.
pub fn is_in_view((fact, now): &(HostFact, Option<HostState>)) -> bool {
    matches!(fact.answer, HostState::View(_) | HostState::Hidden { .. })
        || matches!(now, Some(HostState::Hidden { .. }))
}

pub fn in_host((HostFact { question, answer }, now): (HostFact, Option<HostState>)) -> RerunCause {
    let option = |name: &str, change| RerunCause::Differs {
        subject: ChangeSubject::Option,
        name: name.into(),
        change,
    };
    match &question {
        HostQuery::MatchByReads => {
            return option("--key", ValueChange::Added(Some("declared".into())));
        }
        HostQuery::RemoteCache(name) => {
            let name = name.to_string_lossy().into();
            return option("--remote-cache", ValueChange::Removed(Some(name)));
        }
        _ => {}
    }
    let is_library = matches!(question, HostQuery::Library(_));
    let change = match (answer, now) {
        (HostState::Missing | HostState::View(Appearance::Nothing), _) => ValueChange::Added(None),
        (_, Some(HostState::Missing | HostState::Hidden { .. })) => ValueChange::Removed(None),
        _ => ValueChange::Changed(None),
    };
    let subject = if is_library { ChangeSubject::HostLibrary } else { ChangeSubject::HostFile };
    RerunCause::Differs { subject, name: question.subject().to_string_lossy().into(), change }
}

/// Compares two commands word by word, because one argument may be a whole script.
fn in_command(before: &[String], now: &[String]) -> Option<RerunCause> {
    (before != now).then(|| RerunCause::Arguments {
        removed: surplus(before, now),
        added: surplus(now, before),
    })
}

/// Returns the words of `command` that remain once each word of `other` has cancelled an equal one.
fn surplus(command: &[String], other: &[String]) -> Vec<String> {
    let mut counts = FxHashMap::<_, isize>::default();
    for word in other.iter().flat_map(|argument| argument.split_whitespace()) {
        *counts.entry(word).or_default() += 1;
    }
    let words = command.iter().flat_map(|argument| argument.split_whitespace());
    let is_left = |word: &&str| {
        counts.get_mut(*word).is_none_or(|count| {
            *count -= 1;
            *count < 0
        })
    };
    words.filter(is_left).map(String::from).collect()
}

fn in_map(
    subject: ChangeSubject,
    before: &[(String, String)],
    now: &[(String, String)],
) -> Vec<RerunCause> {
    if before == now {
        return Vec::new();
    }
    let [before, now] = [before, now].map(|map| map.iter().cloned().collect::<BTreeMap<_, _>>());
    let names: BTreeSet<_> = before.keys().chain(now.keys()).collect();
    let shown = |value: &String| Some(value.clone()).filter(|value| !value.is_empty());
    let compare = |name: &String| {
        let change = match (before.get(name), now.get(name)) {
            (None, Some(value)) => ValueChange::Added(shown(value)),
            (Some(value), None) => ValueChange::Removed(shown(value)),
            (Some(old), Some(new)) if old != new => {
                ValueChange::Changed(Some((old.clone(), new.clone())))
            }
            _ => return None,
        };
        Some(RerunCause::Differs { subject, name: name.clone(), change })
    };
    names.into_iter().filter_map(compare).collect()
}
