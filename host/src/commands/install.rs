//! `install`.

use super::build::BuildCommand;
use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::results::Destination;

#[derive(clap::Args)]
pub struct InstallCommand {
    #[command(flatten)]
    pub build: BuildCommand,
    #[command(flatten)]
    destination: Destination,
}

impl InstallCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        context.invoke("install", &self.build.request, |it| {
            self.build.build(it, Some(&self.destination))
        })
    }
}
