//! The headers of every call: the user's own, and the protocol's `RequestMetadata`.

use std::sync::Arc;

use belljar_store::Object;
use prost::Message;
use tonic::metadata::BinaryMetadataValue;
use tonic::service::Interceptor;
use tonic::{Request, Status};

use super::{ConnectionSettings, InvocationId, RequestHeader};
use crate::wire::{self, re};

const REQUEST_METADATA: &str = "build.bazel.remote.execution.v2.requestmetadata-bin";

#[derive(Clone)]
pub struct HeaderInterceptor {
    headers: Arc<[RequestHeader]>,
    invocation: InvocationId,
}

impl HeaderInterceptor {
    pub(super) fn new(access: &ConnectionSettings) -> Self {
        Self { headers: access.headers.as_slice().into(), invocation: access.invocation.clone() }
    }
}

impl Interceptor for HeaderInterceptor {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let metadata = re::RequestMetadata {
            tool_details: Some(re::ToolDetails {
                tool_name: "belljar".into(),
                tool_version: env!("CARGO_PKG_VERSION").into(),
            }),
            action_id: request.extensions_mut().remove::<ActionId>().unwrap_or_default().0,
            tool_invocation_id: self.invocation.0.clone(),
            correlated_invocations_id: self.invocation.0.clone(),
            ..Default::default()
        };
        let metadata = BinaryMetadataValue::from_bytes(&metadata.encode_to_vec());
        request.metadata_mut().insert_bin(REQUEST_METADATA, metadata);
        for RequestHeader { name, value } in &*self.headers {
            request.metadata_mut().append(name, value.clone());
        }
        Ok(request)
    }
}

#[derive(Clone, Default)]
struct ActionId(String);

/// Makes a request whose metadata names the action that it is about.
pub(super) fn about_action<T>(action: Object, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.extensions_mut().insert(ActionId(wire::digest(action).hash));
    request
}
