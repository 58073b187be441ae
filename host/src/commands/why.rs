//! `why`: the root causes of what the last build ran.

use belljar_driver::Error;
use belljar_history::ActionTitle;
use belljar_report::Diagnostic;
use serde_json::{Value, json};

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::command::CommandOptions;
use crate::options::history::{HistoryOptions, TargetFilter};
use crate::output::{print, print_json};
use crate::ui::why::{CauseListing, heading, remark_to_json, to_json};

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
            |it| !matches!(it, TargetFilter::One(one) if report.requested.as_ref() == Some(one)),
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
        let listing = CauseListing { is_complete: self.all };
        let heading = heading(&report, self.label.as_deref().map(|label| (label, ran)));
        let remarks: String = remarks.map(|(it, titles)| listing.remark(it, &titles)).collect();
        print(format!("{heading}\n{}{}{remarks}", listing.causes(&causes), listing.unread(&unread)))
    }
}
