//! `list`.

use anyhow::Result;
use belljar_diff::escape;
use belljar_driver::Caches;
use belljar_driver::queries::{self, ListedTarget};
use serde_json::json;

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::request::{RequestOptions, all_by_default};
use crate::options::workspace::no_trace;
use crate::output::{print_json, to_stdout};

#[derive(clap::Args)]
#[command(mut_arg("words", all_by_default))]
#[command(mut_arg("trace", no_trace))]
pub struct ListCommand {
    /// Print JSON instead of text
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    pub request: RequestOptions,
}

impl ListCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        context.invoke("list", &self.request, |invocation| {
            let (_, mut selection) = invocation.select(&self.request, Caches::TARGETS)?;
            let targets = queries::list(&mut selection)?;
            if self.json {
                return print_json(&json!({"format": 1, "targets": targets}));
            }
            to_stdout(|out| write_table(&targets, out))
        })
    }
}

fn write_table(entries: &[ListedTarget], out: &mut dyn std::io::Write) -> Result<()> {
    let row = |ListedTarget { label, rule, doc, .. }: &ListedTarget| {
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
    let lines = doc
        .iter()
        .flat_map(|text| text.split('\n'))
        .map(str::trim)
        .take_while(|line| !line.is_empty());
    let paragraph = lines.collect::<Vec<_>>().join(" ");
    paragraph.split_inclusive(". ").next().unwrap_or_default().trim_end().to_owned()
}
