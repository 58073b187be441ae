//! `why`: the root causes of what the last build ran.

use std::io::{self, Write};

use belljar_driver::Error;
use belljar_report::Diagnostic;
use serde_json::{Value, json};

use belljar_base::text::{count, printable};
use belljar_history::{ActionTitle, Consequences, RerunReport};

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::history::{HistoryOptions, LabelPattern};
use crate::output::{print_json, to_stdout};
use crate::ui::why::{describe, to_json};

const CAUSES_SHOWN: usize = 20;
const ACTIONS_SHOWN: usize = 4;
const VALUE_CHARACTERS: usize = 120;

#[derive(clap::Args)]
pub struct WhyCommand {
    /// Only the actions of this target, or of all below a `//module/...`
    label: Option<String>,

    /// Leave out no cause, no action and no part of a value
    #[arg(long)]
    all: bool,

    /// Print all as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    workspace: HistoryOptions,
}

impl WhyCommand {
    pub fn run(&self, _: &Context) -> Outcome {
        let (_, history) = self.workspace.open()?;
        let wanted = self.label.as_deref().map(|it| self.workspace.targets(it)).transpose()?;
        let unknown = || {
            Diagnostic::new("no build of this workspace is on record")
                .help("build first, or give the --local-build-root that the build had")
        };
        let report = history.last_report().ok_or_else(unknown).map_err(Error::input)?;
        let wanted = wanted.filter(
            |it| !matches!(it, LabelPattern::One(one) if report.requested.as_ref() == Some(one)),
        );
        let counts = |title: &ActionTitle| wanted.as_ref().is_none_or(|it| it.has(&title.target));
        let ran = report.ran().filter(|title| counts(title)).count();
        if let (0, Some(label), Some(_)) = (ran, &self.label, &wanted)
            && !history.entries()?.iter().any(|it| counts(&it.title))
        {
            let unknown = Diagnostic::new(format!("no action of {label} is on record"))
                .help("without a label, `why` explains all of the last build");
            return Err(Error::input(unknown).into());
        }
        let causes = report.consequences(counts);
        if self.json {
            let causes: Value = causes.iter().map(to_json).collect();
            return print_json(
                &json!({"format": 1, "ran": ran, "stopped": report.stopped, "causes": causes}),
            );
        }
        to_stdout(|out| {
            writeln!(out, "{}", self.heading(&report, ran))?;
            Ok(self.list(&causes, out)?)
        })
    }

    fn heading(&self, report: &RerunReport, ran: usize) -> String {
        let share = self.label.as_ref().map(|label| format!(", {ran} of them for {label}"));
        let ending = if report.stopped { " It failed." } else { "" };
        match report.ran().count() {
            0 => format!("The last build ran no action.{ending}"),
            all => {
                format!(
                    "The last build ran {}{}.{ending}",
                    count(all, "action"),
                    share.unwrap_or_default()
                )
            }
        }
    }

    fn list(&self, causes: &[Consequences], out: &mut dyn Write) -> io::Result<()> {
        let limit = |usual| if self.all { usize::MAX } else { usual };
        for Consequences { cause, actions: titles } in causes.iter().take(limit(CAUSES_SHOWN)) {
            let text = printable(&describe(cause, limit(VALUE_CHARACTERS)));
            writeln!(out, "\n{}, because {text}", count(titles.len(), "action"))?;
            for title in titles.iter().take(limit(ACTIONS_SHOWN)) {
                writeln!(out, "  {}", printable(&title.to_string()))?;
            }
            if let Some(more @ 1..) = titles.len().checked_sub(limit(ACTIONS_SHOWN)) {
                writeln!(out, "  and {more} more")?;
            }
        }
        match causes.len().checked_sub(limit(CAUSES_SHOWN)) {
            Some(more @ 1..) => writeln!(out, "\nand {more} more, which --all shows"),
            _ => Ok(()),
        }
    }
}
