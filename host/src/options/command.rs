//! The options that build with one command, in place of a description.

use std::collections::BTreeMap;
use std::env;

use anyhow::{Context, Result};
use belljar_driver::{CommandRequest, Error};
use belljar_report::{Diagnostic, Level, Log};

use super::first_given;
use crate::exit::{Outcome, refuse};

/// Build tools obey these variables, so a product would differ unnoticed without them.
const BUILD_VARIABLES: &str = "AR AS CC CFLAGS CMAKE_BUILD_TYPE CMAKE_GENERATOR CMAKE_PREFIX_PATH \
    CPATH CPP CPPFLAGS CXX CXXFLAGS DEB_BUILD_OPTIONS DEB_BUILD_PROFILES FC FFLAGS GOARCH GOFLAGS \
    GOOS LD LDFLAGS LIBRARY_PATH NODE_ENV PKG_CONFIG_PATH PYTHONPATH RUSTFLAGS SOURCE_DATE_EPOCH";
/// The shell or the sandbox sets these.
const PROVIDED_VARIABLES: [&str; 8] =
    ["HOME", "LANG", "LOGNAME", "OLDPWD", "PATH", "PWD", "TMPDIR", "USER"];

#[derive(clap::Args)]
#[command(next_help_heading = "Building with one command")]
pub struct CommandOptions {
    /// Run this with `sh -ec` on a copy of the working directory's files, and read no description
    #[arg(long, value_name = "SCRIPT", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    #[arg(conflicts_with_all = ["repository_config", "main"])]
    pub command: Option<String>,

    /// The products, among the files that it writes; may be given several times [default: all]
    #[arg(long, value_name = "GLOB")]
    produces: Vec<String>,

    /// Give it a variable, by default with your own value; may be given several times
    #[arg(long, value_name = "NAME[=VALUE]")]
    env: Vec<String>,

    /// Give it files that git ignores, such as node_modules; may be given several times
    #[arg(long, value_name = "GLOB")]
    include: Vec<String>,
}

impl CommandOptions {
    /// Returns the request, if there is a command.
    pub fn request(&self, log: &dyn Log) -> Outcome<Option<CommandRequest>> {
        if self.command.is_some() {
            return self.partial_request(log).map(Some);
        }
        let stray = first_given([
            ("--produces", !self.produces.is_empty()),
            ("--env", !self.env.is_empty()),
            ("--include", !self.include.is_empty()),
        ]);
        stray.map_or(Ok(None), |it| refuse(Diagnostic::new(format!("{it} needs --command"))))
    }

    /// Returns as much of a request as was given. Without a command, its script is empty.
    pub fn partial_request(&self, log: &dyn Log) -> Outcome<CommandRequest> {
        let environment = self.env.iter().map(|it| variable(it)).collect::<Result<_>>();
        let environment = environment.map_err(Error::request)?;
        if let Some(script) = &self.command {
            warn_of_dropped_variables(script, &environment, log);
        }
        Ok(CommandRequest {
            script: self.command.clone().unwrap_or_default(),
            products: self.produces.clone(),
            included: self.include.clone(),
            environment,
            ..CommandRequest::default()
        })
    }
}

fn variable(given: &str) -> Result<(String, String)> {
    if let Some((name, value)) = given.split_once('=') {
        return Ok((name.into(), value.into()));
    }
    let value = env::var(given).with_context(|| format!("cannot pass on the variable {given}"))?;
    Ok((given.into(), value))
}

fn warn_of_dropped_variables(script: &str, passed: &BTreeMap<String, String>, log: &dyn Log) {
    let in_name = |character: char| character.is_ascii_alphanumeric() || character == '_';
    let mentioned = script.split('$').skip(1);
    let mentioned =
        mentioned.filter_map(|it| it.trim_start_matches('{').split(|c| !in_name(c)).next());
    let mut dropped: Vec<_> = BUILD_VARIABLES.split(' ').chain(mentioned).collect();
    dropped.retain(|name| {
        let is_given = passed.contains_key(*name)
            || PROVIDED_VARIABLES.contains(name)
            || script.contains(&format!("{name}="));
        !is_given && env::var_os(name).is_some_and(|value| !value.is_empty())
    });
    dropped.sort_unstable();
    dropped.dedup();
    if !dropped.is_empty() {
        let flags: Vec<_> = dropped.iter().map(|name| format!("--env {name}")).collect();
        let warning = format!("the command does not get your {}", dropped.join(", "));
        let help = format!("`{}` would pass on what is named here", flags.join(" "));
        log.diagnostic(Level::Warning, &Diagnostic::new(warning).help(help));
    }
}
