//! Certificates and keys, for either end of a connection.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use belljar_json::SourceText;
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

/// OpenSSL accepts these certificates and rustls does not. Each has what rustls says of it, which
/// is all that gets through the layers of a connection.
const REFUSED_CERTIFICATES: [(&str, &str); 4] = [
    ("UnsupportedCertVersion", "The certificate is of X.509 version 1"),
    ("CaUsedAsEndEntity", "The certificate is marked as an authority's"),
    ("not valid for any names", "The certificate has no subjectAltName"),
    ("UnsupportedSignatureAlgorithm", "The certificate is signed in a way that is not supported"),
];

const NEW_CERTIFICATE: &str = "openssl req -x509 -newkey rsa:3072 -nodes -days 365 -subj /CN=HOST \
    -addext subjectAltName=DNS:HOST -addext basicConstraints=CA:FALSE \
    -CA ca.crt -CAkey ca.key -keyout new.key -out new.crt";

/// Returns the text of a TLS error. If another certificate is the cure, it says how to make one.
pub fn with_certificate_advice(error: impl Display) -> String {
    let text = error.to_string();
    match REFUSED_CERTIFICATES.iter().find(|(words, _)| text.contains(words)) {
        Some((_, reason)) => format!(
            "{text}\n{reason}. This makes one that is accepted:\n    {NEW_CERTIFICATE}\n\
             Write IP: in place of DNS: for an address. Without -CA and -CAkey, it signs itself."
        ),
        None => text,
    }
}

/// Explains why this end's own certificate or key cannot be used.
pub(crate) fn identity_error(error: tonic::transport::Error) -> anyhow::Error {
    anyhow!(with_certificate_advice(anyhow::Error::new(error).root_cause()))
}

/// The files for one end of a TLS connection. Each is in the PEM format.
#[derive(Clone, Debug, Default)]
pub struct TlsFiles {
    /// This authority must have signed the other end's certificate.
    pub authority: Option<PathBuf>,
    /// This end shows this certificate.
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

impl TlsFiles {
    pub fn is_wanted(&self) -> bool {
        self.authority.is_some() || self.certificate.is_some() || self.key.is_some()
    }

    /// Configures a client. Without an authority, it trusts those of the system.
    pub fn client(&self) -> Result<ClientTlsConfig> {
        let config = match self.authority()? {
            Some(authority) => ClientTlsConfig::new().ca_certificate(authority),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        Ok(self.identity()?.into_iter().fold(config, ClientTlsConfig::identity))
    }

    /// Configures a server, or returns `None` if no file is named. With an authority, every client
    /// must show a certificate.
    pub fn server(&self) -> Result<Option<ServerTlsConfig>> {
        let Some(identity) = self.identity()? else {
            ensure!(!self.is_wanted(), "a server needs a certificate and a key of its own for TLS");
            return Ok(None);
        };
        let config = ServerTlsConfig::new().identity(identity);
        Ok(Some(self.authority()?.into_iter().fold(config, ServerTlsConfig::client_ca_root)))
    }

    fn authority(&self) -> Result<Option<Certificate>> {
        let pem = self.authority.as_deref().map(|path| read_pem(path, "CERTIFICATE"));
        Ok(pem.transpose()?.map(Certificate::from_pem))
    }

    fn identity(&self) -> Result<Option<Identity>> {
        match (&self.certificate, &self.key) {
            (Some(certificate), Some(key)) => Ok(Some(Identity::from_pem(
                read_pem(certificate, "CERTIFICATE")?,
                read_pem(key, "PRIVATE KEY")?,
            ))),
            (Some(only), None) => bail!("the certificate {} needs its key", only.display()),
            (None, Some(only)) => bail!("the key {} needs its certificate", only.display()),
            (None, None) => Ok(None),
        }
    }
}

/// Reads a PEM file and checks for a `label` section. A file without one would be taken for an
/// empty list, and fail much later.
fn read_pem(path: &Path, label: &str) -> Result<String> {
    let name = path.display();
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {name}"))?;
    let text = SourceText::decode(&bytes).as_str().to_owned();
    let what = label.to_lowercase();
    ensure!(text.contains(&format!("{label}-----")), "{name} has no {what} in the PEM format");
    Ok(text)
}
