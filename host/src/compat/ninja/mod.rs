//! belljar as `ninja`, for the generators that call it and the people who type it.

mod arguments;
mod status;
mod tools;

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use belljar_driver::ninja::{
    BuildDirectory, IN_STEP_VARIABLE, NinjaRequest, is_part_of_configuring,
};
use belljar_driver::{Caches, Error, ErrorKind, Settings, retry_on_damage};
use belljar_report::{Level, Log};
use clap::Parser;

use self::arguments::{Arguments, USAGE};
use self::status::NinjaStatus;
use crate::exit::{Failure, Outcome};
use crate::options::execution::{EvaluationOptions, ExecutionOptions};
use crate::options::ninja::{MANIFEST, StepOptions};
use crate::options::remote::EndpointOptions;
use crate::options::remote_cache::RemoteCacheOptions;
use crate::options::store::StoreOptions;
use crate::options::{enclosing_workspace, search_path, working_directory};
use crate::output::{print, to_stdout};
use crate::persona::{CommandLine, Dialect, Persona};

/// Generators choose the features of a manifest by this.
const VERSION: &str = "1.11.1";
const OPTIONS_VARIABLE: &str = "BELLJAR_NINJA_OPTIONS";

/// belljar's own options, for when it stands in for Ninja.
#[derive(Parser)]
#[command(args_override_self = true)]
struct OwnOptions {
    #[command(flatten)]
    store: StoreOptions,
    #[command(flatten)]
    steps: StepOptions,
    #[command(flatten)]
    execution: ExecutionOptions,
    #[command(flatten)]
    cache: RemoteCacheOptions,
    #[command(flatten)]
    evaluation: EvaluationOptions,
}

/// As in Ninja, every failure has the same exit code.
pub fn run(line: &CommandLine) -> Outcome {
    let arguments = Arguments::parse(&line.arguments);
    let status = Arc::new(NinjaStatus::new(arguments.as_ref().unwrap_or(&Arguments::default())));
    let outcome = arguments.map_err(Failure::from).and_then(|it| perform(&it, &status));
    status.close_line();
    outcome.map_err(|failure| {
        if let Some(diagnostic) = failure.diagnostic() {
            status.diagnostic(Level::Error, diagnostic);
        }
        Failure::Ninja
    })
}

fn perform(arguments: &Arguments, status: &Arc<NinjaStatus>) -> Outcome {
    if arguments.wants_version {
        return print(format!("{VERSION}\n"));
    }
    if arguments.wants_help {
        _ = std::io::stderr().write_all(USAGE.as_bytes());
        return Err(Failure::Ninja);
    }
    status.check_format()?;
    if let Some(directory) = &arguments.directory {
        // Editors find the files that compilers name by this line.
        if arguments.tool.is_none() && !arguments.is_quiet {
            status.say(&format!("Entering directory `{}'", directory.display()));
        }
        let entered = std::env::set_current_dir(directory);
        entered.with_context(|| format!("chdir to '{}'", directory.display()))?;
    }
    let options = own_options()?;
    let open = || {
        let (file, limits) = (arguments.file.as_deref(), options.evaluation.settings().limits);
        BuildDirectory::open(
            ".".as_ref(),
            "".as_ref(),
            file.unwrap_or(MANIFEST),
            limits,
            status.clone(),
        )
    };
    if let Some(tool) = &arguments.tool {
        let directory = tools::needs_manifest(tool).then(open).transpose()?;
        let store = tools::needs_store(tool).then(|| options.store.open()).transpose()?;
        return to_stdout(|out| tools::run(tool, arguments, directory, store, out));
    }
    let request = NinjaRequest {
        status: Some(status.clone()),
        is_dry_run: arguments.is_dry_run,
        ..options.steps.request(&arguments.words)
    };
    let is_nested = std::env::var_os(IN_STEP_VARIABLE).is_some();
    let built = if is_nested || is_part_of_configuring(&working_directory()?) {
        open()?.build(None, &request)
    } else {
        let (store, here) = (options.store.open()?, working_directory()?);
        let settings = settings(arguments, &options, &here, status)?;
        retry_on_damage(&store, &**status, || {
            let mut directory = open()?;
            directory.build(Some(&directory.workspace(&here, store.clone(), &settings)?), &request)
        })
    };
    match (&built, status.counts()) {
        (Ok(()), (0, _)) if !arguments.is_quiet => status.say("no work to do."),
        (Err(error), (_, failures)) if error.kind() == ErrorKind::Build && failures > 0 => status
            .say(match arguments.failures.unwrap_or(1) {
                1 => "build stopped: subcommand failed.",
                allowed if (2..=failures).contains(&allowed) => {
                    "build stopped: subcommands failed."
                }
                _ => "build stopped: cannot make progress due to previous errors.",
            }),
        _ => {}
    }
    Ok(built?)
}

fn own_options() -> Outcome<OwnOptions> {
    let text = std::env::var_os(OPTIONS_VARIABLE).unwrap_or_default();
    let words = text.to_str().and_then(shlex::split);
    let words = words
        .ok_or_else(|| Error::request(anyhow!("{OPTIONS_VARIABLE} is not a list of words")))?;
    let arguments = words.into_iter().map(OsString::from).collect();
    let (persona, dialect, name) = (Persona::Ninja, Dialect::Either, OPTIONS_VARIABLE.into());
    Ok(CommandLine { persona, dialect, name, arguments }.parse()?)
}

fn settings(
    arguments: &Arguments,
    options: &OwnOptions,
    directory: &Path,
    log: &NinjaStatus,
) -> Outcome<Settings> {
    let workspace = enclosing_workspace().unwrap_or(directory.into());
    let mut execution = options.execution.settings(Some(&workspace), log)?;
    execution.jobs = arguments.jobs.unwrap_or(execution.jobs);
    execution.remote_cache =
        options.cache.settings(&EndpointOptions::default(), Some(&workspace), log)?;
    execution.is_dry_run = arguments.is_dry_run;
    execution.load_limit = arguments.load.filter(|load| *load > 0.0);
    if let Some(failures) = arguments.failures {
        execution.failure_limit = if failures == 0 { usize::MAX } else { failures };
    }
    Ok(Settings {
        execution,
        search_path: search_path(),
        caches: Caches::ALL,
        ..Settings::default()
    })
}
