//! The Remote Execution API and the serve protocol, from both ends.
//!
//! Invariant: neither end believes the other. Bytes enter the store only once they have been
//! hashed to the id that they were asked for by.

pub mod client;
pub mod execute;
pub mod serve;
pub mod server;
mod tls;
pub mod wire;

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};

pub use tls::{TlsFiles, with_certificate_advice};

/// A server walks deep trees on these threads.
const STACK_BYTES: usize = 16 << 20;

/// Drives every connection of the process. It starts on first use, so a local build has none.
pub fn runtime() -> &'static Runtime {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.thread_name("remote").thread_stack_size(STACK_BYTES).enable_all();
        runtime.build().expect("the system has threads and descriptors to spare")
    });
    &RUNTIME
}
