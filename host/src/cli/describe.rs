//! `describe`.

use std::sync::Arc;

use serde_json::Value;

use super::console::Console;
use super::exit::{Exit, OrExit, Outcome};
use super::label;
use super::output::{print_json, to_stdout};
use super::persona::Persona;
use super::profile::Profile;
use super::request::{Prepared, Request};
use super::session::Caches;
use super::witness::no_trace;
use belljar_analysis::{Format, Subject};
use belljar_base::text::harmless;

#[derive(clap::Args)]
#[command(mut_arg("trace", no_trace))]
pub struct Describe {
    /// Print JSON instead of text
    #[arg(long)]
    json: bool,

    /// The name is a rule's, and not a target's
    #[arg(long)]
    rule: bool,

    #[command(flatten)]
    pub request: Request,
}

impl Describe {
    pub fn run(&self, console: &Arc<Console>, persona: Persona) -> Outcome {
        Profile::around("describe", &self.request, |_| {
            let Prepared { session, mut evaluator, targets, .. } =
                self.request.prepare(console, persona, Caches::ALL)?;
            let subject = if self.rule { Subject::Rule } else { Subject::Target };
            let format = if self.json { Format::Json } else { Format::Text };
            let texts = targets.iter().map(|target| evaluator.describe(target, subject, format));
            let texts = texts.collect::<Result<Vec<_>, _>>().or_exit(Exit::Analysis)?;
            if self.json && targets.len() > 1 {
                let labels = targets.iter().map(|it| label::show(it, &session.repositories));
                // A source is described in words, whatever the format.
                let parsed = texts.iter().map(|it| serde_json::from_str(it).unwrap_or(Value::Null));
                return print_json(&labels.zip(parsed).collect());
            }
            let shown = |text: &str| if self.json { text.into() } else { harmless(text) };
            let texts: Vec<_> =
                texts.iter().map(|text| shown(text.trim_end_matches('\n'))).collect();
            to_stdout(|out| Ok(writeln!(out, "{}", texts.join("\n\n"))?))
        })
    }
}
