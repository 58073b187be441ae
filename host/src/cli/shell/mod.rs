//! `shell`: a shell in the sandbox of an action, as a build last saw that.

mod choice;
mod relay;
mod script;

use std::io::IsTerminal;
use std::sync::Arc;

use anyhow::Context;
use belljar_executor::{ActionExit, ActionSpec};
use belljar_report::{Diagnostic, Log};
use belljar_store::Store;

use super::console::Console;
use super::exit::{Abort, Exit, OrExit, Outcome};
use super::workspace::WorkspaceOptions;
use belljar_base::path;
use belljar_base::text::{command_line, printable, shortened};
use belljar_build::host_files::HostFiles;
use belljar_build::{self as build, Content};
use belljar_history::{Entry, Layers};

const COMMAND_CHARACTERS: usize = 2000;

#[derive(clap::Args)]
pub struct Shell {
    /// The start of its id, or its LABEL, an OUTPUT of it, or both [default: the last that failed]
    #[arg(value_name = "ACTION", num_args = 0..=2)]
    words: Vec<String>,

    #[command(flatten)]
    workspace: WorkspaceOptions,
}

impl Shell {
    pub fn run(&self, console: &Arc<Console>) -> Outcome {
        let (store, history) = self.workspace.open()?;
        let entry = choice::choose(&self.words, &history, &self.workspace)?;
        let surroundings = entry.surroundings(&store).map_err(lost).or_exit(Exit::Failure)?;
        if surroundings.is_remote {
            let refusal = Diagnostic::new(format!(
                "{} ran at an endpoint, not in a sandbox here",
                entry.title
            ));
            return Err(refusal.help("build it without -r first")).or_exit(Exit::Failure);
        }
        let settings = surroundings.settings(&HostFiles::new(store.clone()));
        let settings = settings.or_exit(Exit::Environment)?;
        let inputs = inputs(&entry, &store).map_err(lost).or_exit(Exit::Failure)?;

        let is_interactive = std::io::stdin().is_terminal();
        let action = ActionSpec {
            command: &script::command(&entry.command, is_interactive),
            cwd: &inside(&entry.cwd)?,
            environment: &entry.environment,
            inputs,
            output_files: &all_inside(&entry.output_files)?,
            output_directories: &all_inside(&entry.output_directories)?,
            outputs_of_any_kind: false,
            timeout: None,
            variations: None,
        };
        console.info(&greeting(&entry, surroundings.level_name()));
        let attach = |wiring| build::attach(&store, settings, console.clone(), &action, wiring);
        let ending = if is_interactive {
            relay::through_terminal(attach)
        } else {
            relay::through_pipes(script::PRELUDE, attach)
        };
        conclude(ending.context("cannot start a shell in the sandbox").or_exit(Exit::Environment)?)
    }
}

fn inputs(entry: &Entry, store: &Store) -> anyhow::Result<Content> {
    let inputs = Layers::default().inputs_of(entry, store)?;
    inputs.stored().iter().try_for_each(|it| store.require(it.hash, it.kind).map(drop))?;
    Ok(inputs)
}

fn lost(error: anyhow::Error) -> Diagnostic {
    Diagnostic::new("the store no longer has all that the action was given")
        .note(format!("{error:#}"))
        .help("build it again")
}

fn inside(spelt: &str) -> Outcome<String> {
    path::checked(spelt).map_err(anyhow::Error::msg).or_exit(Exit::Failure)
}

fn all_inside(paths: &[String]) -> Outcome<Vec<String>> {
    paths.iter().map(|path| inside(path)).collect()
}

fn greeting(entry: &Entry, level: &str) -> String {
    let command = command_line(&entry.command);
    let lines = shortened(&command, COMMAND_CHARACTERS);
    let lines: String = lines.lines().map(|line| format!("\n  {}", printable(line))).collect();
    let title = printable(&entry.title.to_string());
    format!(
        "In the sandbox ({level}) of {title}. Nothing done here is kept.\n`run` runs its command:{lines}"
    )
}

/// The shell's exit code is ours.
fn conclude(ending: ActionExit) -> Outcome {
    match ending {
        ActionExit::Code(0) => Ok(()),
        ActionExit::Code(code) => Err(Abort::quietly(code as u8)),
        ActionExit::Signal(signal) => Err(Abort::quietly(128 + signal as u8)),
        ActionExit::TimedOut | ActionExit::Exceeded(_) => {
            let error =
                Diagnostic::new("the shell exceeded the action's limit on memory or processes");
            Err(error).or_exit(Exit::Failure)
        }
    }
}
