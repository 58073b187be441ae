//! One connection: TLS, headers, and what becomes of a call that fails.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use belljar_report::{Level, Log};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::{Code, Request, Status};

use super::{Address, ConnectionSettings, RequestHeader, RetryPolicy};
use crate::runtime;

const CONNECT_WITHIN: Duration = Duration::from_secs(10);
const ANSWER_WITHIN: Duration = Duration::from_secs(120);
/// gRPC servers hang up on a client that pings, so it is TCP that notices a dead one.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// What a generated client is made from.
pub type Channel = InterceptedService<tonic::transport::Channel, HeaderInterceptor>;

pub struct Endpoint {
    address: Address,
    channel: Channel,
    retry: RetryPolicy,
    has_answered: AtomicBool,
    log: Arc<dyn Log>,
}

impl Endpoint {
    /// Connects on the first call, and again whenever the connection is lost.
    pub fn new(address: &Address, access: &ConnectionSettings, log: Arc<dyn Log>) -> Result<Self> {
        let channel = connect(address, access)
            .with_context(|| format!("cannot set up the connection to {address}"))?;
        Ok(Self {
            address: address.clone(),
            channel: InterceptedService::new(
                channel,
                HeaderInterceptor(access.headers.as_slice().into()),
            ),
            retry: access.retry,
            has_answered: AtomicBool::new(false),
            log,
        })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub(super) fn first_pause(&self) -> Duration {
        self.retry.first_pause
    }

    pub fn channel(&self) -> Channel {
        self.channel.clone()
    }

    /// Blocks on `attempt`, and repeats it while the server is unavailable or overloaded.
    /// `what` completes "cannot ...".
    pub fn call<T>(
        &self,
        what: &str,
        mut attempt: impl AsyncFnMut(Channel) -> Result<T, Status>,
    ) -> Result<T, CallError> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let outcome = runtime().block_on(attempt(self.channel()));
            let is_answer = !outcome.as_ref().is_err_and(is_transient);
            let has_answered = self.has_answered.fetch_or(is_answer, Ordering::Relaxed);
            let error = match outcome {
                Ok(value) => return Ok(value),
                Err(status) => {
                    let what = format!("{what} at {}", self.address);
                    CallError { what, attempts, has_answered, status }
                }
            };
            let Some(pause) = self.retry.pause(attempts, has_answered).filter(|_| !is_answer)
            else {
                return Err(error);
            };
            self.log.message(Level::Progress, &format!("{error}; trying again in {pause:.0?}"));
            std::thread::sleep(pause);
        }
    }
}

fn connect(address: &Address, access: &ConnectionSettings) -> Result<tonic::transport::Channel> {
    let uses_tls = address.uses_tls.unwrap_or(access.tls.is_wanted());
    ensure!(
        address.uses_tls.is_some()
            || uses_tls
            || access.headers.is_empty()
            || address.is_loopback(),
        "its headers would cross the network in the clear; \
         write grpcs://{address} for TLS, or grpc://{address} if that is meant"
    );
    let scheme = if uses_tls { "https" } else { "http" };
    let mut endpoint = tonic::transport::Endpoint::from_shared(format!("{scheme}://{address}"))?
        .user_agent(concat!("belljar/", env!("CARGO_PKG_VERSION")))?
        .connect_timeout(CONNECT_WITHIN)
        .tcp_keepalive(Some(KEEPALIVE))
        .tcp_keepalive_interval(Some(KEEPALIVE))
        .tcp_keepalive_retries(Some(3))
        .initial_stream_window_size(4 << 20)
        .initial_connection_window_size(32 << 20);
    if uses_tls {
        let config = access.tls.client()?.domain_name(address.bare_host());
        endpoint = endpoint.tls_config(config.timeout(CONNECT_WITHIN))?;
    }
    let _inside = runtime().enter();
    Ok(endpoint.connect_lazy())
}

/// Fails a call that takes the server no time, if the answer is overdue.
pub async fn with_timeout<T>(answer: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    let late = |_| Err(Status::unavailable(format!("no answer within {ANSWER_WITHIN:?}")));
    tokio::time::timeout(ANSWER_WITHIN, answer).await.unwrap_or_else(late)
}

/// Says whether a call is worth retrying. Only a status that was made on this side, for a broken
/// connection, has a source.
pub(super) fn is_transient(status: &Status) -> bool {
    use Code::{Aborted, Cancelled, ResourceExhausted, Unavailable};
    matches!(status.code(), Unavailable | ResourceExhausted | Aborted | Cancelled)
        || status.source().is_some()
}

#[derive(Clone)]
pub struct HeaderInterceptor(Arc<[RequestHeader]>);

impl Interceptor for HeaderInterceptor {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        for RequestHeader { name, value } in &*self.0 {
            request.metadata_mut().append(name, value.clone());
        }
        Ok(request)
    }
}

#[derive(Debug)]
pub struct CallError {
    what: String,
    attempts: u32,
    has_answered: bool,
    pub status: Status,
}

impl CallError {
    /// Says whether the server did answer, if only to refuse.
    pub fn is_answer(&self) -> bool {
        !is_transient(&self.status)
    }
}

impl fmt::Display for CallError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { what, attempts, has_answered, status } = self;
        match std::iter::successors(status.source(), |cause| (*cause).source()).last() {
            // A server that wants TLS, or another certificate, may hang up without saying why.
            Some(cause) if !has_answered && !is_unreachable(status) => write!(
                f,
                "cannot {what}: the connection failed: {cause}; do both ends agree on TLS and its certificates?"
            )?,
            Some(cause) => write!(f, "cannot {what}: the connection failed: {cause}")?,
            // The text is the server's, and must not steer a terminal.
            None => write!(
                f,
                "cannot {what}: {:?}: {:.2000}",
                status.code(),
                printable(status.message())
            )?,
        }
        if *attempts > 1 { write!(f, " ({attempts} attempts)") } else { Ok(()) }
    }
}

impl Error for CallError {}

fn is_unreachable(status: &Status) -> bool {
    let mut causes = std::iter::successors(status.source(), |cause| (*cause).source());
    causes.any(|cause| matches!(&*cause.to_string(), "tcp connect error" | "dns error"))
}

pub(super) fn printable(text: &str) -> String {
    text.trim().replace(|letter: char| letter.is_control() && letter != '\n', " ")
}
