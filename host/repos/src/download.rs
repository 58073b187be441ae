//! Downloads over HTTP and HTTPS. Nothing is trusted: the caller checks what arrived.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use belljar_report::{Diagnostic, Field, Level, Log};
use sha2::{Digest, Sha256, Sha512};
use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig};
use ureq::{Agent, Proxy};

use crate::url;

pub const MAX_DOWNLOAD_BYTES: u64 = 16 << 30;
/// A download is retried once after each of these pauses.
const PAUSES: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(1)];
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(3);

/// Says which servers to trust. By default, the system's certificate authorities decide.
#[derive(Clone, Debug, Default)]
pub struct DownloadTls {
    pub skip_verification: bool,
    pub ca_bundle: Option<PathBuf>,
}

pub struct Downloader {
    agent: Agent,
}

enum DownloadError {
    Passing(anyhow::Error),
    Lasting(anyhow::Error),
}

impl Downloader {
    pub fn new(tls: &DownloadTls) -> Result<Self> {
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds quickly")]
        let cryptography = rustls::crypto::ring::default_provider();
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(Arc::new(cryptography))
            .root_certs(authorities(tls)?)
            .disable_verification(tls.skip_verification);
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .user_agent(concat!("belljar/", env!("CARGO_PKG_VERSION")))
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_per_read(Some(SILENCE_TIMEOUT))
            .max_redirects(20);
        Ok(Self { agent: config.build().new_agent() })
    }

    /// Replaces the content of `file` by what is at `url`, and rewinds it. An error does not
    /// repeat the URL.
    pub fn download(&self, url: &str, file: &mut File, log: &dyn Log) -> Result<()> {
        let mut pauses = PAUSES.into_iter();
        loop {
            file.set_len(0)?;
            file.rewind()?;
            match (self.attempt(url, file, log), pauses.next()) {
                (Ok(()), _) => return Ok(file.rewind()?),
                (Err(DownloadError::Passing(error)), Some(pause)) => {
                    let url = url::without_password(url);
                    log.message(Level::Progress, &format!("Trying {url} again: {error:#}"));
                    std::thread::sleep(pause);
                }
                (Err(DownloadError::Passing(error) | DownloadError::Lasting(error)), _) => {
                    return Err(error);
                }
            }
        }
    }

    fn attempt(&self, url: &str, file: &mut File, log: &dyn Log) -> Result<(), DownloadError> {
        let (mut body, size) = self.open(url)?;
        let too_large = || anyhow!("it is larger than {} GiB", MAX_DOWNLOAD_BYTES >> 30);
        let mut buffer = vec![0; 1 << 16];
        let (mut received, mut reported) = (0, Instant::now());
        while received.max(size.unwrap_or(0)) <= MAX_DOWNLOAD_BYTES {
            let length = match body.read(&mut buffer) {
                Ok(0) => return Ok(()),
                Ok(length) => length,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => {
                    let error = anyhow!("the transfer broke off after {received} bytes: {error}");
                    return Err(DownloadError::Passing(error));
                }
            };
            let written = file.write_all(&buffer[..length]);
            written.context("cannot save the download").map_err(DownloadError::Lasting)?;
            received += length as u64;
            if reported.elapsed() >= PROGRESS_INTERVAL {
                reported = Instant::now();
                log.message(Level::Progress, &progress(url, received, size));
            }
        }
        Err(DownloadError::Lasting(too_large()))
    }

    fn open(&self, url: &str) -> Result<(Box<dyn Read>, Option<u64>), DownloadError> {
        let scheme = url::scheme(url).unwrap_or_default().to_ascii_lowercase();
        match scheme.as_str() {
            "http" | "https" => {
                let proxy = proxy_for(&scheme).map_err(DownloadError::Lasting)?;
                let request = self.agent.get(url.replace(' ', "%20")).config().proxy(proxy).build();
                let body = request.call().map_err(classify)?.into_body();
                let size = body.content_length();
                Ok((Box::new(body.into_reader()), size))
            }
            "file" => open_file(&url["file://".len()..]).map_err(DownloadError::Lasting),
            _ => {
                Err(DownloadError::Lasting(anyhow!("only http, https and file URLs are supported")))
            }
        }
    }
}

fn open_file(path: &str) -> Result<(Box<dyn Read>, Option<u64>)> {
    let status = fs::metadata(path)?;
    ensure!(status.is_file(), "it is not a regular file");
    Ok((Box::new(File::open(path)?), Some(status.len())))
}

fn classify(error: ureq::Error) -> DownloadError {
    let broke = |error: &io::Error| {
        use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
        matches!(error.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof)
    };
    match error {
        ureq::Error::StatusCode(status) => {
            let error = anyhow!("the server answered with status {status}");
            let passing = matches!(status, 408 | 429 | 500 | 502..=504);
            if passing { DownloadError::Passing(error) } else { DownloadError::Lasting(error) }
        }
        ureq::Error::Io(error) if broke(&error) => {
            DownloadError::Passing(anyhow!("the connection was dropped: {error}"))
        }
        ureq::Error::Io(error) => DownloadError::Lasting(error.into()),
        error => DownloadError::Lasting(error.into()),
    }
}

fn progress(url: &str, received: u64, size: Option<u64>) -> String {
    let mebibytes = |bytes: u64| bytes as f64 / f64::from(1 << 20);
    let total = size.map(|size| format!(" of {:.1}", mebibytes(size))).unwrap_or_default();
    format!("{:.1}{total} MiB from {}", mebibytes(received), url::without_password(url))
}

/// Reads the variables that name a proxy as curl does: each scheme has its own.
fn proxy_for(scheme: &str) -> Result<Option<Proxy>> {
    let variable = |name: &str| {
        let spellings = [format!("{name}_proxy"), format!("{name}_proxy").to_uppercase()];
        spellings.into_iter().find_map(|name| std::env::var(name).ok().filter(|it| !it.is_empty()))
    };
    let Some(address) = variable(scheme).or_else(|| variable("all")) else { return Ok(None) };
    let parsed = Proxy::new(&address)
        .with_context(|| format!("the proxy {} is invalid", url::without_password(&address)))?;
    let mut proxy = Proxy::builder(parsed.protocol()).host(parsed.host()).port(parsed.port());
    if let Some(name) = parsed.username() {
        proxy = proxy.username(name).password(parsed.password().unwrap_or_default());
    }
    let exceptions = variable("no").unwrap_or_default();
    let exceptions = exceptions.split(',').map(str::trim).filter(|host| !host.is_empty());
    Ok(Some(exceptions.fold(proxy, |proxy, host| proxy.no_proxy(host)).build()?))
}

fn authorities(tls: &DownloadTls) -> Result<RootCerts> {
    let Some(path) = &tls.ca_bundle else {
        let system = rustls_native_certs::load_native_certs().certs;
        let system: Vec<_> =
            system.iter().map(|der| Certificate::from_der(der).to_owned()).collect();
        return Ok(if system.is_empty() { RootCerts::WebPki } else { system.into() });
    };
    let pem = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let bundle: Vec<_> = ureq::tls::parse_pem(&pem)
        .filter_map(|item| match item {
            Ok(PemItem::Certificate(certificate)) => Some(certificate),
            _ => None,
        })
        .collect();
    ensure!(!bundle.is_empty(), "{} holds no certificate in the PEM format", path.display());
    Ok(bundle.into())
}

/// The checksums that a description gives for a download, each with its key.
#[derive(Clone, Default)]
pub struct Checksums(pub Vec<(&'static str, String)>);

impl Checksums {
    pub fn read(field: Field) -> Result<Self, Diagnostic> {
        let read = |key| field.optional(key, |sum| Ok((key, sum.string()?.to_owned()))).transpose();
        ["sha256", "sha512"].into_iter().filter_map(read).collect::<Result<_, _>>().map(Self)
    }

    /// Reads `file` from its start, where it also leaves it.
    pub fn verify(&self, file: &mut File) -> Result<()> {
        for (key, expected) in &self.0 {
            let found = if *key == "sha256" { sum::<Sha256>(file) } else { sum::<Sha512>(file) }?;
            ensure!(found.eq_ignore_ascii_case(expected), "its {key:?} is {found}, not {expected}");
        }
        Ok(())
    }
}

fn sum<Sum: Digest>(file: &mut File) -> Result<String> {
    let (mut sum, mut buffer) = (Sum::new(), vec![0; 1 << 16]);
    while let length @ 1.. = file.read(&mut buffer)? {
        sum.update(&buffer[..length]);
    }
    file.rewind()?;
    Ok(hex::encode(sum.finalize()))
}
