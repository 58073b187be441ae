//! `why`: the root causes of what the last build ran.

use std::io::{self, Write};

use belljar_driver::Error;
use belljar_report::Diagnostic;
use serde_json::{Value, json};

use belljar_base::text::{count, printable};
use belljar_history::{ActionTitle, Consequences, RerunReport};

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::command::CommandOptions;
use crate::options::history::{HistoryOptions, LabelPattern};
use crate::output::{print_json, to_stdout};
use crate::ui::why::{describe, remark_to_json, to_json};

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
    // These are accepted so that one set of options serves a build and what follows it.
    #[command(flatten)]
    command: CommandOptions,
}

impl WhyCommand {
    pub fn run(&self, _: &Context) -> Outcome {
        let (_, history) = self.workspace.open()?;
        let wanted = self.label.as_deref().map(|it| self.workspace.targets(it)).transpose()?;
        let unknown = || {
            Diagnostic::new("no build of this workspace is on record")
                .help("build first, or give the --local-build-root or --ninja that the build had")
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
        let (causes, unread) = (report.consequences(counts), report.unread_changes(counts));
        let remarks = report.remarks.iter().filter_map(|(remark, titles)| {
            let titles: Vec<_> = titles.iter().filter(|title| counts(title)).collect();
            (!titles.is_empty()).then_some((remark, titles))
        });
        if self.json {
            let causes: Value = causes.iter().map(to_json).collect();
            let mut all =
                json!({"format": 1, "ran": ran, "stopped": report.stopped, "causes": causes});
            let remarks: Vec<_> = remarks.map(|(it, titles)| remark_to_json(it, &titles)).collect();
            if !remarks.is_empty() {
                all["remarks"] = remarks.into();
            }
            if !unread.is_empty() {
                all["unread"] = unread.iter().map(to_json).collect();
            }
            return print_json(&all);
        }
        to_stdout(|out| {
            writeln!(out, "{}", self.heading(&report, ran))?;
            self.list(&causes, out)?;
            self.list_unread(&unread, out)?;
            for (remark, titles) in remarks {
                let subject =
                    if titles.len() == 1 { "This action" } else { "Each of these actions" };
                writeln!(out, "\n{subject} {}", printable(&remark.to_string()))?;
                self.list_actions(&titles, out)?;
            }
            Ok(())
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
        for Consequences { cause, actions: titles } in causes.iter().take(self.limit(CAUSES_SHOWN))
        {
            let text = printable(&describe(cause, self.limit(VALUE_CHARACTERS)));
            writeln!(out, "\n{}, because {text}", count(titles.len(), "action"))?;
            self.list_actions(titles, out)?;
        }
        match causes.len().checked_sub(self.limit(CAUSES_SHOWN)) {
            Some(more @ 1..) => writeln!(out, "\nand {more} more, which --all shows"),
            _ => Ok(()),
        }
    }

    fn list_unread(&self, changes: &[Consequences], out: &mut dyn Write) -> io::Result<()> {
        if !changes.is_empty() {
            writeln!(out, "\nThese changes did not matter to actions that had not read the file:")?;
        }
        for Consequences { cause, actions } in changes.iter().take(self.limit(CAUSES_SHOWN)) {
            let text = printable(&describe(cause, self.limit(VALUE_CHARACTERS)));
            writeln!(out, "  {text} ({})", count(actions.len(), "action"))?;
        }
        match changes.len().checked_sub(self.limit(CAUSES_SHOWN)) {
            Some(more @ 1..) => writeln!(out, "  and {more} more, which --all shows"),
            _ => Ok(()),
        }
    }

    fn list_actions(&self, titles: &[&ActionTitle], out: &mut dyn Write) -> io::Result<()> {
        for title in titles.iter().take(self.limit(ACTIONS_SHOWN)) {
            writeln!(out, "  {}", printable(&title.to_string()))?;
        }
        match titles.len().checked_sub(self.limit(ACTIONS_SHOWN)) {
            Some(more @ 1..) => writeln!(out, "  and {more} more"),
            _ => Ok(()),
        }
    }

    fn limit(&self, usual: usize) -> usize {
        if self.all { usize::MAX } else { usual }
    }
}
