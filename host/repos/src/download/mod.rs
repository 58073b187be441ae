//! Downloads a file. Nothing is trusted: the caller checks what arrived.

mod checksums;
mod http;
mod netrc;

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use belljar_report::{Level, Log};
use reqwest::Url;

use crate::url::without_password;
pub use checksums::Checksums;
pub use http::DownloadTls;
use http::HttpClient;

const MAX_DOWNLOAD_BYTES: u64 = 16 << 30;
/// A download is retried once after each of these pauses.
const PAUSES: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(1)];
const PROGRESS_INTERVAL: Duration = Duration::from_secs(3);

pub struct Downloader {
    http: HttpClient,
}

struct Body {
    content: Box<dyn Read>,
    size: Option<u64>,
}

enum DownloadError {
    Transient(anyhow::Error),
    Permanent(anyhow::Error),
}

impl From<anyhow::Error> for DownloadError {
    fn from(error: anyhow::Error) -> Self {
        Self::Permanent(error)
    }
}

impl Downloader {
    pub fn new(tls: &DownloadTls) -> Result<Self> {
        Self::with_variables(tls, &|name| std::env::var(name).ok())
    }

    /// Takes the proxies and the place of `.netrc` from `variable`, and not from the environment.
    pub fn with_variables(
        tls: &DownloadTls,
        variable: &dyn Fn(&str) -> Option<String>,
    ) -> Result<Self> {
        Ok(Self { http: HttpClient::new(tls, variable)? })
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
                (Err(DownloadError::Transient(error)), Some(pause)) => {
                    let url = without_password(url);
                    log.message(Level::Progress, &format!("Trying {url} again: {error:#}"));
                    std::thread::sleep(pause);
                }
                (Err(DownloadError::Transient(error) | DownloadError::Permanent(error)), _) => {
                    return Err(error);
                }
            }
        }
    }

    fn attempt(&self, url: &str, file: &mut File, log: &dyn Log) -> Result<(), DownloadError> {
        let Body { mut content, size } = match parse(url)? {
            url if url.scheme() == "file" => open_file(&url)?,
            url => self.http.get(url)?,
        };
        let mut buffer = vec![0; 1 << 16];
        let (mut received, mut reported) = (0, Instant::now());
        while received.max(size.unwrap_or(0)) <= MAX_DOWNLOAD_BYTES {
            let length = match content.read(&mut buffer) {
                Ok(0) => return Ok(()),
                Ok(length) => length,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => {
                    let error = anyhow::Error::new(error);
                    let cause = error.root_cause();
                    let error = anyhow!("the transfer broke off after {received} bytes: {cause}");
                    return Err(DownloadError::Transient(error));
                }
            };
            file.write_all(&buffer[..length]).context("cannot save the download")?;
            received += length as u64;
            if reported.elapsed() >= PROGRESS_INTERVAL {
                reported = Instant::now();
                log.message(Level::Progress, &progress(url, received, size));
            }
        }
        Err(anyhow!("it is larger than {} GiB", MAX_DOWNLOAD_BYTES >> 30).into())
    }
}

/// As for curl, an address that starts with a host means HTTP.
fn parse(address: &str) -> Result<Url> {
    let starts_with_host = !address.contains(":/") && address.starts_with(char::is_alphanumeric);
    let scheme = if starts_with_host { "http://" } else { "" };
    Url::parse(&format!("{scheme}{address}")).context("it is not a URL")
}

fn open_file(url: &Url) -> Result<Body> {
    let path = url.to_file_path().map_err(|()| anyhow!("it names a file on another host"))?;
    let status = fs::metadata(&path)?;
    ensure!(status.is_file(), "it is not a regular file");
    Ok(Body { content: Box::new(File::open(path)?), size: Some(status.len()) })
}

fn progress(url: &str, received: u64, size: Option<u64>) -> String {
    let mebibytes = |bytes: u64| bytes as f64 / f64::from(1 << 20);
    let total = size.map(|size| format!(" of {:.1}", mebibytes(size))).unwrap_or_default();
    format!("{:.1}{total} MiB from {}", mebibytes(received), without_password(url))
}
