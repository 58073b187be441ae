//! `shell`: a shell in the sandbox of an action, as a build last saw that, or of a command.

mod choice;
mod script;

use std::io::IsTerminal;
use std::sync::Arc;

use anyhow::Context as _;
use belljar_base::text::{command_line, printable, shortened};
use belljar_driver::shell::ActionSandbox;
use belljar_driver::{COMMAND_LABEL, Error, RepositorySource, Settings, Workspace};
use belljar_executor::ActionExit;
use belljar_report::{Diagnostic, Log};

use crate::exit::{Failure, Outcome};
use crate::invocation::Context;
use crate::options::command::CommandOptions;
use crate::options::execution::ExecutionOptions;
use crate::options::history::HistoryOptions;
use crate::options::working_directory;
use crate::ui::console::Console;
use crate::ui::relay;

const COMMAND_CHARACTERS: usize = 2000;

#[derive(clap::Args)]
pub struct ShellCommand {
    /// The start of its id, or its LABEL, an OUTPUT of it, or both [default: the last that failed]
    #[arg(value_name = "ACTION", num_args = 0..=2, conflicts_with = "command")]
    words: Vec<String>,

    #[command(flatten)]
    workspace: HistoryOptions,
    #[command(flatten)]
    command: CommandOptions,
    // A recorded action keeps the sandbox that it had, so these count only with a command.
    #[command(flatten)]
    execution: ExecutionOptions,
}

impl ShellCommand {
    pub fn run(&self, Context { console, .. }: &Context) -> Outcome {
        let (title, sandbox) = self.sandbox(console)?;
        console.info(&greeting(&title, &sandbox));

        let is_interactive = std::io::stdin().is_terminal();
        let command = script::command(&sandbox.action.command, is_interactive);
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

    fn sandbox(&self, console: &Arc<Console>) -> Outcome<(String, ActionSandbox)> {
        let (store, history) = self.workspace.open()?;
        let Some(request) = self.command.request(console)? else {
            let entry = choice::choose(&self.words, &history, &self.workspace)?;
            return Ok((entry.title.to_string(), ActionSandbox::of_record(&entry, store)?));
        };
        let repository = &self.workspace.repository;
        let settings = repository.settings(None, &self.execution, console)?;
        let settings = Settings { repositories: RepositorySource::Directory, ..settings };
        let workspace = Workspace::open(&working_directory()?, store, &settings, console.clone())?;
        Ok((COMMAND_LABEL.into(), ActionSandbox::of_command(&workspace, &request)?))
    }
}

fn greeting(title: &str, sandbox: &ActionSandbox) -> String {
    let command = command_line(&sandbox.action.command);
    let lines = shortened(&command, COMMAND_CHARACTERS);
    let lines: String = lines.lines().map(|line| format!("\n  {}", printable(line))).collect();
    let (title, level) = (printable(title), sandbox.settings.level.name());
    format!(
        "In the sandbox ({level}) of {title}. Nothing done here is kept.\n`run` runs its command:{lines}"
    )
}
