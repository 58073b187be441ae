//! `serve`: roots and export targets for clients that do not have their sources.

use std::path::PathBuf;
use std::sync::Arc;

use belljar_driver::Error;

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::execution::{EvaluationOptions, ExecutionOptions};
use crate::options::serve_config::ServeConfig;
use crate::ui::console::Console;

#[derive(clap::Args)]
pub struct ServeCommand {
    /// The configuration file
    config: PathBuf,

    #[command(flatten)]
    execution: ExecutionOptions,
    #[command(flatten)]
    evaluation: EvaluationOptions,
}

impl ServeCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        let config = ServeConfig::read(&self.config, &context.console).map_err(Error::input)?;
        let console =
            Arc::new(Console::new(&config.logging(&context.logging).map_err(Error::input)?)?);
        let mut settings = config.settings(&self.execution, &self.evaluation, &console)?;
        context.persona.restrict(&mut settings.execution);
        console.report(belljar_server::serve::run(settings, console.clone()).map_err(Into::into))
    }
}
