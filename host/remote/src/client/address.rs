//! The address of a server.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};

/// `HOST:PORT`, which `grpc://` or `grpcs://` may precede.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    /// An IPv6 address is in brackets.
    pub host: String,
    pub port: u16,
    /// This is set if the address has a scheme.
    pub uses_tls: Option<bool>,
}

impl Address {
    pub(super) fn bare_host(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }

    pub(super) fn is_loopback(&self) -> bool {
        self.host == "localhost"
            || self.bare_host().parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }
}

impl FromStr for Address {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (uses_tls, rest) = match text.split_once("://") {
            None => (None, text),
            Some(("grpc", rest)) => (Some(false), rest),
            Some(("grpcs", rest)) => (Some(true), rest),
            Some((scheme, _)) => bail!("the scheme {scheme:?} is neither grpc nor grpcs"),
        };
        let (host, port) = rest.rsplit_once(':').context("expected HOST:PORT")?;
        let port = port.parse().map_err(|_| anyhow!("{port:?} is not a port"))?;
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let is_name = |letter: char| letter.is_ascii_alphanumeric() || "-._".contains(letter);
        let is_host = match bracketed {
            Some(inner) => inner.parse::<Ipv6Addr>().is_ok(),
            None => !host.is_empty() && host.chars().all(is_name),
        };
        ensure!(is_host, "{host:?} is neither a host's name nor an address");
        Ok(Self { host: host.to_owned(), port, uses_tls })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses() {
        for good in ["localhost:1", "10.0.0.1:8980", "[::1]:65535", "grpcs://re.example.org:443"] {
            assert!(good.ends_with(&good.parse::<Address>().unwrap().to_string()));
        }
        for bad in ["", "host", ":1", "host:", "host:65536", "::1:1", "a/b:1", "u@h:1", "ftp://h:1"]
        {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }
}
