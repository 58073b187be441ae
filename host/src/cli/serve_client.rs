//! The option that names a serve endpoint.

use std::sync::Arc;

use anyhow::Result;
use belljar_remote::client::RemoteClient;
use belljar_remote::serve::ServeEndpoint;
use belljar_report::Log;

use super::remote::{EndpointOptions, parse_address};

#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Remote execution")]
pub struct ServeAddress {
    /// The serve endpoint, which has the absent roots; without -r, also the execution endpoint
    #[arg(short = 'R', long, value_name = "HOST:PORT")]
    pub remote_serve_address: Option<String>,
}

impl ServeAddress {
    /// Makes the serve endpoint the execution endpoint, unless another is named.
    pub fn complete(&self, mut endpoint: EndpointOptions) -> EndpointOptions {
        let address = &mut endpoint.remote_execution_address;
        *address = address.take().or_else(|| self.remote_serve_address.clone());
        endpoint
    }

    /// `shared` is the client of the completed `endpoint`.
    pub fn service(
        &self,
        endpoint: &EndpointOptions,
        shared: Option<Arc<RemoteClient>>,
        log: Arc<dyn Log>,
    ) -> Result<Option<ServeEndpoint>> {
        let service = |(address, shared): (&String, _)| {
            ServeEndpoint::new(&parse_address(address)?, &endpoint.access()?, shared, log)
        };
        self.remote_serve_address.as_ref().zip(shared).map(service).transpose()
    }
}
