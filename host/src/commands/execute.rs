//! `execute`: this machine as a Remote Execution service.

use std::path::PathBuf;

use belljar_remote::TlsFiles;
use belljar_remote::server::ListenSettings;
use belljar_server::execute::{KEPT_OPERATIONS, routes};

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::execution::ExecutionOptions;
use crate::options::store::StoreOptions;

#[derive(clap::Args)]
pub struct ExecuteCommand {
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

    /// Let clients store results with --remote-cache-upload; all who read them trust those clients
    #[arg(long)]
    accept_results: bool,

    /// Let clients ask for the last 2^NUM finished operations
    #[arg(long, value_name = "NUM", default_value_t = KEPT_OPERATIONS)]
    #[arg(value_parser = clap::value_parser!(u8).range(..=63))]
    log_operations_threshold: u8,

    #[command(flatten)]
    store: StoreOptions,
    #[command(flatten)]
    execution: ExecutionOptions,
}

impl ExecuteCommand {
    pub fn run(&self, Context { console, persona, .. }: &Context) -> Outcome {
        let mut settings = self.execution.settings(None, console)?;
        persona.restrict(&mut settings);
        let listener = self.listen().bind()?;
        let (build_root, scheme) = (self.store.build_root()?, self.store.scheme());
        let (kept, accepts) = (self.log_operations_threshold, self.accept_results);
        let routes = routes(build_root, scheme, settings, kept, accepts, console.clone())?;
        Ok(listener.serve("execution service", routes, console)?)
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
