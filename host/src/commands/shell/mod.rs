//! `shell`: a shell in the sandbox of an action, as a build last saw that.

mod choice;
mod script;

use std::io::IsTerminal;

use anyhow::Context as _;
use belljar_base::text::{command_line, printable, shortened};
use belljar_driver::Error;
use belljar_driver::shell::RestoredSandbox;
use belljar_executor::ActionExit;
use belljar_history::ActionRecord;
use belljar_report::{Diagnostic, Log};

use crate::exit::{Failure, Outcome};
use crate::invocation::Context;
use crate::options::history::HistoryOptions;
use crate::ui::relay;

const COMMAND_CHARACTERS: usize = 2000;

#[derive(clap::Args)]
pub struct ShellCommand {
    /// The start of its id, or its LABEL, an OUTPUT of it, or both [default: the last that failed]
    #[arg(value_name = "ACTION", num_args = 0..=2)]
    words: Vec<String>,

    #[command(flatten)]
    workspace: HistoryOptions,
}

impl ShellCommand {
    pub fn run(&self, Context { console, .. }: &Context) -> Outcome {
        let (store, history) = self.workspace.open()?;
        let entry = choice::choose(&self.words, &history, &self.workspace)?;
        let sandbox = RestoredSandbox::of(&entry, store)?;
        console.info(&greeting(&entry, sandbox.level));

        let is_interactive = std::io::stdin().is_terminal();
        let command = script::command(&entry.command, is_interactive);
        let attach = |wiring| sandbox.attach(&command, wiring, console.clone());
        let exit = if is_interactive {
            relay::through_terminal(attach)
        } else {
            relay::through_pipes(script::PRELUDE, attach)
        };
        match exit.context("cannot start a shell in the sandbox")? {
            ActionExit::Code(0) => Ok(()),
            exit @ (ActionExit::Code(_) | ActionExit::Signal(_)) => Err(Failure::Shell(exit)),
            ActionExit::TimedOut | ActionExit::Exceeded(_) => {
                let cause = "the shell exceeded the action's limit on memory or processes";
                Err(Error::input(Diagnostic::new(cause)).into())
            }
        }
    }
}

fn greeting(entry: &ActionRecord, level: &str) -> String {
    let command = command_line(&entry.command);
    let lines = shortened(&command, COMMAND_CHARACTERS);
    let lines: String = lines.lines().map(|line| format!("\n  {}", printable(line))).collect();
    let title = printable(&entry.title.to_string());
    format!(
        "In the sandbox ({level}) of {title}. Nothing done here is kept.\n`run` runs its command:{lines}"
    )
}
