//! The commands, each in a file of its own. A new one needs a variant here and an arm in `run`.

mod add_to_cas;
mod aliases;
mod analyse;
mod audit;
mod build;
mod check;
mod compile_commands;
mod describe;
mod diff;
mod doctor;
mod eval;
mod execute;
mod fsck;
mod gc;
mod generate;
mod graph;
mod init;
mod install;
mod install_cas;
mod list;
mod rebuild;
pub mod repos;
mod run;
mod serve;
mod shell;
mod test;
mod traverse;
mod verify;
pub mod version;
mod why;

use std::cell::OnceCell;
use std::ffi::OsString;
use std::sync::Arc;

use belljar_base::text::printable;
use belljar_driver::ErrorKind;
use belljar_report::Log;
use belljar_roots::watchlist::Watchlist;
use clap::{Parser, Subcommand};

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::logging::LogOptions;
use crate::options::request::RequestOptions;
use crate::options::working_directory;
use crate::persona::{CommandLine, Persona};
use crate::ui::console::Console;

/// A hermetic build tool that builds justbuild projects unchanged.
#[derive(Parser)]
#[command(version, args_override_self = true)]
#[command(
    after_help = "`belljar as just ...`, or a link called `just`, behaves as justbuild's program of that name. The same goes for `ninja`."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    log: LogOptions,
}

// This finds where the command stands, though the value of an option before it may be the same word.
#[derive(Parser)]
#[command(args_override_self = true)]
struct Head {
    #[command(subcommand)]
    command: Unparsed,

    #[command(flatten)]
    _log: LogOptions,
}

#[derive(Subcommand)]
enum Unparsed {
    #[command(external_subcommand)]
    Words(Vec<OsString>),
}

// Only the subcommand that is named gets its options built, which saves milliseconds.
#[derive(Subcommand)]
#[command(defer = true)]
enum Command {
    /// Build a target
    Build(build::BuildCommand),
    /// Build a target, and copy its artifacts and runfiles to a directory
    Install(install::InstallCommand),
    /// Build a target, and run its program
    Run(run::RunCommand),
    /// Run tests, and show the output of those that fail
    Test(test::TestCommand),
    /// List targets, with their rules and documentation
    List(list::ListCommand),
    /// Find the mistakes in descriptions, without building
    Check(check::CheckCommand),
    /// Print the graph of targets or actions, as DOT or JSON
    Graph(graph::GraphCommand),
    /// Say what made the actions of the last build run
    Why(why::WhyCommand),
    /// Open a shell in the sandbox of an action, by default the last that failed
    Shell(shell::ShellCommand),
    /// Build a target, and find the actions that are not reproducible, with their causes
    Audit(audit::AuditCommand),
    /// Run every action again, and compare its result with the cached one
    Rebuild(rebuild::RebuildCommand),
    /// Check a provenance statement: its signature, files that it names, and that a rebuild comes out the same
    Verify(verify::VerifyCommand),
    /// Explain how two files, directories or stored artifacts differ
    Diff(diff::DiffCommand),
    /// Work out a target's actions, without running any
    Analyse(analyse::AnalyseCommand),
    /// Show the documentation of a target's rule
    Describe(describe::DescribeCommand),
    /// Print the value of a file in jst's language, or the JSON that it stands for
    Eval(eval::EvalCommand),
    /// Build and install artifacts of a graph file
    Traverse(traverse::TraverseCommand),
    /// Print or install an object from the store
    InstallCas(install_cas::InstallCasCommand),
    /// Add a file or a directory to the store, and print its id
    AddToCas(add_to_cas::AddToCasCommand),
    /// Work on the repositories of a repos.json
    #[command(subcommand)]
    Repos(repos::ReposCommand),
    /// Remove from the store what has not been used since the last time
    Gc(gc::GcCommand),
    /// Check all of the store, and remove what is damaged
    Fsck(fsck::FsckCommand),
    /// Try each sandbox level, and say what it gives on this machine
    Doctor(doctor::DoctorCommand),
    /// Run actions for other machines, as a Remote Execution service
    Execute(execute::ExecuteCommand),
    /// Build export targets for machines that do not have their sources
    Serve(serve::ServeCommand),
    /// Write a small project to start from
    Init(init::InitCommand),
    /// Write a compile_commands.json, for clangd and other tools
    CompileCommands(compile_commands::CompileCommandsCommand),
    /// Write shell completions, man pages, a reference or JSON Schemas
    #[command(subcommand)]
    Generate(generate::GenerateCommand),
    /// Make links to belljar with the names of justbuild's programs
    Aliases(aliases::AliasesCommand),
    /// Print the version as JSON
    Version,
}

impl Command {
    fn run(&self, context: &Context) -> Outcome {
        match self {
            Self::Build(command) => command.run(context),
            Self::Install(command) => command.run(context),
            Self::Run(command) => command.run(context),
            Self::Test(command) => command.run(context),
            Self::List(command) => command.run(context),
            Self::Check(command) => command.run(context),
            Self::Graph(command) => command.run(context),
            Self::Why(command) => command.run(context),
            Self::Shell(command) => command.run(context),
            Self::Audit(command) => command.run(context),
            Self::Rebuild(command) => command.run(context),
            Self::Verify(command) => command.run(context),
            Self::Diff(command) => command.run(context),
            Self::Analyse(command) => command.run(context),
            Self::Describe(command) => command.run(context),
            Self::Eval(command) => command.run(context),
            Self::Traverse(command) => command.run(context),
            Self::InstallCas(command) => command.run(context),
            Self::AddToCas(command) => command.run(context),
            Self::Repos(command) => command.run(context),
            Self::Gc(command) => command.run(context),
            Self::Fsck(command) => command.run(context),
            Self::Doctor(command) => command.run(context),
            Self::Execute(command) => command.run(context),
            Self::Serve(command) => command.run(context),
            Self::Init(command) => command.run(context),
            Self::CompileCommands(command) => command.run(context),
            Self::Generate(command) => command.run(context),
            Self::Aliases(command) => command.run(context),
            Self::Version => version::print(context.persona),
        }
    }

    /// Returns the name and the request of a command that the rc file may have arguments for.
    fn request(&self) -> Option<(&'static str, &RequestOptions)> {
        Some(match self {
            Self::Build(command) => ("build", &command.request),
            Self::Install(command) => ("install", &command.build.request),
            Self::Audit(command) => ("audit", &command.build.request),
            Self::Rebuild(command) => ("rebuild", &command.build.request),
            Self::Analyse(command) => ("analyse", &command.request),
            Self::Describe(command) => ("describe", &command.request),
            Self::Run(command) => ("run", &command.request),
            Self::Test(command) => ("test", &command.request),
            Self::List(command) => ("list", &command.request),
            Self::Check(command) => ("check", &command.request),
            Self::Graph(command) => ("graph", &command.request),
            Self::CompileCommands(command) => ("compile-commands", &command.request),
            _ => return None,
        })
    }

    /// justbuild has none of these, so they take labels and set repositories up under any name.
    fn is_ours_alone(&self) -> bool {
        use Command::{Check, CompileCommands, Graph, List, Run, Test};
        matches!(self, Run(_) | Test(_) | List(_) | Check(_) | Graph(_) | CompileCommands(_))
    }
}

/// With `--watch`, each round starts afresh from the command line, and has let go of the store by
/// the time that it waits.
pub fn run(line: &CommandLine) -> Outcome {
    loop {
        let Cli { command, log } = parse_with_defaults(line)?;
        let context = Context {
            console: Arc::new(Console::for_persona(&log, line.persona)?),
            logging: log,
            persona: if command.is_ours_alone() { Persona::Belljar } else { line.persona },
            watchlist: OnceCell::new(),
        };
        let outcome = command.run(&context);
        let is_futile =
            outcome.as_ref().is_err_and(|failure| failure.kind() == Some(ErrorKind::Request));
        let outcome = context.console.report(outcome);
        match context.watchlist.get() {
            Some(watchlist) if !is_futile => wait_for_change(watchlist, &context.console),
            _ => return outcome,
        }
    }
}

/// Where belljar stands in for `just-mr`, the rc file's arguments come before the user's own.
fn parse_with_defaults(line: &CommandLine) -> Outcome<Cli> {
    let cli: Cli = line.parse()?;
    let Some((name, request)) = cli.command.request() else { return Ok(cli) };
    let defaults = request.workspace.default_arguments(line.persona, name, &Console::fallback())?;
    if defaults.is_empty() {
        return Ok(cli);
    }
    let Head { command: Unparsed::Words(words), .. } = line.parse()?;
    let (mut extended, after) = (line.clone(), line.arguments.len() - words.len() + 1);
    extended.arguments.splice(after..after, defaults);
    Ok(extended.parse()?)
}

fn wait_for_change(watchlist: &Watchlist, console: &Console) {
    console.info("Watching for changes. Ctrl-C stops.");
    let changed = watchlist.wait();
    let below = working_directory().ok().and_then(|here| changed[0].strip_prefix(here).ok());
    let first = printable(&below.unwrap_or(&changed[0]).to_string_lossy());
    let others = (changed.len() > 1).then(|| format!(" and {} more", changed.len() - 1));
    console.info(&format!("Changed: {first}{}", others.unwrap_or_default()));
}
