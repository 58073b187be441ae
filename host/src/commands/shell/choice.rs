//! Finds the action that a user means, among those on record.

use belljar_base::text::{count, printable};
use belljar_driver::Error;
use belljar_driver::targets::label::has_form;
use belljar_history::{ActionRecord, History};
use belljar_report::Diagnostic;
use rustc_hash::FxHashSet;

use crate::exit::Outcome;
use crate::options::history::HistoryOptions;

const SHORTEST_ID: usize = 6;
const CANDIDATES_SHOWN: usize = 10;
const ID_DIGITS_SHOWN: usize = 12;

pub fn choose(
    words: &[String],
    history: &History,
    options: &HistoryOptions,
) -> Outcome<ActionRecord> {
    let (label, rest) = match words {
        [] => return last_failure(history),
        [label, output] => (Some(label), Some(output)),
        [label] if has_form(label) => (Some(label), None),
        [other, ..] => (None, Some(other)),
    };
    let targets = label.map(|label| options.targets(label)).transpose()?;
    let mut found = history.entries()?;
    found.retain(|entry| targets.as_ref().is_none_or(|it| it.has(&entry.title.target)));
    if let Some(word) = rest {
        // The closest kind of match that there is decides.
        let kinds = [has_id, has_output, has_output_named];
        let kind = kinds.into_iter().find(|matches| found.iter().any(|it| matches(it, word)));
        found.retain(|entry| kind.is_some_and(|matches| matches(entry, word)));
    }
    // Of one action in several configurations, the most recent stands for all.
    let mut seen = FxHashSet::default();
    found.retain(|ActionRecord { title, .. }| seen.insert((title.to_string(), title.namesakes)));
    Ok(the_only(found, &words.join(" ")).map_err(Error::input)?)
}

fn last_failure(history: &History) -> Outcome<ActionRecord> {
    let none = || {
        Diagnostic::new("no failed action of this workspace is on record")
            .help("name an action by its target, by an output or by its id")
    };
    Ok(history.last_failure()?.ok_or_else(none).map_err(Error::input)?)
}

fn has_id(entry: &ActionRecord, word: &str) -> bool {
    let digits = word.strip_prefix('%').unwrap_or(word);
    digits.len() >= SHORTEST_ID && entry.title.id.starts_with(digits)
}

fn has_output(entry: &ActionRecord, word: &str) -> bool {
    outputs(entry).any(|output| output == word)
}

fn has_output_named(entry: &ActionRecord, word: &str) -> bool {
    outputs(entry).any(|output| output.strip_suffix(word).is_some_and(|rest| rest.ends_with('/')))
}

fn outputs(entry: &ActionRecord) -> impl Iterator<Item = &String> {
    entry.output_files.iter().chain(&entry.output_directories).chain(entry.setting.step())
}

fn the_only(mut found: Vec<ActionRecord>, wanted: &str) -> Result<ActionRecord, Diagnostic> {
    if found.len() < 2 {
        let unknown = Diagnostic::new(format!("no action on record matches {wanted:?}"));
        return found
            .pop()
            .ok_or(unknown.help("an action is on record once a build has needed it"));
    }
    found.sort_by_cached_key(|entry| (entry.title.to_string(), entry.title.namesakes));
    let line = |ActionRecord { title, .. }: &ActionRecord| {
        format!("\n{:.ID_DIGITS_SHOWN$} {}", title.id, printable(&title.to_string()))
    };
    let listed: String = found.iter().take(CANDIDATES_SHOWN).map(line).collect();
    let which = if found.len() > CANDIDATES_SHOWN { "among them" } else { "they are" };
    Err(Diagnostic::new(format!("{wanted:?} matches {}", count(found.len(), "action")))
        .note(format!("{which}{listed}"))
        .help("give the target and the output, or the id"))
}
