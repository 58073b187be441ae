//! The services `ActionCache` and `Execution`.

use std::sync::Arc;

use belljar_report::Level;
use belljar_store::Object;
use tonic::{Request, Response, Status};

use super::blobs::named;
use super::operations::{Operation, OperationUpdates, done};
use super::{ExecutionService, JobError, OpenRunner, entries, job, results};
use crate::server::{RpcResult, UsesStore, internal, rpc_status};
use crate::wire::re;
use crate::wire::re::action_cache_server::ActionCache;
use crate::wire::re::execution_server::Execution;

#[tonic::async_trait]
impl ActionCache for ExecutionService {
    async fn get_action_result(
        &self,
        request: Request<re::GetActionResultRequest>,
    ) -> RpcResult<re::ActionResult> {
        let request = request.into_inner();
        self.log_call("GetActionResult", &request.instance_name);
        self.with_runner(move |state| {
            let action = named(state.store(), request.action_digest.as_ref())?;
            let result = match entries::lookup(state.store(), action)? {
                None => results::lookup(&*state.runner, action).map_err(internal)?,
                entry => entry,
            };
            result.map(Response::new).ok_or_else(|| Status::not_found("no result is cached"))
        })
        .await
    }

    async fn update_action_result(
        &self,
        request: Request<re::UpdateActionResultRequest>,
    ) -> RpcResult<re::ActionResult> {
        let request = request.into_inner();
        self.log_call("UpdateActionResult", &request.instance_name);
        if !self.accepts_results {
            return Err(Status::permission_denied(
                "this service caches only what it has run itself",
            ));
        }
        self.with_runner(move |state| {
            let action = named(state.store(), request.action_digest.as_ref())?;
            let entry = request.action_result.unwrap_or_default();
            entries::insert(state.store(), action, &entry).map(|()| Response::new(entry))
        })
        .await
    }
}

#[tonic::async_trait]
impl Execution for ExecutionService {
    type ExecuteStream = OperationUpdates;

    async fn execute(&self, request: Request<re::ExecuteRequest>) -> RpcResult<OperationUpdates> {
        let request = request.into_inner();
        self.log_call("Execute", &request.instance_name);
        let prepare = move |state: &OpenRunner| {
            let action = named(state.store(), request.action_digest.as_ref())?;
            let cached = match request.skip_cache_lookup {
                true => None,
                false => results::lookup(&*state.runner, action).map_err(internal)?,
            };
            let may_be_shared = cached.is_none() && job::load(state, action)?.may_be_cached;
            Ok((action, cached, may_be_shared))
        };
        let (action, result, may_be_shared) = self.with_runner(prepare).await?;
        if result.is_some() {
            let cached = re::ExecuteResponse { result, cached_result: true, ..Default::default() };
            return Ok(Response::new(done(action, &cached)));
        }
        let (updates, new) = self.operations.join(action, may_be_shared);
        if let Some(operation) = new {
            tokio::spawn(self.clone().run_operation(operation, action));
        }
        Ok(Response::new(updates))
    }

    type WaitExecutionStream = OperationUpdates;

    async fn wait_execution(
        &self,
        request: Request<re::WaitExecutionRequest>,
    ) -> RpcResult<OperationUpdates> {
        self.operations.follow(&request.get_ref().name).map(Response::new)
    }
}

impl ExecutionService {
    async fn run_operation(self, operation: Arc<Operation>, action: Object) {
        let _job = self.jobs.acquire().await;
        if !self.operations.start(&operation) {
            return;
        }
        let response = self.with_runner(move |state| run(state, action)).await;
        let response = response.unwrap_or_else(|status| {
            let cause = status.message();
            self.log.message(Level::Warning, &format!("cannot run the action {action}: {cause}"));
            re::ExecuteResponse { status: Some(rpc_status(Some(&status))), ..Default::default() }
        });
        self.operations.finish(&operation, &response);
    }
}

fn run(state: &OpenRunner, action: Object) -> Result<re::ExecuteResponse, Status> {
    // The store may have been collected or deleted while the action was in the queue.
    let job = job::load(state, action)?;
    let result = state.runner.run(&job).map_err(|error| match error {
        JobError::Invalid(cause) => Status::invalid_argument(cause),
        JobError::Failed(error) => internal(error),
    })?;
    results::respond(state.store(), action, &job, result).map_err(internal)
}
