//! The settings for connecting to a server: TLS, headers and retries.

use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use tonic::metadata::{AsciiMetadataKey, AsciiMetadataValue};

use crate::TlsFiles;

/// All servers of one invocation are reached with the same settings.
#[derive(Clone, Default)]
pub struct ConnectionSettings {
    pub instance: String,
    pub tls: TlsFiles,
    pub headers: Vec<RequestHeader>,
    pub retry: RetryPolicy,
    pub invocation: InvocationId,
}

/// A server groups the calls of one invocation by this id. The default is a new one.
#[derive(Clone)]
pub struct InvocationId(pub(super) String);

impl Default for InvocationId {
    fn default() -> Self {
        Self(crate::wire::uuid())
    }
}

/// A header that is sent with every call. Its value may be a secret, so no message ever has it.
#[derive(Clone)]
pub struct RequestHeader {
    pub(super) name: AsciiMetadataKey,
    pub(super) value: AsciiMetadataValue,
}

impl RequestHeader {
    pub fn new(name: &str, value: &str) -> Result<Self> {
        // What stands in the place of a name may be a misplaced secret.
        let name = AsciiMetadataKey::from_bytes(name.trim().as_bytes())
            .map_err(|_| anyhow!("a header's name takes only letters, digits, `-`, `_` and `.`"))?;
        let is_reserved = matches!(name.as_str(), "content-type" | "te" | "user-agent")
            || name.as_str().starts_with("grpc-");
        ensure!(!is_reserved, "the header {name} is gRPC's own");
        let value = value.trim();
        ensure!(!value.is_empty(), "the header {name} has no value");
        let mut value = AsciiMetadataValue::from_str(value)
            .ok()
            .filter(|_| value.is_ascii())
            .with_context(|| format!("the value of the header {name} is not one line of ASCII"))?;
        value.set_sensitive(true);
        Ok(Self { name, value })
    }
}

/// How a call is repeated while the server is unavailable.
#[derive(Clone, Copy, Debug)]
pub struct RetryPolicy {
    /// By default, a server that never answered is tried once, and any other six times.
    pub attempts: Option<u32>,
    pub first_pause: Duration,
    pub longest_pause: Duration,
}

impl Default for RetryPolicy {
    fn default() -> Self {
        let (first_pause, longest_pause) = (Duration::from_secs(1), Duration::from_secs(60));
        Self { attempts: None, first_pause, longest_pause }
    }
}

impl RetryPolicy {
    /// Returns how long to wait after `failures` attempts, or `None` if it is time to give up.
    pub(super) fn pause(&self, failures: u32, has_answered: bool) -> Option<Duration> {
        let attempts = self.attempts.unwrap_or(if has_answered { 6 } else { 1 });
        let doubled = self.first_pause.saturating_mul(2_u32.saturating_pow(failures - 1));
        // The jitter keeps all who were turned away together from coming back together.
        let jitter = 1.0 + fastrand::f64() / 2.0;
        (failures < attempts).then(|| doubled.min(self.longest_pause).mul_f64(jitter))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_limit() {
        let retry = RetryPolicy { attempts: Some(100), ..RetryPolicy::default() };
        for (failures, least) in [(1, 1), (2, 2), (3, 4), (7, 60), (99, 60)] {
            let pause = retry.pause(failures, false).unwrap().as_secs_f64() / f64::from(least);
            assert!((1.0..=1.5).contains(&pause), "{failures}: {pause}");
        }
        assert_eq!(retry.pause(100, true), None);
        assert_eq!(RetryPolicy::default().pause(1, false), None);
    }
}
