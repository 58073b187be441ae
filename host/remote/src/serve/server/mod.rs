//! Decodes requests, leaves the work to a [`ServeBackend`], and encodes the answers.

mod source_tree;
mod target;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use belljar_report::{Level, Log};
use belljar_store::{Hash, Kind, Object, Scheme, SymlinkPolicy};
use serde_json::Value;
use tonic::service::Routes;
use tonic::{Request, Response};

use super::proto::configuration_server::{Configuration, ConfigurationServer};
use super::proto::source_tree_server::SourceTreeServer;
use super::proto::target_server::TargetServer;
use super::{DistdirEntry, ExportName, proto};
use crate::client::Address;
use crate::server::{RpcResult, blocking};
use target::ActiveBuilds;

/// Does the work of a serve endpoint. One is opened for each request, so an idle server holds on to
/// nothing. Every call blocks.
///
/// "The shared store" is that of the execution endpoint, and a [`Hash`] is a git id.
pub trait ServeBackend {
    fn commit_tree(&self, commit: Hash, subdir: &str) -> Result<Hash, ServeError>;

    fn archive_tree(
        &self,
        archive: Hash,
        subdir: &str,
        links: SymlinkPolicy,
    ) -> Result<Hash, ServeError>;

    fn distdir_tree(&self, files: &[DistdirEntry]) -> Result<Hash, ServeError>;

    fn tree_structure(&self, tree: Hash) -> Result<Hash, ServeError>;

    /// Fails unless the server has the root, without looking in the shared store.
    fn check_root(&self, tree: Hash) -> Result<(), ServeError>;

    /// Takes a tree from the shared store.
    fn take_root(&self, tree: Object) -> Result<(), ServeError>;

    /// Copies a blob or a root to the shared store.
    fn share(&self, hash: Hash, kind: Kind) -> Result<Object, ServeError>;

    fn share_text(&self, text: &str) -> Result<Object, ServeError>;

    /// Returns the definition of a target as its file has it, of whatever type.
    fn definition(&self, target: &ExportName) -> Result<Value, ServeError>;

    /// Returns the target's value in the shared store, if nothing has to be built for it.
    fn cached(&self, export: &ExportRequest) -> Result<Option<Object>, ServeError>;

    fn build(
        &self,
        export: &ExportRequest,
        is_wanted: &WantedCheck,
    ) -> Result<ExportResult, ServeError>;
}

/// Says whether a client still waits for a build. Once it is false, it stays so.
pub type WantedCheck = Arc<dyn Fn() -> bool + Send + Sync>;

/// A request for an export target. Its blobs are in the shared store.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ExportRequest {
    pub key: Object,
    pub dispatch: Object,
    pub properties: BTreeMap<String, String>,
    /// These objects give the sizes of blobs that the key names by hash alone.
    pub sized: Vec<Object>,
    pub keeps_root: bool,
}

/// The outcome of building an export target, as a blob in the shared store.
#[derive(Clone, Copy, Debug)]
pub enum ExportResult {
    Value(Object),
    /// The log of the analysis or the build.
    Failed(Object),
}

#[derive(Debug)]
pub struct ServeError {
    pub reason: ServeErrorKind,
    pub error: anyhow::Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServeErrorKind {
    /// The server does not have what it takes. Another may.
    Unknown,
    Invalid,
    CannotUnpack,
    CannotResolve,
    CannotDownload,
    CannotUpload,
    Internal,
}

impl ServeErrorKind {
    pub fn because(self, error: impl Into<anyhow::Error>) -> ServeError {
        ServeError { reason: self, error: error.into() }
    }
}

impl From<anyhow::Error> for ServeError {
    fn from(error: anyhow::Error) -> Self {
        ServeErrorKind::Internal.because(error)
    }
}

pub struct ServeServerSettings {
    pub scheme: Scheme,
    /// Clients reach the execution endpoint here, unless this process is that endpoint.
    pub execution_address: Option<Address>,
    pub instance: String,
    /// This many export targets are analysed and built at once.
    pub builds: usize,
}

/// Adds the three services to `routes`.
pub fn add_routes(
    routes: Routes,
    open: impl Fn() -> Result<Box<dyn ServeBackend>> + Send + Sync + 'static,
    settings: ServeServerSettings,
    log: Arc<dyn Log>,
) -> Routes {
    let builds = Arc::new(ActiveBuilds::new(settings.builds));
    let service = ServeService { open: Arc::new(open), settings: Arc::new(settings), builds, log };
    routes
        .add_service(SourceTreeServer::new(service.clone()))
        .add_service(TargetServer::new(service.clone()))
        .add_service(ConfigurationServer::new(service))
}

#[derive(Clone)]
struct ServeService {
    open: Arc<dyn Fn() -> Result<Box<dyn ServeBackend>> + Send + Sync>,
    settings: Arc<ServeServerSettings>,
    builds: Arc<ActiveBuilds>,
    log: Arc<dyn Log>,
}

impl ServeService {
    /// Runs `work` on a new backend. It logs a failure, as most responses cannot carry the cause.
    async fn with_backend<T: Send + 'static>(
        &self,
        call: String,
        work: impl FnOnce(&dyn ServeBackend) -> Result<T, ServeError> + Send + 'static,
    ) -> Result<T, ServeError> {
        self.log.message(Level::Debug, &call);
        let open = self.open.clone();
        let outcome =
            blocking(move || Ok(open().map_err(ServeError::from).and_then(|it| work(&*it))));
        let outcome =
            outcome.await.unwrap_or_else(|panic| Err(ServeErrorKind::Internal.because(panic)));
        outcome.inspect_err(|ServeError { reason, error }| {
            let level =
                if *reason == ServeErrorKind::Unknown { Level::Debug } else { Level::Warning };
            self.log.message(level, &format!("{call}: {error:#}"));
        })
    }
}

fn git_id(text: &str) -> Result<Hash, ServeError> {
    text.parse::<Hash>().map_err(|error| ServeErrorKind::Invalid.because(error))
}

#[tonic::async_trait]
impl Configuration for ServeService {
    async fn remote_execution_endpoint(
        &self,
        _: Request<proto::RemoteExecutionEndpointRequest>,
    ) -> RpcResult<proto::RemoteExecutionEndpointResponse> {
        let as_json = |address: &Address| Value::from(address.to_string()).to_string();
        Ok(Response::new(proto::RemoteExecutionEndpointResponse {
            address: self.settings.execution_address.as_ref().map(as_json).unwrap_or_default(),
            remote_instance_name: self.settings.instance.clone(),
        }))
    }

    async fn compatibility(
        &self,
        _: Request<proto::CompatibilityRequest>,
    ) -> RpcResult<proto::CompatibilityResponse> {
        let compatible = self.settings.scheme == Scheme::Compatible;
        Ok(Response::new(proto::CompatibilityResponse { compatible }))
    }
}
