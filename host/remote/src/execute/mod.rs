//! `execute`: the Remote Execution API on one machine.
//!
//! Invariants:
//! - The result of an action is one that was made here. No client can write to it.
//! - No request holds more than a bounded number of bytes in memory: large blobs are streamed.
//!
//! How an action is run and its result guarded is left to a [`JobRunner`].

mod actions;
mod blobs;
mod byte_stream;
mod cas;
mod entries;
mod job;
mod operations;
mod results;
mod trees;

use std::sync::Arc;

use anyhow::Result;
use belljar_report::{Level, Log};
use belljar_store::{Record, Scheme, Store, UpwardLinks};
use tokio::sync::Semaphore;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::server::{CurrentStore, MAX_REQUEST_BYTES, RpcResult, UsesStore, blocking};
use crate::wire::bytestream::byte_stream_server::ByteStreamServer;
use crate::wire::longrunning::operations_server::OperationsServer;
use crate::wire::re;
use crate::wire::re::action_cache_server::ActionCacheServer;
use crate::wire::re::capabilities_server::{Capabilities, CapabilitiesServer};
use crate::wire::re::content_addressable_storage_server::ContentAddressableStorageServer;
use crate::wire::re::digest_function::Value as Function;
use crate::wire::re::execution_server::ExecutionServer;
use crate::wire::semver::SemVer;
pub use job::{CacheInsert, ExecutionJob, JobError, JobExit, JobResult};
use operations::OperationTable;
use trees::ValidatedTrees;

/// A batch of this size fits, with its digests, into the 4 MiB that clients take by default.
const MAX_BATCH_BYTES: u64 = 3 << 20;

/// Runs the actions of a server. Every call blocks, and many may be under way at once.
pub trait JobRunner: Send + Sync {
    fn store(&self) -> &Arc<Store>;

    /// Returns the record that [`JobResult::insert`] was given under this key, if running the
    /// action again would be no different.
    fn lookup(&self, key: &[u8]) -> Result<Option<Record>>;

    fn run(&self, job: &ExecutionJob) -> Result<JobResult<'_>, JobError>;
}

pub struct ExecutionServerSettings {
    /// This many actions run at once.
    pub jobs: usize,
    /// Clients can still ask for this many finished operations.
    pub kept_operations: usize,
    /// Clients are told what the runner does with such links.
    pub upward_links: UpwardLinks,
    /// Clients that use the server as their remote cache may write to it.
    pub accepts_results: bool,
}

/// Makes the services. `open` is called now, and again whenever the store has to be reopened.
pub fn routes(
    open: impl Fn() -> Result<Box<dyn JobRunner>> + Send + Sync + 'static,
    settings: &ExecutionServerSettings,
    log: Arc<dyn Log>,
) -> Result<Routes> {
    let state = move || Ok(OpenRunner { runner: open()?, validated: ValidatedTrees::default() });
    let service = ExecutionService {
        state: CurrentStore::open(state)?,
        operations: Arc::new(OperationTable::new(settings.kept_operations)),
        jobs: Arc::new(Semaphore::new(settings.jobs)),
        upward_links: settings.upward_links,
        accepts_results: settings.accepts_results,
        log,
    };
    let storage = ContentAddressableStorageServer::new(service.clone());
    let byte_stream = ByteStreamServer::new(service.clone());
    Ok(Routes::new(storage.max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(byte_stream.max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(ActionCacheServer::new(service.clone()))
        .add_service(ExecutionServer::new(service.clone()))
        .add_service(OperationsServer::new(service.clone()))
        .add_service(CapabilitiesServer::new(service)))
}

#[derive(Clone)]
struct ExecutionService {
    state: Arc<CurrentStore<OpenRunner>>,
    operations: Arc<OperationTable>,
    jobs: Arc<Semaphore>,
    upward_links: UpwardLinks,
    accepts_results: bool,
    log: Arc<dyn Log>,
}

/// All that belongs to one opening of the store.
struct OpenRunner {
    runner: Box<dyn JobRunner>,
    validated: ValidatedTrees,
}

impl UsesStore for OpenRunner {
    fn store(&self) -> &Store {
        self.runner.store()
    }
}

impl ExecutionService {
    async fn with_runner<T: Send + 'static>(
        &self,
        work: impl FnOnce(&OpenRunner) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let state = self.state.clone();
        blocking(move || work(&*state.get()?)).await
    }

    /// All instances share one store, so the name only goes into the log.
    fn log_call(&self, call: &str, instance: &str) {
        self.log.message(Level::Debug, &format!("{call}(instance_name={instance:?})"));
    }
}

#[tonic::async_trait]
impl Capabilities for ExecutionService {
    async fn get_capabilities(
        &self,
        request: Request<re::GetCapabilitiesRequest>,
    ) -> RpcResult<re::ServerCapabilities> {
        self.log_call("GetCapabilities", &request.get_ref().instance_name);
        let function = match self.with_runner(|state| Ok(state.store().scheme())).await? {
            // Git's ids are not plain SHA-1, but the clients that use them do not look.
            Scheme::Git => Function::Sha1,
            Scheme::Compatible => Function::Sha256,
        };
        let version = |minor| Some(SemVer { major: 2, minor, ..SemVer::default() });
        let absolute_links = match self.upward_links {
            UpwardLinks::Keep => re::symlink_absolute_path_strategy::Value::Allowed,
            UpwardLinks::Refuse => re::symlink_absolute_path_strategy::Value::Disallowed,
        };
        let cache = re::CacheCapabilities {
            digest_functions: vec![function.into()],
            action_cache_update_capabilities: Some(re::ActionCacheUpdateCapabilities {
                update_enabled: self.accepts_results,
            }),
            max_batch_total_size_bytes: MAX_BATCH_BYTES.cast_signed(),
            symlink_absolute_path_strategy: absolute_links.into(),
            split_blob_support: true,
            splice_blob_support: true,
            ..Default::default()
        };
        let execution = re::ExecutionCapabilities {
            digest_function: function.into(),
            digest_functions: vec![function.into()],
            exec_enabled: true,
            ..Default::default()
        };
        Ok(Response::new(re::ServerCapabilities {
            cache_capabilities: Some(cache),
            execution_capabilities: Some(execution),
            deprecated_api_version: None,
            low_api_version: version(0),
            high_api_version: version(1),
        }))
    }
}
