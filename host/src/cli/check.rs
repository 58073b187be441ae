//! `check`: finds the mistakes in descriptions, and builds nothing that they do not need.

use std::sync::Arc;

use belljar_report::{Diagnostic, Level, Log};
use serde_json::{Value, json};

use super::console::Console;
use super::exit::{Abort, Exit, Outcome};
use super::output::print_json;
use super::persona::Persona;
use super::profile::Profile;
use super::request::{Prepared, Request};
use super::selection::all_by_default;
use super::session::Caches;
use super::witness::no_trace;
use super::{portable, several};
use belljar_base::text::count;

#[derive(clap::Args)]
#[command(mut_arg("words", all_by_default))]
#[command(mut_arg("trace", no_trace))]
pub struct Check {
    /// Also find what belljar accepts and justbuild would refuse, such as comments
    #[arg(long)]
    portable: bool,

    /// Also print the errors as JSON, with their places
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    pub request: Request,
}

impl Check {
    pub fn run(&self, console: &Arc<Console>) -> Outcome {
        Profile::around("check", &self.request, |_| {
            // A cached export target would hide the files below it.
            let caches = Caches { reads_targets: !self.portable, ..Caches::ALL };
            let prepared =
                self.request.prepare(console, Persona::Belljar, caches).or_else(|abort| {
                    self.print(abort.error.as_ref().map(Diagnostic::from_error).as_slice())?;
                    Err(abort)
                })?;
            let targets = count(prepared.targets.len(), "target");
            let errors = self.errors(prepared)?;
            errors.iter().for_each(|error| console.diagnostic(Level::Error, error));
            self.print(&errors)?;
            console.info(&format!("Found {} in {targets}.", count(errors.len(), "error")));
            if errors.is_empty() { Ok(()) } else { Err(Abort::quietly(Exit::Analysis)) }
        })
    }

    fn errors(&self, prepared: Prepared) -> Outcome<Vec<Diagnostic>> {
        let Prepared { session, mut evaluator, targets, configuration, .. } = prepared;
        let analysed = several::analyse_each(&mut evaluator, &targets, &configuration);
        let mut errors = analysed.err().unwrap_or_default();
        if self.portable {
            let files = self.request.configuration_files()?;
            errors.extend(portable::refusals(&files, evaluator.graph(), &session.repositories));
        }
        Ok(errors)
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
