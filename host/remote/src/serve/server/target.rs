//! The service `Target`.

use std::sync::Arc;

use anyhow::{Context, anyhow};
use belljar_store::{Kind, Scheme};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use serde_json::{Map, Value};
use tokio::sync::{Semaphore, watch};
use tonic::{Code, Request, Response, Status};

use super::{
    ExportRequest, ExportResult, ServeBackend, ServeError, ServeErrorKind, ServeService,
    WantedCheck, git_id,
};
use crate::serve::proto::target_server::Target;
use crate::serve::{ExportName, proto};
use crate::server::{RpcResult, invalid};
use crate::wire;

/// What `describe` shows of an export target.
const DESCRIBED: [&str; 3] = ["config_doc", "doc", "flexible_config"];

type BuildOutcome = Result<ExportResult, Status>;
/// Tells the outcome to each client that waits for it.
type BuildChannel = watch::Sender<Option<BuildOutcome>>;

/// The builds that are queued or running. Equal requests share one.
pub struct ActiveBuilds {
    by_request: Mutex<FxHashMap<ExportRequest, BuildChannel>>,
    slots: Semaphore,
}

impl ActiveBuilds {
    pub fn new(at_once: usize) -> Self {
        Self { by_request: Mutex::default(), slots: Semaphore::new(at_once) }
    }

    /// Says whether `condition` holds. If so, no further client can join the build.
    fn close_if(
        &self,
        export: &ExportRequest,
        build: &BuildChannel,
        condition: fn(&BuildChannel) -> bool,
    ) -> bool {
        let mut by_request = self.by_request.lock();
        let holds = condition(build);
        if holds && by_request.get(export).is_some_and(|open| open.same_channel(build)) {
            by_request.remove(export);
        }
        holds
    }
}

impl ServeService {
    async fn await_export(&self, export: ExportRequest) -> BuildOutcome {
        let mut outcome = {
            let mut by_request = self.builds.by_request.lock();
            let build = by_request.entry(export).or_insert_with_key(|export| {
                let build = BuildChannel::new(None);
                tokio::spawn(self.clone().run_build(export.clone(), build.clone()));
                build
            });
            build.subscribe()
        };
        let outcome = outcome.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
        outcome.unwrap_or_else(|| Err(Status::internal("the build was lost")))
    }

    async fn run_build(self, export: ExportRequest, build: BuildChannel) {
        let (builds, asked, watched) = (self.builds.clone(), export.clone(), build.clone());
        let is_wanted = move || !builds.close_if(&asked, &watched, BuildChannel::is_closed);
        let outcome = self.lookup_or_build(export.clone(), Arc::new(is_wanted)).await;
        self.builds.close_if(&export, &build, |_| true);
        build.send_replace(Some(outcome.map_err(|failure| status(&failure, Code::NotFound))));
    }

    /// Looks in the cache first, so that a cached value does not wait behind builds.
    async fn lookup_or_build(
        &self,
        export: ExportRequest,
        is_wanted: WantedCheck,
    ) -> Result<ExportResult, ServeError> {
        let (call, asked) = (format!("ServeTarget({})", export.key), export.clone());
        if let Some(value) =
            self.with_backend(call.clone(), move |backend| backend.cached(&asked)).await?
        {
            return Ok(ExportResult::Value(value));
        }
        let _slot = self.builds.slots.acquire().await;
        self.with_backend(call, move |backend| backend.build(&export, &is_wanted)).await
    }
}

#[tonic::async_trait]
impl Target for ServeService {
    async fn serve_target(
        &self,
        request: Request<proto::ServeTargetRequest>,
    ) -> RpcResult<proto::ServeTargetResponse> {
        let export = export_request(self.settings.scheme, request.into_inner()).map_err(invalid)?;
        let (target_value, log) = match self.await_export(export).await? {
            ExportResult::Value(value) => (Some(wire::digest(value)), None),
            ExportResult::Failed(log) => (None, Some(wire::digest(log))),
        };
        Ok(Response::new(proto::ServeTargetResponse { target_value, log }))
    }

    async fn serve_target_variables(
        &self,
        request: Request<proto::ServeTargetVariablesRequest>,
    ) -> RpcResult<proto::ServeTargetVariablesResponse> {
        let proto::ServeTargetVariablesRequest { root_tree, target_file, target } =
            request.into_inner();
        let call = format!("ServeTargetVariables({root_tree:?}, {target_file:?}, {target:?})");
        let variables = self.with_backend(call, move |backend| {
            let mut fields = export_target(backend, &root_tree, target_file, target)?;
            let listed =
                fields.remove("flexible_config").map_or(Ok(vec![]), serde_json::from_value);
            let listed = listed.context("its \"flexible_config\" is not a list of strings");
            listed.map_err(|error| ServeErrorKind::Unknown.because(error))
        });
        let flexible_config =
            variables.await.map_err(|it| status(&it, Code::FailedPrecondition))?;
        Ok(Response::new(proto::ServeTargetVariablesResponse { flexible_config }))
    }

    async fn serve_target_description(
        &self,
        request: Request<proto::ServeTargetDescriptionRequest>,
    ) -> RpcResult<proto::ServeTargetDescriptionResponse> {
        let proto::ServeTargetDescriptionRequest { root_tree, target_file, target } =
            request.into_inner();
        let call = format!("ServeTargetDescription({root_tree:?}, {target_file:?}, {target:?})");
        let blob = self.with_backend(call, move |backend| {
            let mut fields = export_target(backend, &root_tree, target_file, target)?;
            fields.retain(|name, _| DESCRIBED.contains(&&**name));
            backend.share_text(&format!("{:#}", Value::Object(fields)))
        });
        let blob = blob.await.map_err(|it| status(&it, Code::FailedPrecondition))?;
        let description_id = Some(wire::digest(blob));
        Ok(Response::new(proto::ServeTargetDescriptionResponse { description_id }))
    }
}

fn export_request(
    scheme: Scheme,
    request: proto::ServeTargetRequest,
) -> anyhow::Result<ExportRequest> {
    let blob = |digest| wire::object_of(scheme, Kind::File, digest);
    let properties = request.execution_properties.into_iter();
    Ok(ExportRequest {
        key: blob(request.target_cache_key_id.as_ref())?,
        dispatch: blob(request.dispatch_info.as_ref())?,
        properties: properties.map(|property| (property.name, property.value)).collect(),
        sized: request.required_digests.iter().flat_map(|digest| blob(Some(digest))).collect(),
        keeps_root: request.keep_artifact_root,
    })
}

fn export_target(
    backend: &dyn ServeBackend,
    root: &str,
    targets_file: String,
    name: String,
) -> Result<Map<String, Value>, ServeError> {
    let target = ExportName { target_root: git_id(root)?, targets_file, name };
    match backend.definition(&target)? {
        Value::Object(fields) if fields.get("type").is_some_and(|it| it == "export") => Ok(fields),
        _ => Err(ServeErrorKind::Unknown.because(anyhow!("{target} is not an export target"))),
    }
}

/// Converts an error. The code `unknown` says that the server lacks something.
fn status(failure: &ServeError, unknown: Code) -> Status {
    let code = match failure.reason {
        ServeErrorKind::Unknown => unknown,
        ServeErrorKind::Invalid => Code::InvalidArgument,
        ServeErrorKind::CannotDownload => Code::FailedPrecondition,
        ServeErrorKind::CannotUpload => Code::Unavailable,
        ServeErrorKind::CannotUnpack | ServeErrorKind::CannotResolve | ServeErrorKind::Internal => {
            Code::Internal
        }
    };
    Status::new(code, format!("{:.2000}", format!("{:#}", failure.error)))
}
