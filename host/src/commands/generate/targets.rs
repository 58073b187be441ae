//! Completes the name of a target.
//!
//! Invariant: a key press fetches nothing and analyses nothing. So `repos.json` is not set up,
//! and only `-C` brings other repositories.

use anyhow::Result;
use belljar_base::path;
use belljar_driver::Error;
use belljar_driver::targets::label::{self, Label, LabelTargets};
use belljar_driver::targets::listing;
use belljar_driver::targets::selection::current_module;
use belljar_report::{JsonFile, Silent};
use belljar_roots::Repositories;
use clap::{ArgMatches, FromArgMatches};

use crate::exit::{Failure, Outcome};
use crate::options::store::StoreOptions;
use crate::options::working_directory;
use crate::options::workspace::{DescriptionOptions, RepositoryOptions};
use crate::output::to_stdout;

/// Marks the cursor for the parsers. No command line has it.
const CURSOR: &str = "\0";

/// What the help calls an argument that names a target.
const VALUE_NAMES: [&str; 2] = ["TARGET", "LABEL"];

/// Exits with 1 if the line does not end in the name of a target.
pub fn print_endings(command: clap::Command, line: &str) -> Outcome {
    let (typed, matches) = parse(command, line).ok_or(Failure::NothingToComplete)?;
    let repositories = repositories(&matches)?;
    let names = candidates(&typed, &repositories).map_err(Error::analysis)?;
    let endings = names.iter().filter_map(|name| name.strip_prefix(&typed));
    let mut endings = endings.filter(|ending| !ending.contains(char::is_control));
    to_stdout(|out| endings.try_for_each(|ending| Ok(writeln!(out, "{ending}")?)))
}

/// Returns the last word, and the subcommand's arguments.
fn parse(command: clap::Command, line: &str) -> Option<(String, ArgMatches)> {
    let words = shlex::split(&format!("{line}{CURSOR}"))?;
    let mut command = command.ignore_errors(true);
    let (name, matches) = command.try_get_matches_from_mut(words).ok()?.remove_subcommand()?;
    let argument = command.find_subcommand(name)?.get_positionals().find(|argument| {
        let names = argument.get_value_names().unwrap_or_default();
        names.iter().any(|it| VALUE_NAMES.contains(&it.as_str()))
    })?;
    let last = matches.get_raw(argument.get_id().as_str())?.next_back()?;
    let typed = last.to_str()?.strip_suffix(CURSOR)?.to_owned();
    Some((typed, matches))
}

fn repositories(matches: &ArgMatches) -> Outcome<Repositories> {
    let store = StoreOptions::from_arg_matches(matches).map_err(Error::request)?.open()?;
    let configure = || {
        let options = RepositoryOptions::from_arg_matches(matches)?;
        // Only a request for targets has these options.
        let descriptions = match matches.ids().any(|id| id == "words") {
            true => DescriptionOptions::from_arg_matches(matches)?,
            false => DescriptionOptions::default(),
        };
        let file = options.repository_config.as_ref().map(|path| JsonFile::read(path, &Silent));
        let (file, overrides) = (file.transpose()?, options.overrides(&descriptions));
        let (file, here) = (file.as_ref().map(JsonFile::root), working_directory()?);
        Repositories::configure(file, &overrides, &here, None, &store, &Silent)
    };
    Ok(configure().map_err(Error::input)?)
}

/// Returns names in the style that `typed` has begun. Only the modules that it can lead to are read.
fn candidates(typed: &str, repositories: &Repositories) -> Result<Vec<String>> {
    let in_module = |repository, module: &str, prefix: &str| -> Result<Vec<String>> {
        let file = listing::targets_file(&repositories[repository], module)?;
        Ok(file.root().members()?.iter().map(|(name, _)| format!("{prefix}{name}")).collect())
    };
    let typed = if matches!(typed, "" | "/") { "//" } else { typed };
    if !label::has_form(typed) {
        return in_module(repositories.main, &current_module(repositories), "");
    }
    let Label { repository, module, targets } = label::parse(typed)?;
    let repository = label::find_repository(repository, repositories)?;
    let module = module.unwrap_or_else(|| current_module(repositories));
    if let LabelTargets::Target(name) = targets {
        return in_module(repository, &module, &typed[..typed.len() - name.len()]);
    }
    let directory = if typed.ends_with('/') { &module } else { path::split(&module).0 };
    let targets = listing::targets_below(repositories, repository, directory)?;
    Ok(targets.iter().map(|target| label::show(target, repositories)).collect())
}
