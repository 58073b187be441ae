//! The options that build a Ninja build directory, in place of a description.

use std::env;
use std::path::PathBuf;

use belljar_driver::ninja::{NinjaRequest, is_passed};

use super::first_given;

pub const MANIFEST: &str = "build.ninja";

#[derive(clap::Args)]
#[command(next_help_heading = "Building a Ninja manifest")]
pub struct NinjaOptions {
    /// Build the build.ninja in this directory, and read no description; targets are the manifest's
    #[arg(long, value_name = "DIR", conflicts_with_all = ["repository_config", "main", "defines"])]
    pub ninja: Option<PathBuf>,

    #[command(flatten)]
    pub steps: StepOptions,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Building a Ninja manifest")]
pub struct StepOptions {
    /// Make it an error if a step uses a generated file without an edge to it
    #[arg(long)]
    strict_deps: bool,

    /// Run the step of this target on the host, in every build; may be given several times
    #[arg(long, value_name = "TARGET")]
    unconfined: Vec<String>,

    /// Give steps this variable of yours too, if it is set; may be given several times
    #[arg(long, value_name = "NAME")]
    pass_env: Vec<String>,
}

impl NinjaOptions {
    /// Names an option that was given, although only a manifest can serve it and there is none.
    pub fn stray(&self) -> Option<&'static str> {
        let StepOptions { strict_deps, unconfined, pass_env } = &self.steps;
        let given = first_given([
            ("--strict-deps", *strict_deps),
            ("--unconfined", !unconfined.is_empty()),
            ("--pass-env", !pass_env.is_empty()),
        ]);
        given.filter(|_| self.ninja.is_none())
    }
}

impl StepOptions {
    pub fn request(&self, targets: &[String]) -> NinjaRequest {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            name.into_string().ok().zip(value.into_string().ok())
        };
        let variables = env::vars_os().filter_map(text);
        NinjaRequest {
            targets: targets.into(),
            unconfined: self.unconfined.clone(),
            has_strict_deps: self.strict_deps,
            environment: variables
                .filter(|(name, _)| is_passed(name) || self.pass_env.contains(name))
                .collect(),
            ..NinjaRequest::default()
        }
    }
}
