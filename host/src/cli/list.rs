//! `list`.

use std::sync::Arc;

use anyhow::Result;
use belljar_diff::escape;
use belljar_report::{Diagnostic, Field};
use rustc_hash::FxHashMap;
use serde::Serialize;
use serde_json::{Value, json};

use super::console::Console;
use super::exit::{Exit, OrExit, Outcome};
use super::output::{print_json, to_stdout};
use super::persona::Persona;
use super::profile::Profile;
use super::request::{Prepared, Request};
use super::selection::all_by_default;
use super::session::Caches;
use super::witness::no_trace;
use super::{label, listing};
use belljar_analysis::{Evaluator, Format, Name, Subject};
use belljar_base::json::reparse;
use belljar_roots::Repositories;

#[derive(clap::Args)]
#[command(mut_arg("words", all_by_default))]
#[command(mut_arg("trace", no_trace))]
pub struct List {
    /// Print JSON instead of text
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    pub request: Request,
}

#[derive(Serialize)]
struct Entry {
    label: String,
    /// As in the dumps.
    target: Value,
    /// The name of a built-in rule, or else a label.
    rule: String,
    /// The target's own, or else its rule's.
    doc: Vec<String>,
}

impl List {
    pub fn run(&self, console: &Arc<Console>) -> Outcome {
        Profile::around("list", &self.request, |_| {
            let Prepared { session, mut evaluator, targets, .. } =
                self.request.prepare(console, Persona::Belljar, Caches::ALL)?;
            let mut entries = Vec::new();
            for module in
                targets.chunk_by(|a, b| (a.repository, &a.module) == (b.repository, &b.module))
            {
                let described = describe(module, &session.repositories, &mut evaluator);
                entries.extend(described.or_exit(Exit::Analysis)?);
            }
            if self.json {
                return print_json(&json!({"format": 1, "targets": entries}));
            }
            to_stdout(|out| write_table(&entries, out))
        })
    }
}

/// `targets` are all of one module.
fn describe(
    targets: &[Name],
    repositories: &Repositories,
    evaluator: &mut Evaluator,
) -> Result<Vec<Entry>, Diagnostic> {
    let file = listing::targets_file(&repositories[targets[0].repository], &targets[0].module)?;
    let mut rules = FxHashMap::default();
    let entry = |target: &Name| {
        let label = label::show(target, repositories);
        let definition = definition(file.root(), &target.name, &label)?;
        let written = definition.require("type")?.node.to_canonical();
        if !rules.contains_key(&written) {
            let rule = evaluator.describe(target, Subject::Target, Format::Json)?;
            rules.insert(written.clone(), reparse(&rule));
        }
        let (name, doc) = (&rules[&written]["type"], &rules[&written]["doc"]);
        let rule = name.as_str().map_or_else(|| label::show_json(name, repositories), Into::into);
        let own = definition.get("doc")?.and_then(|doc| doc.strings().ok());
        let doc = own.or_else(|| serde_json::from_value(doc.clone()).ok()).unwrap_or_default();
        Ok(Entry { label, target: target.to_json(repositories), rule, doc })
    };
    targets.iter().map(entry).collect()
}

fn definition<'a>(file: Field<'a>, name: &str, label: &str) -> Result<Field<'a>, Diagnostic> {
    file.get(name)?.ok_or_else(|| {
        let names = file.node.as_object().into_iter().flatten().map(|member| &*member.key);
        Diagnostic::new(format!("there is no target {label}"))
            .help("`//DIRECTORY/...` lists all that are in a directory")
            .suggest(name, names)
    })
}

fn write_table(entries: &[Entry], out: &mut dyn std::io::Write) -> Result<()> {
    let row = |Entry { label, rule, doc, .. }: &Entry| {
        [label, rule, &first_sentence(doc)].map(|text| escape(text.as_bytes()))
    };
    let rows: Vec<_> = entries.iter().map(row).collect();
    // One long name is not to push all other rows aside.
    let width = |column: usize| {
        let widths = rows.iter().map(|row| row[column].chars().count());
        widths.filter(|width| *width <= 60).max().unwrap_or(0)
    };
    let (labels, rules) = (width(0), width(1));
    for [label, rule, doc] in &rows {
        writeln!(out, "{}", format!("{label:labels$}  {rule:rules$}  {doc}").trim_end())?;
    }
    Ok(())
}

fn first_sentence(doc: &[String]) -> String {
    let lines = doc.iter().map(|line| line.trim()).take_while(|line| !line.is_empty());
    let paragraph = lines.collect::<Vec<_>>().join(" ");
    paragraph.split_inclusive(". ").next().unwrap_or_default().trim_end().to_owned()
}
