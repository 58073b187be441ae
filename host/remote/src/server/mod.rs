//! What `execute` and `serve` have in common as servers.

mod current;
mod listen;

use prost::Message;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Response, Status};

use crate::runtime;
use crate::wire::rpc;
pub use current::{CurrentStore, UsesStore};
pub use listen::{BoundServer, ListenSettings};
pub use tonic::service::Routes;

/// The limit on a request that carries content or a list of digests. Others may have 4 MiB.
pub(crate) const MAX_REQUEST_BYTES: usize = 16 << 20;

pub(crate) type RpcResult<T> = Result<Response<T>, Status>;
pub(crate) type ReplyStream<T> = ReceiverStream<Result<T, Status>>;

/// Does `work` on a thread that may block.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Status> + Send + 'static,
) -> Result<T, Status> {
    runtime().spawn_blocking(work).await.map_err(|panic| internal(panic.into()))?
}

/// Streams what `produce` sends, from a thread that blocks while the client is behind.
pub(crate) fn replies<T: Send + 'static>(
    produce: impl FnOnce(&dyn Fn(T) -> Result<(), Status>) -> Result<(), Status> + Send + 'static,
) -> Response<ReplyStream<T>> {
    let (sender, receiver) = tokio::sync::mpsc::channel(4);
    let errors = sender.clone();
    let send = move |reply| sender.blocking_send(Ok(reply)).map_err(|_| Status::cancelled(""));
    runtime().spawn(async move {
        if let Err(status) = blocking(move || produce(&send)).await {
            // This fails if the client has gone.
            _ = errors.send(Err(status)).await;
        }
    });
    Response::new(ReceiverStream::new(receiver))
}

/// Reports a fault of this machine.
pub(crate) fn internal(error: anyhow::Error) -> Status {
    let is_full = belljar_base::fs::is_due_to_full_disk(&error);
    let code = if is_full { Code::ResourceExhausted } else { Code::Internal };
    Status::new(code, format!("{error:#}"))
}

/// Reports a fault of the request.
pub(crate) fn invalid(error: anyhow::Error) -> Status {
    Status::invalid_argument(format!("{error:#}"))
}

/// Encodes the outcome of one part of a call, as a field of the response.
pub(crate) fn rpc_status(failure: Option<&Status>) -> rpc::Status {
    let Some(status) = failure else { return rpc::Status::default() };
    let details = rpc::Status::decode(status.details()).unwrap_or_default().details;
    rpc::Status { code: status.code().into(), message: status.message().to_owned(), details }
}
