//! `check`: finds the mistakes in descriptions, and builds nothing that they do not need.

use belljar_base::text::count;
use belljar_driver::{Caches, queries};
use belljar_report::{Diagnostic, Level, Log};
use belljar_store::UpwardLinks;
use serde_json::{Value, json};

use crate::exit::{Failure, Outcome};
use crate::invocation::Context;
use crate::options::request::{RequestOptions, all_by_default};
use crate::options::workspace::no_trace;
use crate::output::print_json;

#[derive(clap::Args)]
#[command(mut_arg("words", all_by_default))]
#[command(mut_arg("trace", no_trace))]
pub struct CheckCommand {
    /// Also find what belljar accepts and justbuild would refuse, such as comments
    #[arg(long)]
    portable: bool,

    /// Also print the errors as JSON, with their places
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    pub request: RequestOptions,
}

impl CheckCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        context.invoke("check", &self.request, |invocation| {
            // A cached export target would hide the files below it.
            let caches = Caches { reads_targets: !self.portable, ..Caches::TARGETS };
            let strict = invocation.adjusted(|it| it.upward_links = UpwardLinks::Refuse);
            let invocation = if self.portable { &strict } else { invocation };
            let (_, mut selection) =
                invocation.select(&self.request, caches).or_else(|failure| {
                    self.print(failure.diagnostic().cloned().as_slice())?;
                    Err(failure)
                })?;
            let mut errors = queries::mistakes(&mut selection);
            if self.portable {
                errors
                    .extend(queries::unportable(&selection, &self.request.configuration_files()?));
            }
            for error in &errors {
                context.console.diagnostic(Level::Error, error);
            }
            self.print(&errors)?;
            let targets = count(selection.targets.len(), "target");
            context.console.info(&format!("Found {} in {targets}.", count(errors.len(), "error")));
            if errors.is_empty() { Ok(()) } else { Err(Failure::Mistakes) }
        })
    }

    fn print(&self, errors: &[Diagnostic]) -> Outcome {
        if !self.json {
            return Ok(());
        }
        print_json(&json!({"format": 1, "errors": errors.iter().map(to_json).collect::<Value>()}))
    }
}

fn to_json(Diagnostic { message, labels, notes, help, .. }: &Diagnostic) -> Value {
    let places = labels.iter().map(|(place, text)| {
        let start = place.source.text.position(place.span.start);
        json!({"file": place.source.name, "line": start.line, "column": start.column, "text": text})
    });
    json!({"message": message, "places": places.collect::<Value>(), "notes": notes, "help": help})
}
