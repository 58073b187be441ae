//! The command line: parses it, runs a subcommand, and is the only part that prints.

mod add_to_cas;
mod aliases;
mod analyse;
mod audit;
mod audit_log;
mod build;
mod build_log;
mod check;
mod compile_commands;
mod computed_roots;
mod console;
mod describe;
mod diff;
mod doctor;
mod execute;
mod execution;
mod exit;
mod fsck;
mod gc;
mod generate;
mod graph_dumps;
mod healing;
mod init;
mod install_cas;
mod kept_log;
mod label;
mod list;
mod listing;
mod lock;
mod missed;
mod options;
mod output;
mod persona;
mod picture;
mod portable;
mod profile;
mod progress;
mod provenance;
mod rebuild;
mod remote;
mod repos;
mod request;
mod results;
mod run;
mod screen;
mod selection;
mod serve;
mod serve_client;
mod session;
mod settings;
mod several;
mod shell;
mod test;
mod trace;
mod traverse;
mod verify;
mod verify_log;
mod watch;
mod why;
mod witness;
mod workspace;

use std::ffi::OsString;
use std::sync::Arc;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use serde_json::json;

use console::{Console, LogOptions};
pub use exit::Exit;
use exit::{OrExit, Outcome};
use healing::healing;
use lock::Compose;
use persona::{Invocation, Persona};

/// The release of justbuild whose projects, flags and ids belljar takes.
const JUSTBUILD_VERSION: [u32; 3] = [1, 6, 5];

/// A hermetic build tool that builds justbuild projects unchanged.
#[derive(Parser)]
#[command(version, args_override_self = true)]
#[command(
    after_help = "`belljar as just ...`, or a link called `just`, behaves as justbuild's program of that name."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    log: LogOptions,
}

// Only the subcommand that is named gets its options built, which saves milliseconds.
#[derive(Subcommand)]
#[command(defer = true)]
enum Command {
    /// Build a target
    Build(build::Build),
    /// Build a target, and copy its artifacts and runfiles to a directory
    Install(build::Install),
    /// Build a target, and run its program
    Run(run::Run),
    /// Run tests, and show the output of those that fail
    Test(test::Test),
    /// List targets, with their rules and documentation
    List(list::List),
    /// Find the mistakes in descriptions, without building
    Check(check::Check),
    /// Print the graph of targets or actions, as DOT or JSON
    Graph(picture::Picture),
    /// Say what made the actions of the last build run
    Why(why::Why),
    /// Open a shell in the sandbox of an action, by default the last that failed
    Shell(shell::Shell),
    /// Build a target, and find the actions that are not reproducible, with their causes
    Audit(audit::Audit),
    /// Run every action again, and compare its result with the cached one
    Rebuild(rebuild::Rebuild),
    /// Build what a provenance statement describes, and say whether it comes out the same
    Verify(verify::Verify),
    /// Explain how two files, directories or stored artifacts differ
    Diff(diff::Diff),
    /// Work out a target's actions, without running any
    Analyse(analyse::Analyse),
    /// Show the documentation of a target's rule
    Describe(describe::Describe),
    /// Build and install artifacts of a graph file
    Traverse(traverse::Traverse),
    /// Print or install an object from the store
    InstallCas(install_cas::InstallCas),
    /// Add a file or a directory to the store, and print its id
    AddToCas(add_to_cas::AddToCas),
    /// Work on the repositories of a repos.json
    #[command(subcommand)]
    Repos(repos::Repos),
    /// Remove from the store what has not been used since the last time
    Gc(gc::Gc),
    /// Check all of the store, and remove what is damaged
    Fsck(fsck::Fsck),
    /// Try each sandbox level, and say what it gives on this machine
    Doctor(doctor::Doctor),
    /// Run actions for other machines, as a Remote Execution service
    Execute(execute::Execute),
    /// Build export targets for machines that do not have their sources
    Serve(serve::Serve),
    /// Write a small project to start from
    Init(init::Init),
    /// Write a compile_commands.json, for clangd and other tools
    CompileCommands(compile_commands::CompileCommands),
    /// Write shell completions, man pages or JSON Schemas
    #[command(subcommand)]
    Generate(generate::Generate),
    /// Make links to belljar with the names of justbuild's programs
    Aliases(aliases::Aliases),
    /// Print the version as JSON
    Version,
}

/// Runs the program, and gives its exit code.
pub fn main() -> u8 {
    match Invocation::from_arguments(std::env::args_os().collect()) {
        Ok(invocation) => match invocation.persona {
            Persona::Belljar | Persona::Just => run_subcommand(&invocation),
            Persona::JustMr => repos::just_mr(&invocation),
            Persona::JustLock => lock::run_alone(&invocation, Compose::Lock),
            Persona::JustImportGit => lock::run_alone(&invocation, Compose::ImportGit),
            Persona::JustDeduplicateRepos => lock::run_alone(&invocation, Compose::Deduplicate),
        },
        Err(error) => Console::fallback().conclude(Err(error).or_exit(Exit::Usage)),
    }
}

/// With `--watch`, each round starts afresh from the command line, and has let go of the store
/// by the time that it waits.
fn run_subcommand(invocation: &Invocation) -> u8 {
    loop {
        let Cli { command, log } = match parse_with_defaults(invocation) {
            Ok(cli) => cli,
            Err(code) => return code,
        };
        let console = match Console::for_persona(&log, invocation.persona) {
            Ok(console) => Arc::new(console),
            Err(error) => {
                return Console::fallback().conclude(Err(error).or_exit(Exit::Environment));
            }
        };
        let code = console.conclude(dispatch(command, console.clone(), &log, invocation.persona));
        if code == Exit::Usage as u8 || !watch::wait_for_change(&console) {
            return code;
        }
    }
}

fn dispatch(
    command: Command,
    console: Arc<Console>,
    log: &LogOptions,
    persona: Persona,
) -> Outcome {
    match command {
        Command::Build(it) => healing(&it.request.store, &console, || it.run(&console, persona)),
        Command::Install(it) => {
            healing(&it.build.request.store, &console, || it.run(&console, persona))
        }
        Command::Audit(it) => {
            healing(&it.build.request.store, &console, || it.run(&console, persona))
        }
        Command::Rebuild(it) => {
            healing(&it.build.request.store, &console, || it.run(&console, persona))
        }
        Command::Analyse(it) => healing(&it.request.store, &console, || it.run(&console, persona)),
        Command::Describe(it) => healing(&it.request.store, &console, || it.run(&console, persona)),
        Command::Run(it) => it.run(&console),
        Command::Test(it) => healing(&it.request.store, &console, || it.run(&console)),
        Command::List(it) => healing(&it.request.store, &console, || it.run(&console)),
        Command::Check(it) => healing(&it.request.store, &console, || it.run(&console)),
        Command::Graph(it) => healing(&it.request.store, &console, || it.run(&console)),
        Command::CompileCommands(it) => healing(&it.request.store, &console, || it.run(&console)),
        Command::Traverse(it) => healing(&it.store, &console, || it.run(&console)),
        Command::Verify(command) => command.run(&console, persona),
        Command::Diff(command) => command.run(),
        Command::Why(command) => command.run(),
        Command::Shell(command) => command.run(&console),
        Command::InstallCas(command) => command.run(&console),
        Command::AddToCas(command) => command.run(&console),
        Command::Repos(command) => command.run(&(console.clone() as _)),
        Command::Gc(command) => command.run(&console),
        Command::Fsck(command) => command.run(&console),
        Command::Doctor(command) => command.run(&console),
        Command::Execute(command) => command.run(&console),
        Command::Serve(command) => command.run(&console, log),
        Command::Init(command) => command.run(&console),
        Command::Generate(command) => command.run(),
        Command::Aliases(command) => command.run(),
        Command::Version => print_version(persona),
    }
}

/// Where belljar stands in for `just-mr`, the rc file's arguments come before the user's own.
fn parse_with_defaults(invocation: &Invocation) -> Result<Cli, u8> {
    let cli: Cli = parse(invocation, Exit::Usage as u8)?;
    let (subcommand, request) = match &cli.command {
        Command::Build(command) => ("build", &command.request),
        Command::Install(command) => ("install", &command.build.request),
        Command::Audit(command) => ("audit", &command.build.request),
        Command::Rebuild(command) => ("rebuild", &command.build.request),
        Command::Analyse(command) => ("analyse", &command.request),
        Command::Describe(command) => ("describe", &command.request),
        Command::Run(command) => ("run", &command.request),
        Command::Test(command) => ("test", &command.request),
        Command::List(command) => ("list", &command.request),
        Command::Check(command) => ("check", &command.request),
        Command::Graph(command) => ("graph", &command.request),
        Command::CompileCommands(command) => ("compile-commands", &command.request),
        _ => return Ok(cli),
    };
    let Some(unconfigured) = request.unconfigured(invocation.persona) else { return Ok(cli) };
    let console = Console::fallback();
    let defaults = unconfigured.default_arguments(subcommand, &console);
    let defaults = defaults.map_err(|abort| console.conclude(Err(abort)))?;
    if defaults.is_empty() {
        return Ok(cli);
    }
    let mut extended = invocation.clone();
    let after =
        extended.arguments.iter().position(|word| word == subcommand).map_or(0, |at| at + 1);
    extended.arguments.splice(after..after, defaults);
    parse(&extended, Exit::Usage as u8)
}

/// The parsed arguments, or the exit code after printing help or what is wrong with them.
fn parse<T: CommandFactory + FromArgMatches>(
    invocation: &Invocation,
    usage_code: u8,
) -> Result<T, u8> {
    let command =
        T::command().name(invocation.name.clone()).bin_name(&invocation.name).no_binary_name(true);
    let matches = command.try_get_matches_from::<_, &OsString>(&invocation.arguments);
    matches.and_then(|matches| T::from_arg_matches(&matches)).map_err(|error| {
        _ = error.print();
        if error.use_stderr() { usage_code } else { 0 }
    })
}

/// Scripts ask `just version` which features there are, so under that name the answer is justbuild's.
fn print_version(persona: Persona) -> Outcome {
    let own = env!("CARGO_PKG_VERSION");
    let mut version = if persona == Persona::Belljar {
        let numbers: Vec<u32> = own.split('.').filter_map(|number| number.parse().ok()).collect();
        json!({"version": numbers, "suffix": "", "justbuild": JUSTBUILD_VERSION})
    } else {
        json!({"version": JUSTBUILD_VERSION, "suffix": format!("+belljar-{own}")})
    };
    version["SOURCE_DATE_EPOCH"] =
        json!(option_env!("SOURCE_DATE_EPOCH").and_then(|epoch| epoch.parse::<u64>().ok()));
    output::print_json(&version)
}
