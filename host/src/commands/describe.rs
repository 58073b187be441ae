//! `describe`.

use belljar_analysis::{DescribeFormat, DescribeSubject};
use belljar_base::text::harmless;
use belljar_driver::Caches;
use serde_json::Value;

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::request::RequestOptions;
use crate::options::workspace::no_trace;
use crate::output::{print, print_json};

#[derive(clap::Args)]
#[command(mut_arg("trace", no_trace))]
pub struct DescribeCommand {
    /// Print JSON instead of text
    #[arg(long)]
    json: bool,

    /// The name is a rule's, and not a target's
    #[arg(long)]
    rule: bool,

    #[command(flatten)]
    pub request: RequestOptions,
}

impl DescribeCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        context.invoke("describe", &self.request, |invocation| {
            let (_, mut selection) = invocation.select(&self.request, Caches::TARGETS)?;
            let subject = if self.rule { DescribeSubject::Rule } else { DescribeSubject::Target };
            let format = if self.json { DescribeFormat::Json } else { DescribeFormat::Text };
            let described = selection.describe(subject, format)?;
            if self.json && described.len() > 1 {
                // A source is described in words, whatever the format.
                let parsed = |text: &str| serde_json::from_str(text).unwrap_or(Value::Null);
                let entries = described.iter().map(|(label, text)| (label, parsed(text)));
                return print_json(&entries.collect());
            }
            let shown = |text: &str| if self.json { text.into() } else { harmless(text) };
            let texts: Vec<_> =
                described.iter().map(|(_, text)| shown(text.trim_end_matches('\n'))).collect();
            print(texts.join("\n\n") + "\n")
        })
    }
}
