//! The options for remote execution.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use belljar_build::cas::Cas;
use belljar_build::{RemoteBackend, RemoteCacheSettings};
use belljar_driver::{Endpoints, Error};
use belljar_remote::TlsFiles;
use belljar_remote::client::{
    Address, ConnectionSettings, InvocationId, RemoteClient, RequestHeader, RetryPolicy,
};
use belljar_report::{Diagnostic, JsonFile, Log};
use belljar_store::Store;

use super::remote_cache::RemoteCacheOptions;
use crate::exit::{Outcome, refuse};

const BUILD_LOCALLY: &str =
    "leave out -r, -R and --endpoint-configuration; --norc leaves out those of the rc file";

#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Remote execution")]
pub struct EndpointOptions {
    /// The Remote Execution service; grpcs://HOST:PORT asks for TLS
    #[arg(short = 'r', long, value_name = "HOST:PORT")]
    pub remote_execution_address: Option<String>,

    /// The instance at that service
    #[arg(long, value_name = "NAME")]
    pub remote_instance_name: Option<String>,

    /// Use TLS, and trust this authority to sign the server's certificate [default: the system's]
    #[arg(long, value_name = "PATH")]
    pub tls_ca_cert: Option<PathBuf>,

    /// Use TLS, and show the server this certificate
    #[arg(long, value_name = "PATH")]
    pub tls_client_cert: Option<PathBuf>,

    /// The key of that certificate
    #[arg(long, value_name = "PATH")]
    pub tls_client_key: Option<PathBuf>,

    /// Send a header with every call; other users of this machine can see the value
    #[arg(long, value_name = "NAME=VALUE")]
    pub remote_header: Vec<String>,

    /// Send a header whose value is in an environment variable
    #[arg(long, value_name = "NAME=VARIABLE")]
    pub remote_header_env: Vec<String>,

    /// Send the headers in this file, which has a line `NAME: VALUE` for each
    #[arg(long, value_name = "PATH")]
    pub remote_header_file: Vec<PathBuf>,

    /// How often to try a call [default: 6, but once if the server has never answered]
    #[arg(long, value_name = "NUM")]
    pub max_attempts: Option<u32>,

    /// The first pause between attempts, which then doubles [default: 1]
    #[arg(long, value_name = "NUM")]
    pub initial_backoff_seconds: Option<u32>,

    /// The longest pause between attempts [default: 60]
    #[arg(long, value_name = "NUM")]
    pub max_backoff_seconds: Option<u32>,
}

impl EndpointOptions {
    pub fn address(&self) -> Result<Option<Address>> {
        self.remote_execution_address.as_deref().map(parse_address).transpose()
    }

    /// Fills in from `stored`, which is what a file says, all that these flags leave open.
    pub fn or(self, stored: Self) -> Self {
        Self {
            remote_execution_address: self
                .remote_execution_address
                .or(stored.remote_execution_address),
            remote_instance_name: self.remote_instance_name.or(stored.remote_instance_name),
            tls_ca_cert: self.tls_ca_cert.or(stored.tls_ca_cert),
            tls_client_cert: self.tls_client_cert.or(stored.tls_client_cert),
            tls_client_key: self.tls_client_key.or(stored.tls_client_key),
            remote_header_file: [stored.remote_header_file, self.remote_header_file].concat(),
            max_attempts: self.max_attempts.or(stored.max_attempts),
            initial_backoff_seconds: self
                .initial_backoff_seconds
                .or(stored.initial_backoff_seconds),
            max_backoff_seconds: self.max_backoff_seconds.or(stored.max_backoff_seconds),
            ..self
        }
    }

    pub fn access(&self) -> Result<ConnectionSettings> {
        let (usual, seconds) =
            (RetryPolicy::default(), |count: u32| Duration::from_secs(count.into()));
        Ok(ConnectionSettings {
            instance: self.remote_instance_name.clone().unwrap_or_default(),
            tls: TlsFiles {
                authority: self.tls_ca_cert.clone(),
                certificate: self.tls_client_cert.clone(),
                key: self.tls_client_key.clone(),
            },
            headers: self.headers()?,
            invocation: InvocationId::default(),
            retry: RetryPolicy {
                attempts: self.max_attempts,
                first_pause: self.initial_backoff_seconds.map_or(usual.first_pause, seconds),
                longest_pause: self.max_backoff_seconds.map_or(usual.longest_pause, seconds),
            },
        })
    }

    pub fn client(
        &self,
        store: &Arc<Store>,
        log: &Arc<dyn Log>,
    ) -> Result<Option<Arc<RemoteClient>>> {
        let client =
            |address| RemoteClient::new(&address, &self.access()?, store.clone(), log.clone());
        Ok(self.address()?.map(client).transpose()?.map(Arc::new))
    }

    pub fn cas(&self, store: Arc<Store>, log: Arc<dyn Log>) -> Outcome<Cas> {
        let client = self.client(&store, &log).map_err(Error::input)?;
        Ok(Cas::new(store, client))
    }

    /// No error repeats what was written, since that may be a secret.
    fn headers(&self) -> Result<Vec<RequestHeader>> {
        let mut headers = Vec::new();
        for pair in &self.remote_header {
            let (name, value) = pair.split_once('=').context("--remote-header takes NAME=VALUE")?;
            headers.push(RequestHeader::new(name, value)?);
        }
        for pair in &self.remote_header_env {
            let usage = "--remote-header-env takes NAME=VARIABLE, and the variable must be set";
            let (name, variable) = pair.split_once('=').context(usage)?;
            headers.push(RequestHeader::new(name, &std::env::var(variable).ok().context(usage)?)?);
        }
        for path in &self.remote_header_file {
            headers.extend(read_headers(path)?);
        }
        Ok(headers)
    }
}

pub fn parse_address(text: &str) -> Result<Address> {
    text.parse().with_context(|| format!("{text:?} is not the address of an endpoint"))
}

fn read_headers(path: &Path) -> Result<Vec<RequestHeader>> {
    let name = path.display();
    let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {name}"))?;
    let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..);
    let header = |(line, number): (&str, usize)| {
        let pair = line.split_once(':').context("expected NAME: VALUE");
        let header = pair.and_then(|(name, value)| RequestHeader::new(name, value));
        header.with_context(|| format!("{name}, line {number}"))
    };
    lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#')).map(header).collect()
}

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

    pub fn address(&self) -> Result<Option<Address>> {
        self.remote_serve_address.as_deref().map(parse_address).transpose()
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Remote execution")]
pub struct RemoteOptions {
    #[command(flatten)]
    pub endpoint: EndpointOptions,
    #[command(flatten)]
    serve: ServeAddress,

    /// A property of every action that does not set it itself; may be given several times
    #[arg(long, value_name = "KEY:VALUE", value_parser = property)]
    remote_execution_property: Vec<(String, String)>,

    /// A JSON list of [PROPERTIES, "HOST:PORT"]: an action goes to the first that it matches
    #[arg(long, value_name = "PATH")]
    endpoint_configuration: Option<PathBuf>,

    #[command(flatten)]
    cache: RemoteCacheOptions,
}

fn property(text: &str) -> Result<(String, String)> {
    let (key, value) = text.split_once(':').context("expected KEY:VALUE")?;
    Ok((key.to_owned(), value.to_owned()))
}

impl RemoteOptions {
    pub fn endpoints(&self, log: &dyn Log) -> Result<Endpoints> {
        let mut backend = self.backend(log)?;
        if backend.is_local() {
            // Then it names a cache's instance, which is no part of a result's key.
            backend.instance.clear();
        }
        if backend == RemoteBackend::default() {
            return Ok(Endpoints::default());
        }
        Ok(Endpoints { backend, access: self.endpoint.access()?, serve: self.serve.address()? })
    }

    /// Returns the remote cache, for a build whose actions run at these `endpoints`.
    pub fn cache(
        &self,
        endpoints: &Endpoints,
        workspace: Option<&Path>,
        log: &dyn Log,
    ) -> Outcome<Option<RemoteCacheSettings>> {
        if endpoints.backend.is_local() {
            let settings = self.cache.settings(&self.endpoint, workspace, log);
            return Ok(settings.map_err(Error::input)?);
        }
        if !self.cache.is_named() {
            return Ok(None);
        }
        let refusal = Diagnostic::new("--remote-cache is for builds whose actions all run here");
        refuse(refusal.help(BUILD_LOCALLY))
    }

    /// Refuses every endpoint, for a build that writes or verifies provenance.
    pub fn require_local_for_provenance(&self, log: &dyn Log) -> Outcome {
        if self.backend(log).map_err(Error::input)?.is_local() {
            return Ok(());
        }
        let cause = "provenance and SBOMs are written and verified only by local builds";
        let note = "an endpoint does not tell how it confines actions, or which tools they use";
        refuse(Diagnostic::new(cause).note(note).help(BUILD_LOCALLY))
    }

    pub fn backend(&self, log: &dyn Log) -> Result<RemoteBackend> {
        let file = self.endpoint_configuration.as_ref().map(|path| JsonFile::read(path, log));
        let dispatch = file.transpose()?.map(|file| RemoteBackend::parse_dispatch(file.root()));
        Ok(RemoteBackend {
            address: self.serve.complete(self.endpoint.clone()).address()?,
            instance: self.endpoint.remote_instance_name.clone().unwrap_or_default(),
            properties: self.remote_execution_property.iter().cloned().collect(),
            dispatch: dispatch.transpose()?.unwrap_or_default(),
        })
    }
}
