//! An HTTP client that takes its proxies and passwords from where curl takes them.
//!
//! Invariant: a password goes only to the host that it was written down for.
//!
//! libcurl itself would need OpenSSL, or a second library for cryptography, to be built with it.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use belljar_remote::with_certificate_advice;
use percent_encoding::{CONTROLS, percent_decode_str, percent_encode};
use reqwest::blocking::{Client, Response};
use reqwest::header::LOCATION;
use reqwest::{Certificate, NoProxy, Proxy, Url, redirect};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::netrc::{Netrc, NetrcEntry};
use super::{Body, DownloadError};
use crate::url::without_password;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REDIRECTS: usize = 30;
const PROXY_SCHEMES: [&str; 6] = ["http", "https", "socks4", "socks4a", "socks5", "socks5h"];

/// Says which servers to trust. By default, the system's certificate authorities decide.
#[derive(Clone, Debug, Default)]
pub struct DownloadTls {
    pub skip_verification: bool,
    pub ca_bundle: Option<PathBuf>,
}

pub(super) struct HttpClient {
    client: Client,
    netrc: Netrc,
    /// This has the address of each scheme's proxy, without its password.
    proxies: HashMap<&'static str, String>,
}

type VariableLookup<'a> = &'a dyn Fn(&str) -> Option<String>;

impl HttpClient {
    pub fn new(tls: &DownloadTls, variable: VariableLookup) -> Result<Self> {
        // This fails only if it was done before.
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds quickly")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let mut builder = Client::builder()
            .user_agent(concat!("belljar/", env!("CARGO_PKG_VERSION")))
            .tls_certs_only(authorities(tls)?)
            .tls_danger_accept_invalid_certs(tls.skip_verification)
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(SILENCE_TIMEOUT)
            .redirect(redirect::Policy::none())
            .no_proxy();
        let mut addresses = HashMap::new();
        for (scheme, address, proxy) in proxies(variable)? {
            builder = builder.proxy(proxy);
            addresses.insert(scheme, address);
        }
        Ok(Self { client: builder.build()?, netrc: netrc(variable), proxies: addresses })
    }

    /// Each redirect is a request of its own, since each host has its own entry in `.netrc`.
    pub fn get(&self, mut url: Url) -> Result<Body, DownloadError> {
        for _ in 0..=MAX_REDIRECTS {
            let response = self.request(&url)?;
            let status = response.status();
            let refusal = || anyhow!("the server answered with status {}", status.as_u16());
            match (status.as_u16(), response.headers().get(LOCATION)) {
                (200..=299, _) => {
                    let size = response.content_length();
                    return Ok(Body { content: Box::new(response), size });
                }
                (300..=399, Some(location)) => url = redirected(&url, location.as_bytes())?,
                (408 | 429 | 500 | 502..=504, _) => {
                    return Err(DownloadError::Transient(refusal()));
                }
                (401, _) => {
                    let advice = "a `machine` entry for it in ~/.netrc gives it a password";
                    return Err(anyhow!("{}; {advice}", refusal()).into());
                }
                _ => return Err(refusal().into()),
            }
        }
        Err(anyhow!("there are too many redirects").into())
    }

    fn request(&self, url: &Url) -> Result<Response, DownloadError> {
        if !matches!(url.scheme(), "http" | "https") {
            return Err(anyhow!("only http, https and file URLs are supported").into());
        }
        let request = match self.netrc_entry(url) {
            Some(entry) => {
                let mut url = url.clone();
                _ = url.set_username("");
                self.client.get(url).basic_auth(&entry.login, Some(&entry.password))
            }
            None => self.client.get(url.clone()),
        };
        request.send().map_err(|error| {
            let was_dropped = error.is_request() && !error.is_connect() && !error.is_timeout();
            let error = anyhow::Error::new(error.without_url());
            if was_dropped {
                let cause = error.root_cause();
                return DownloadError::Transient(anyhow!("the connection was dropped: {cause}"));
            }
            let (host, cause) = (url.host_str().unwrap_or_default(), error.root_cause());
            let proxy = self.proxies.get(url.scheme()).map_or_else(String::new, |address| {
                format!(" (by way of the proxy {address}, unless no_proxy names it)")
            });
            anyhow!("cannot reach {host}{proxy}: {}", with_certificate_advice(cause)).into()
        })
    }

    /// A password in the URL itself comes first.
    fn netrc_entry(&self, url: &Url) -> Option<&NetrcEntry> {
        let host = url.host_str()?.trim_matches(['[', ']']);
        let user = percent_decode_str(url.username()).decode_utf8_lossy();
        self.netrc.find(host, &user).filter(|_| url.password().is_none())
    }
}

fn redirected(from: &Url, location: &[u8]) -> Result<Url> {
    let location = percent_encode(location, CONTROLS).to_string();
    let mut to = from.join(&location).context("it redirects to something that is not a URL")?;
    let scheme = to.scheme();
    ensure!(matches!(scheme, "http" | "https"), "it redirects to a {scheme} URL");
    if to.origin() == from.origin() && to.username().is_empty() {
        // These fail only for a URL without a host.
        _ = to.set_username(from.username());
        _ = to.set_password(from.password());
    }
    Ok(to)
}

/// Unlike reqwest's own reading of these variables, this one prefers the lower case, as curl does.
fn proxies(variable: VariableLookup) -> Result<Vec<(&'static str, String, Proxy)>> {
    let setting = |scheme: &str| {
        let name = format!("{scheme}_proxy");
        [name.clone(), name.to_uppercase()]
            .iter()
            .filter_map(|it| variable(it))
            .find(|it| !it.is_empty())
    };
    let exceptions = setting("no").and_then(|list| NoProxy::from_string(&list));
    let mut proxies = Vec::new();
    for scheme in ["http", "https"] {
        let Some(address) = setting(scheme).or_else(|| setting("all")) else { continue };
        let url = super::parse(&address.replacen("socks://", "socks5://", 1)).ok();
        let url = url.filter(|url| PROXY_SCHEMES.contains(&url.scheme()));
        let url =
            url.with_context(|| format!("the proxy {} is invalid", without_password(&address)))?;
        let proxy = if scheme == "http" { Proxy::http(url) } else { Proxy::https(url) };
        let proxy = proxy.map_err(reqwest::Error::without_url)?.no_proxy(exceptions.clone());
        proxies.push((scheme, without_password(&address).to_string(), proxy));
    }
    Ok(proxies)
}

fn netrc(variable: VariableLookup) -> Netrc {
    let path = variable("NETRC").or_else(|| Some(variable("HOME")? + "/.netrc"));
    let bytes = path.and_then(|path| std::fs::read(path).ok()).unwrap_or_default();
    Netrc::parse(&String::from_utf8_lossy(&bytes))
}

/// A system without authorities, such as a small container, gets Mozilla's.
fn authorities(tls: &DownloadTls) -> Result<Vec<Certificate>> {
    let Some(path) = &tls.ca_bundle else {
        let system = usable(&rustls_native_certs::load_native_certs().certs);
        let mozilla = webpki_root_certs::TLS_SERVER_ROOT_CERTS;
        return Ok(if system.is_empty() { usable(mozilla) } else { system });
    };
    let pem = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let bundle = usable(&Vec::from_iter(CertificateDer::pem_slice_iter(&pem).flatten()));
    ensure!(!bundle.is_empty(), "{} holds no certificate in the PEM format", path.display());
    Ok(bundle)
}

/// Bundles often hold an old certificate that cannot be parsed, for which reqwest would refuse all.
fn usable(certificates: &[CertificateDer]) -> Vec<Certificate> {
    let parses = |der: &&CertificateDer| RootCertStore::empty().add((*der).clone()).is_ok();
    certificates.iter().filter(parses).filter_map(|der| Certificate::from_der(der).ok()).collect()
}
