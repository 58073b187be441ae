//! Executions that clients can follow, and come back to when a connection has broken.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;

use belljar_store::{Hash, Object};
use futures_util::{Stream, stream};
use parking_lot::Mutex;
use prost::Message;
use rustc_hash::FxHashMap;
use tokio::sync::watch;
use tonic::{Request, Response, Status};

use super::ExecutionService;
use crate::server::RpcResult;
use crate::wire::longrunning::operations_server::Operations;
use crate::wire::re::execution_stage::Value as Stage;
use crate::wire::{self, longrunning, protobuf, re};

/// The states of an operation, up to the one in which it is done.
pub type OperationUpdates =
    Pin<Box<dyn Stream<Item = Result<longrunning::Operation, Status>> + Send>>;

pub struct Operation {
    name: String,
    action: Object,
    state: watch::Sender<longrunning::Operation>,
}

pub struct OperationTable {
    kept: usize,
    entries: Mutex<OperationIndex>,
}

#[derive(Default)]
struct OperationIndex {
    by_name: FxHashMap<String, Arc<Operation>>,
    /// These operations are under way, and a second request for the same action may share them.
    by_action: FxHashMap<Hash, Arc<Operation>>,
    /// The names of the finished operations are kept with the oldest first.
    finished: VecDeque<String>,
}

impl OperationTable {
    pub fn new(kept: usize) -> Self {
        Self { kept, entries: Mutex::default() }
    }

    /// Follows the operation for an action. If that is a new one, the caller has to carry it out.
    pub fn join(
        &self,
        action: Object,
        may_share: bool,
    ) -> (OperationUpdates, Option<Arc<Operation>>) {
        let mut entries = self.entries.lock();
        if let Some(shared) = entries.by_action.get(&action.hash) {
            return (shared.updates(), None);
        }
        let name = new_name();
        let state = watch::Sender::new(state(&name, action, Stage::Queued, None));
        let operation = Arc::new(Operation { name: name.clone(), action, state });
        entries.by_name.insert(name, operation.clone());
        if may_share {
            entries.by_action.insert(action.hash, operation.clone());
        }
        (operation.updates(), Some(operation))
    }

    pub fn follow(&self, name: &str) -> Result<OperationUpdates, Status> {
        self.entries.lock().find(name).map(|operation| operation.updates())
    }

    /// Starts an operation, unless all its clients have gone. It is then forgotten, the result is
    /// false, and a client that returns asks anew.
    pub fn start(&self, operation: &Operation) -> bool {
        let mut entries = self.entries.lock();
        let is_wanted = operation.state.receiver_count() > 0;
        if is_wanted {
            operation.enter(Stage::Executing, None);
        } else {
            entries.by_action.remove(&operation.action.hash);
            entries.by_name.remove(&operation.name);
        }
        is_wanted
    }

    pub fn finish(&self, operation: &Operation, response: &re::ExecuteResponse) {
        let mut entries = self.entries.lock();
        operation.enter(Stage::Completed, Some(response));
        entries.by_action.remove(&operation.action.hash);
        entries.finished.push_back(operation.name.clone());
        if entries.finished.len() > self.kept
            && let Some(oldest) = entries.finished.pop_front()
        {
            entries.by_name.remove(&oldest);
        }
    }
}

impl OperationIndex {
    fn find(&self, name: &str) -> Result<&Arc<Operation>, Status> {
        self.by_name.get(name).ok_or_else(|| Status::not_found("there is no such operation"))
    }
}

impl Operation {
    fn enter(&self, stage: Stage, response: Option<&re::ExecuteResponse>) {
        self.state.send_replace(state(&self.name, self.action, stage, response));
    }

    fn updates(&self) -> OperationUpdates {
        let mut receiver = self.state.subscribe();
        receiver.mark_changed();
        Box::pin(stream::unfold(Some(receiver), async |receiver| {
            let mut receiver = receiver?;
            receiver.changed().await.ok()?;
            let state = receiver.borrow_and_update().clone();
            let rest = (!state.done).then_some(receiver);
            Some((Ok(state), rest))
        }))
    }
}

/// Reports an operation that is done as it begins.
pub fn done(action: Object, response: &re::ExecuteResponse) -> OperationUpdates {
    Box::pin(stream::iter([Ok(state(&new_name(), action, Stage::Completed, Some(response)))]))
}

/// The name is random, so that one from before a restart means nothing after it.
fn new_name() -> String {
    format!("operations/{}", wire::uuid())
}

fn state(
    name: &str,
    action: Object,
    stage: Stage,
    response: Option<&re::ExecuteResponse>,
) -> longrunning::Operation {
    let metadata = re::ExecuteOperationMetadata {
        stage: stage.into(),
        action_digest: Some(wire::digest(action)),
        ..Default::default()
    };
    let response = response.map(|response| pack("ExecuteResponse", response));
    longrunning::Operation {
        name: name.to_owned(),
        metadata: Some(pack("ExecuteOperationMetadata", &metadata)),
        done: response.is_some(),
        result: response.map(longrunning::operation::Result::Response),
    }
}

fn pack(name: &str, message: &impl Message) -> protobuf::Any {
    let type_url = format!("type.googleapis.com/build.bazel.remote.execution.v2.{name}");
    protobuf::Any { type_url, value: message.encode_to_vec() }
}

#[tonic::async_trait]
impl Operations for ExecutionService {
    async fn get_operation(
        &self,
        request: Request<longrunning::GetOperationRequest>,
    ) -> RpcResult<longrunning::Operation> {
        let operation = self.operations.entries.lock().find(&request.get_ref().name)?.clone();
        let state = operation.state.borrow().clone();
        Ok(Response::new(state))
    }

    async fn list_operations(
        &self,
        _: Request<longrunning::ListOperationsRequest>,
    ) -> RpcResult<longrunning::ListOperationsResponse> {
        Err(Status::unimplemented("operations are not listed"))
    }

    async fn delete_operation(
        &self,
        _: Request<longrunning::DeleteOperationRequest>,
    ) -> RpcResult<protobuf::Empty> {
        Err(Status::unimplemented("operations are forgotten in their turn"))
    }

    async fn cancel_operation(
        &self,
        _: Request<longrunning::CancelOperationRequest>,
    ) -> RpcResult<protobuf::Empty> {
        Err(Status::unimplemented("a queued action is dropped when its last client hangs up"))
    }

    async fn wait_operation(
        &self,
        _: Request<longrunning::WaitOperationRequest>,
    ) -> RpcResult<longrunning::Operation> {
        Err(Status::unimplemented("use WaitExecution"))
    }
}
