//! `serve`: roots and export targets for clients that do not have their sources.

mod config;
mod host;
mod targets;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use belljar_remote::serve;
use belljar_remote::server::Routes;
use belljar_report::Log;

use super::console::{Console, LogOptions};
use super::execute::{self, KEPT_OPERATIONS};
use super::execution::ExecutionOptions;
use super::exit::{Exit, OrExit, Outcome};
use super::options::{EvaluationOptions, default_build_root};
use belljar_analysis as analysis;
use belljar_build::RunnerSettings;
use config::Config;
use host::Host;

/// For an action at another endpoint, unless the configuration says otherwise.
const REMOTE_TIMEOUT: Duration = Duration::from_secs(300);
/// A build mostly waits for its actions.
const BUILDS_PER_JOB: usize = 4;

#[derive(clap::Args)]
pub struct Serve {
    /// The configuration file
    config: PathBuf,

    #[command(flatten)]
    execution: ExecutionOptions,
    #[command(flatten)]
    evaluation: EvaluationOptions,
}

/// What is the same for every request.
struct Server {
    config: Config,
    build_root: PathBuf,
    running: RunnerSettings,
    evaluation: analysis::Settings,
    log: Arc<dyn Log>,
}

impl Serve {
    pub fn run(&self, console: &Console, flags: &LogOptions) -> Outcome {
        let config = Config::read(&self.config, flags, console).or_exit(Exit::Failure)?;
        let console = Arc::new(Console::new(&config.logging).or_exit(Exit::Environment)?);
        let mut running = self.execution.settings(config.repositories.clone(), None, &*console)?;
        running.jobs = config.build_jobs.or(config.jobs).unwrap_or(running.jobs);
        running.launcher = config.launcher.clone().unwrap_or(running.launcher);
        let served = self.serve(config, running, console.clone()).or_exit(Exit::Environment);
        match console.conclude(served) {
            0 => Ok(()),
            code => Err(super::exit::Abort::quietly(code)),
        }
    }

    fn serve(&self, config: Config, mut running: RunnerSettings, log: Arc<dyn Log>) -> Result<()> {
        let listener = config.listen.clone().bind()?;
        let build_root = config.build_root.clone().map_or_else(default_build_root, Ok)?;
        let (name, routes) = if config.endpoint.is_some() {
            ("serve service", Routes::default())
        } else {
            let (root, running) = (build_root.clone(), running.clone());
            let routes =
                execute::routes(root, config.scheme, running, KEPT_OPERATIONS, log.clone());
            ("serve and execute services", routes?)
        };
        let usual_timeout = config.endpoint.as_ref().map(|_| REMOTE_TIMEOUT);
        running.timeout = config.action_timeout.or(running.timeout).or(usual_timeout);
        let settings = serve::ServeServerSettings {
            scheme: config.scheme,
            execution_address: config.clients_endpoint.clone(),
            instance: config.access.instance.clone(),
            builds: BUILDS_PER_JOB * config.jobs.unwrap_or_else(|| self.execution.jobs()),
        };
        let evaluation = self.evaluation.settings();
        let server = Arc::new(Server { config, build_root, running, evaluation, log: log.clone() });
        // A repository or a certificate that cannot be used is reported now.
        Host::open(server.clone())?;
        let open = move || -> Result<Box<dyn serve::ServeBackend>> {
            Ok(Box::new(Host::open(server.clone())?))
        };
        listener.serve(name, serve::add_routes(routes, open, settings, log.clone()), &*log)
    }
}
