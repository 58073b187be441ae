//! Makes the manual's reference of commands from the help, as Markdown.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::Write;

use clap::{Arg, Command};

const INTRODUCTION: &str = "# Commands

`belljar generate reference` prints this page from the help. Every command takes `--help` and the options for
[logging](#logging). Options that several commands share are listed once, [at the end](#shared-options).
";
/// The help has no heading for these options.
const GENERAL: &str = "General";
/// Such an option counts as a command's own, unless this many commands have it.
const COMMON: usize = 6;

struct CommandSection {
    usage: String,
    about: String,
    rows: Vec<Row>,
}

/// An argument, with its line in a table.
#[derive(PartialEq)]
struct Row {
    heading: String,
    name: String,
    line: String,
}

pub fn markdown(mut top: Command) -> String {
    top.build();
    let (global, mut entries) = (rows(&top), Vec::new());
    collect(&top, "", &mut entries);
    for entry in &mut entries {
        entry.rows.retain(|row| !global.contains(row));
    }
    let mut groups = shared_groups(&entries);

    let mut page = String::from(INTRODUCTION);
    for CommandSection { usage, about, rows } in &entries {
        _ = write!(page, "\n## `{usage}`\n\n{about}.\n");
        page += &table(rows.iter().filter(|row| !groups.values().flatten().any(|it| it == row)));
        let links: Vec<_> = groups.values().filter_map(|group| link(group, rows)).collect();
        if !links.is_empty() {
            _ = write!(page, "\nAlso: {}.\n", links.join("; "));
        }
    }
    page += "\n## Shared options\n";
    for row in &global {
        groups.entry(&row.heading).or_default().push(row);
    }
    for (heading, group) in groups {
        _ = write!(page, "\n### {heading}\n{}", table(group.into_iter()));
    }
    page
}

fn collect(parent: &Command, prefix: &str, entries: &mut Vec<CommandSection>) {
    let is_shown = |it: &&Command| !it.is_hide_set() && it.get_name() != "help";
    for command in parent.get_subcommands().filter(is_shown) {
        let name = format!("{prefix}{}", command.get_name());
        if command.has_subcommands() {
            collect(command, &format!("{name} "), entries);
            continue;
        }
        let operands = command.get_positionals().filter(|it| !it.is_hide_set());
        let usage = operands.fold(name, |usage, it| {
            format!("{usage} {}{it}", if it.is_last_set() { "-- " } else { "" })
        });
        let about = command.get_about().map(ToString::to_string).unwrap_or_default();
        entries.push(CommandSection { usage, about: escaped(&about), rows: rows(command) });
    }
}

fn rows(command: &Command) -> Vec<Row> {
    let is_shown =
        |it: &&Arg| !it.is_hide_set() && !matches!(it.get_long(), Some("help" | "version"));
    command.get_arguments().filter(is_shown).map(row).collect()
}

fn row(argument: &Arg) -> Row {
    let short = argument.get_short().filter(|_| argument.get_long().is_some());
    let short = short.map(|letter| format!("-{letter}, ")).unwrap_or_default();
    let mut help = argument.get_help().map(ToString::to_string).unwrap_or_default();
    if argument.get_action().takes_values() {
        let values = argument.get_possible_values();
        let values = values.iter().filter(|it| !it.is_hide_set()).map(|it| it.get_name().into());
        let defaults = argument.get_default_values().iter().map(|it| it.to_string_lossy());
        let variable = argument.get_env().map(|it| it.to_string_lossy());
        let notes: [(_, Vec<_>); 3] = [
            ("values", values.collect()),
            ("default", defaults.filter(|_| !argument.is_hide_default_value_set()).collect()),
            ("env", variable.into_iter().collect()),
        ];
        for (name, words) in notes.iter().filter(|(_, words)| !words.is_empty()) {
            _ = write!(help, " [{name}: {}]", words.join(", "));
        }
    }
    let usage = escaped(&argument.to_string());
    Row {
        heading: argument.get_help_heading().unwrap_or(GENERAL).into(),
        name: usage.split([' ', '=']).next().unwrap_or_default().into(),
        line: format!("| `{short}{usage}` | {} |\n", escaped(&help)),
    }
}

/// Returns the shared options by heading. Of those with one name, it takes the most common.
fn shared_groups(entries: &[CommandSection]) -> BTreeMap<&str, Vec<&Row>> {
    let mut all: Vec<_> = entries.iter().flat_map(|entry| &entry.rows).collect();
    let users = |row: &Row| entries.iter().filter(|entry| entry.rows.contains(row)).count();
    all.retain(|row| users(row) >= if row.heading == GENERAL { COMMON } else { 2 });
    all.sort_by_cached_key(|row| Reverse(users(row)));
    let mut groups = BTreeMap::<_, Vec<&Row>>::new();
    for row in all {
        let group = groups.entry(&*row.heading).or_default();
        if group.iter().all(|other| other.name != row.name) {
            group.push(row);
        }
    }
    groups
}

/// Leads to a group, and says which of its options a command has, if it has any.
fn link(group: &[&Row], own: &[Row]) -> Option<String> {
    let (taken, mut lacked): (Vec<&Row>, Vec<&Row>) =
        group.iter().partition(|row| own.contains(row));
    let heading = &taken.first()?.heading;
    // A command may have an option of the same name in other words, or under another heading.
    lacked.retain(|row| own.iter().all(|it| it.name != row.name));
    let link = format!("[{heading}](#{})", heading.to_lowercase().replace(' ', "-"));
    let (word, named) =
        if lacked.len() < taken.len() { ("without", lacked) } else { ("only", taken) };
    let names: Vec<_> = named.iter().map(|row| format!("`{}`", row.name)).collect();
    Some(if names.is_empty() { link } else { format!("{link} ({word} {})", names.join(", ")) })
}

fn table<'a>(rows: impl Iterator<Item = &'a Row>) -> String {
    let lines: String = rows.map(|row| &*row.line).collect();
    if lines.is_empty() { lines } else { format!("\n| Argument | Meaning |\n|---|---|\n{lines}") }
}

fn escaped(text: &str) -> String {
    text.replace('\n', " ").replace('|', r"\|")
}
