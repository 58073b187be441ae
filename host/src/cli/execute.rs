//! `execute`: this machine as a Remote Execution service.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use belljar_remote::server::{ListenSettings, Routes};
use belljar_remote::{TlsFiles, execute};
use belljar_report::Log;
use belljar_store::{Scheme, Store};

use super::console::Console;
use super::execution::ExecutionOptions;
use super::exit::{Exit, OrExit, Outcome};
use super::options::StoreOptions;
use belljar_build::{Runner, RunnerSettings};

/// The base-2 logarithm of how many finished operations are kept.
pub const KEPT_OPERATIONS: u8 = 14;

#[derive(clap::Args)]
pub struct Execute {
    /// The port to listen on [default: any that is free]
    #[arg(short, long, value_name = "NUM")]
    port: Option<u16>,

    /// The address to listen on [default: 127.0.0.1]
    #[arg(short, long, value_name = "ADDRESS")]
    interface: Option<String>,

    /// Write the interface, port and process id to this file, as JSON, once clients can connect
    #[arg(long, value_name = "PATH")]
    info_file: Option<PathBuf>,

    /// Write the process id to this file
    #[arg(long, value_name = "PATH")]
    pid_file: Option<PathBuf>,

    /// Use TLS, and show clients this certificate
    #[arg(long, value_name = "PATH")]
    tls_server_cert: Option<PathBuf>,

    /// The key of that certificate
    #[arg(long, value_name = "PATH")]
    tls_server_key: Option<PathBuf>,

    /// Admit only clients whose certificate this authority has signed
    #[arg(long, value_name = "PATH")]
    tls_ca_cert: Option<PathBuf>,

    /// Let clients ask for the last 2^NUM finished operations
    #[arg(long, value_name = "NUM", default_value_t = KEPT_OPERATIONS)]
    #[arg(value_parser = clap::value_parser!(u8).range(..=63))]
    log_operations_threshold: u8,

    #[command(flatten)]
    store: StoreOptions,
    #[command(flatten)]
    execution: ExecutionOptions,
}

impl Execute {
    pub fn run(&self, console: &Arc<Console>) -> Outcome {
        let settings = self.execution.settings(Vec::new(), None, &**console)?;
        let start = || {
            let listener = self.listen().bind()?;
            let (build_root, scheme) = (self.store.build_root()?, self.store.scheme());
            let kept = self.log_operations_threshold;
            let routes = routes(build_root, scheme, settings, kept, console.clone())?;
            listener.serve("execution service", routes, &**console)
        };
        start().or_exit(Exit::Environment)
    }

    fn listen(&self) -> ListenSettings {
        ListenSettings {
            interface: self.interface.clone(),
            port: self.port.unwrap_or(0),
            tls: TlsFiles {
                authority: self.tls_ca_cert.clone(),
                certificate: self.tls_server_cert.clone(),
                key: self.tls_server_key.clone(),
            },
            pid_file: self.pid_file.clone(),
            info_file: self.info_file.clone(),
        }
    }
}

/// The execution service. It fails now, and not at the first action, if there is no sandbox.
pub fn routes(
    build_root: PathBuf,
    scheme: Scheme,
    settings: RunnerSettings,
    kept_operations: u8,
    log: Arc<dyn Log>,
) -> Result<Routes> {
    let kept_operations = 2_usize.saturating_pow(kept_operations.into());
    let service = execute::ExecutionServerSettings { jobs: settings.jobs, kept_operations };
    let runners_log = log.clone();
    let open = move || -> Result<Box<dyn execute::JobRunner>> {
        let store = Arc::new(Store::open_as(&build_root, scheme)?);
        let runner = Runner::new(store, settings.clone(), runners_log.clone())?;
        runner.probe()?;
        Ok(Box::new(runner))
    };
    execute::routes(open, &service, log)
}
