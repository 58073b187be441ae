//! The serve protocol: roots and export targets for clients that do not have their sources.

mod client;
mod server;
mod service;

pub use client::{
    ArchiveFormat, DistdirEntry, ExportName, ServeClient, ServedTree, TargetAnswer, TargetRequest,
};
pub use server::{
    ExportRequest, ExportResult, ServeBackend, ServeError, ServeErrorKind, ServeServerSettings,
    WantedCheck, add_routes,
};
pub use service::ServeEndpoint;

/// Generated from `proto/serve.proto`.
#[allow(clippy::all)]
mod proto {
    tonic::include_proto!("justbuild.just_serve");
}
