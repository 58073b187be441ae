//! `serve`: roots and export targets for clients that do not have their sources.

mod host;
mod targets;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use belljar_build::RunnerSettings;
use belljar_driver::Caches;
use belljar_remote::client::{Address, ConnectionSettings};
use belljar_remote::serve;
use belljar_remote::server::{ListenSettings, Routes};
use belljar_report::Log;
use belljar_store::Scheme;
use host::ServeHost;

use crate::execute::{self, KEPT_OPERATIONS};

/// An action at another endpoint gets this long, unless the settings say otherwise.
const REMOTE_TIMEOUT: Duration = Duration::from_secs(300);
/// A build mostly waits for its actions.
const BUILDS_PER_JOB: usize = 4;

pub struct ServeSettings {
    pub build_root: PathBuf,
    /// These git repositories have the roots.
    pub repositories: Vec<PathBuf>,
    pub listen: ListenSettings,
    pub scheme: Scheme,
    /// Actions run here. Without one, this process is its own execution endpoint.
    pub endpoint: Option<Address>,
    /// This is the same endpoint, as clients reach it.
    pub clients_endpoint: Option<Address>,
    pub access: ConnectionSettings,
    pub jobs: usize,
    pub execution: RunnerSettings,
    /// This holds for the actions of served targets, and not for those that clients send.
    pub action_timeout: Option<Duration>,
    pub evaluation: belljar_analysis::EvaluatorSettings,
    pub caches: Caches,
    pub search_path: Vec<PathBuf>,
}

/// Serves until the process is told to stop.
pub fn run(mut settings: ServeSettings, log: Arc<dyn Log>) -> Result<()> {
    let listener = settings.listen.clone().bind()?;
    let (name, routes) = if settings.endpoint.is_some() {
        ("serve service", Routes::default())
    } else {
        let (root, execution) = (settings.build_root.clone(), settings.execution.clone());
        let routes =
            execute::routes(root, settings.scheme, execution, KEPT_OPERATIONS, false, log.clone());
        ("serve and execute services", routes?)
    };
    let usual_timeout = settings.endpoint.as_ref().map(|_| REMOTE_TIMEOUT);
    settings.execution.timeout =
        settings.action_timeout.or(settings.execution.timeout).or(usual_timeout);
    let service = serve::ServeServerSettings {
        scheme: settings.scheme,
        execution_address: settings.clients_endpoint.clone(),
        instance: settings.access.instance.clone(),
        builds: BUILDS_PER_JOB * settings.jobs,
    };
    let (settings, hosts_log) = (Arc::new(settings), log.clone());
    let open = move || -> Result<Box<dyn serve::ServeBackend>> {
        Ok(Box::new(ServeHost::open(settings.clone(), hosts_log.clone())?))
    };
    // A repository or a certificate that cannot be used is reported now.
    open()?;
    listener.serve(name, serve::add_routes(routes, open, service, log.clone()), &*log)
}
