//! One connection, and what becomes of a call that fails.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use belljar_report::{Level, Log};
use tonic::service::interceptor::InterceptedService;
use tonic::{Code, Status};

use super::headers::HeaderInterceptor;
use super::silence::SilenceBudget;
use super::{Address, ConnectionSettings, RetryPolicy};
use crate::tls::identity_error;
use crate::{runtime, wire, with_certificate_advice};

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
    /// This bounds the wait for all calls together, for a client that can do without the server.
    pub(super) budget: Option<Arc<SilenceBudget>>,
    log: Arc<dyn Log>,
}

impl Endpoint {
    /// Connects on the first call, and again whenever the connection is lost.
    pub fn new(address: &Address, access: &ConnectionSettings, log: Arc<dyn Log>) -> Result<Self> {
        let channel = connect(address, access)
            .with_context(|| format!("cannot set up the connection to {address}"))?;
        Ok(Self {
            address: address.clone(),
            channel: InterceptedService::new(channel, HeaderInterceptor::new(access)),
            retry: access.retry,
            has_answered: AtomicBool::new(false),
            budget: None,
            log,
        })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Returns how long to wait before going back to a stream that broke with `status`.
    pub(super) fn pause_before_rejoining(&self, status: &Status) -> Duration {
        self.as_long_as_asked(self.retry.first_pause, status)
    }

    /// Lengthens a pause to what the server asks for, within the user's limit.
    fn as_long_as_asked(&self, pause: Duration, status: &Status) -> Duration {
        pause.max(wire::retry_delay(status).unwrap_or_default().min(self.retry.longest_pause))
    }

    pub fn channel(&self) -> Channel {
        self.channel.clone()
    }

    /// Returns what a stream calls for each of its pieces.
    pub(super) fn progress_signal(&self) -> impl Fn() + Send + 'static {
        let budget = self.budget.clone();
        move || {
            if let Some(budget) = &budget {
                budget.note_progress();
            }
        }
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
            let outcome = match &self.budget {
                Some(budget) => runtime().block_on(budget.wait(attempt(self.channel()))),
                None => runtime().block_on(attempt(self.channel())),
            };
            let status = match outcome {
                Ok(value) => {
                    self.has_answered.store(true, Ordering::Relaxed);
                    return Ok(value);
                }
                Err(status) => status,
            };
            let is_final = !is_transient(&status)
                || self.budget.as_ref().is_some_and(|budget| budget.is_exhausted());
            // A server that says when to come back is not down.
            let is_up = is_final || wire::retry_delay(&status).is_some();
            let has_answered = self.has_answered.fetch_or(is_up, Ordering::Relaxed) || is_up;
            let pause = self.retry.pause(attempts, has_answered).filter(|_| !is_final);
            let what = format!("{what} at {}", self.address);
            let error = CallError { what, attempts, has_answered, status };
            let Some(pause) = pause else { return Err(error) };
            let pause = self.as_long_as_asked(pause, &error.status);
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
        let secured = endpoint.tls_config(config.timeout(CONNECT_WITHIN)).map_err(identity_error);
        endpoint = secured.context("cannot use the client's certificates")?;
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
    use Code::{Aborted, Cancelled, DeadlineExceeded, ResourceExhausted, Unavailable};
    matches!(
        status.code(),
        Unavailable | ResourceExhausted | Aborted | Cancelled | DeadlineExceeded
    ) || status.source().is_some()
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
            Some(cause) => {
                // A server that wants TLS, or another certificate, may hang up without saying why.
                let may_be_tls = !has_answered && !is_unreachable(status);
                let doubt = "; do both ends agree on TLS and its certificates?";
                let cause = format_args!("{cause}{}", if may_be_tls { doubt } else { "" });
                write!(
                    f,
                    "cannot {what}: the connection failed: {}",
                    with_certificate_advice(cause)
                )?;
            }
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
