//! Ninja and justbuild's other programs, which belljar stands in for under their names.

mod invocation_log;
mod just_mr;
mod launch;
mod ninja;

use belljar_driver::Error;
use clap::{Args, Parser};
pub use just_mr::run as just_mr;
pub use ninja::run as ninja;

use crate::commands::repos::compose::Compose;
use crate::exit::Outcome;
use crate::options::logging::LogOptions;
use crate::persona::CommandLine;
use crate::ui::console::Console;

// This is one of the subcommands of `repos` as a program of its own. A doc comment would replace
// its description in the help.
#[derive(Parser)]
#[command(args_override_self = true)]
struct Script<Command: Args> {
    #[command(flatten)]
    command: Command,

    #[command(flatten)]
    log: LogOptions,
}

pub fn script<Command: Args>(line: &CommandLine, wrap: fn(Command) -> Compose) -> Outcome {
    let Script { command, log } = line.parse()?;
    let console = Console::new(&log).map_err(Error::input)?;
    console.report(wrap(command).run(&console, line.persona, line.dialect))
}
