//! The configuration file of `serve`, which is justbuild's.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use belljar_remote::TlsFiles;
use belljar_remote::client::{Address, ConnectionSettings};
use belljar_remote::server::ListenSettings;
use belljar_report::{Diagnostic, Field, Level, Log};
use belljar_store::Scheme;

use crate::cli::console::LogOptions;
use crate::cli::remote::EndpointOptions;
use crate::cli::repos::Rc;
use crate::cli::session::Caches;

const SERVICE: &str = "remote service";
const ENDPOINT: &str = "execution endpoint";

/// Every key, with the keys that it has in turn.
const KEYS: [(&str, &[&str]); 11] = [
    ("authentication", &["ca cert", "client cert", "client key"]),
    ("build", &["action timeout", "build jobs", "local launcher", "target-cache write strategy"]),
    (ENDPOINT, &["address", "client address", "compatible", "instance name"]),
    ("initial-backoff-seconds", &[]),
    ("jobs", &[]),
    ("local build root", &[]),
    ("logging", &["append", "files", "limit", "plain", "restrict stderr limit"]),
    ("max-attempts", &[]),
    ("max-backoff-seconds", &[]),
    (SERVICE, &["info file", "interface", "pid file", "port", "server cert", "server key"]),
    ("repositories", &[]),
];

pub struct Config {
    pub build_root: Option<PathBuf>,
    pub repositories: Vec<PathBuf>,
    pub logging: LogOptions,
    pub listen: ListenSettings,
    pub scheme: Scheme,
    /// None if this process is its own.
    pub endpoint: Option<Address>,
    /// The same endpoint, as clients reach it.
    pub clients_endpoint: Option<Address>,
    pub access: ConnectionSettings,
    pub jobs: Option<usize>,
    pub build_jobs: Option<usize>,
    pub action_timeout: Option<Duration>,
    pub launcher: Option<Vec<String>>,
    pub caches: Caches,
}

impl Config {
    /// `flags` take precedence over what the file says about logging.
    pub fn read(path: &Path, flags: &LogOptions, log: &dyn Log) -> Result<Self> {
        let file = Rc::read(Some(path), None, log)?;
        file.get(&[])?.map_or(Ok(()), |top| check(top, log))?;
        let jobs = |keys: &[&str]| {
            anyhow::Ok(file.count(keys)?.filter(|it| *it > 0).map(|it| it as usize))
        };
        let (endpoint, access) = (address(&file, "address")?, access(&file)?);
        let timeout = file.count(&["build", "action timeout"])?.filter(|seconds| *seconds > 0);
        Ok(Self {
            build_root: file.path(&["local build root"])?,
            repositories: file.paths(&["repositories"])?,
            logging: logging(&file, flags)?,
            listen: listen(&file, &access.tls, endpoint.is_some())?,
            scheme: if flag(&file, &[ENDPOINT, "compatible"])? {
                Scheme::Compatible
            } else {
                Scheme::Git
            },
            clients_endpoint: address(&file, "client address")?.or(endpoint.clone()),
            endpoint,
            access,
            jobs: jobs(&["jobs"])?,
            build_jobs: jobs(&["build", "build jobs"])?,
            action_timeout: timeout.map(|seconds| Duration::from_secs(seconds.into())),
            launcher: file.strings(&["build", "local launcher"])?,
            caches: caches(&file)?,
        })
    }
}

/// A misspelt key could leave a service open that was meant to have TLS.
fn check(top: Field<'_>, log: &dyn Log) -> Result<(), Diagnostic> {
    let warn_unless_among = |map: Field<'_>, key: &str, known: &[&str]| {
        if !known.contains(&key) {
            let warning = Diagnostic::new(format!("the key {key:?} means nothing here"));
            let warning = warning.at(map.place_of_key(key)).suggest(key, known.iter().copied());
            log.diagnostic(Level::Warning, &warning);
        }
    };
    for (key, value) in top.members()? {
        warn_unless_among(top, key, &KEYS.map(|(key, _)| key));
        refuse_workspace(value)?;
        let known = KEYS.iter().find(|(known, inner)| *known == key && !inner.is_empty());
        if let Some((_, known)) = known.filter(|_| !value.node.is_null()) {
            value.members()?.iter().for_each(|(inner, _)| warn_unless_among(value, inner, known));
        }
    }
    Ok(())
}

fn refuse_workspace(value: Field<'_>) -> Result<(), Diagnostic> {
    for (key, inner) in value.members().unwrap_or_default() {
        if key == "root" && inner.string().is_ok_and(|root| root == "workspace") {
            return Err(inner.error("a server has no workspace; use \"home\" or \"system\""));
        }
        refuse_workspace(inner)?;
    }
    value.items().unwrap_or_default().into_iter().try_for_each(refuse_workspace)
}

fn flag(file: &Rc, keys: &[&str]) -> Result<bool, Diagnostic> {
    file.get(keys)?.map_or(Ok(false), Field::boolean)
}

fn address(file: &Rc, key: &str) -> Result<Option<Address>, Diagnostic> {
    let parse = |field: Field<'_>| {
        field.string()?.parse().map_err(|flaw: anyhow::Error| field.error(flaw.to_string()))
    };
    file.get(&[ENDPOINT, key])?.map(parse).transpose()
}

fn access(file: &Rc) -> Result<ConnectionSettings> {
    let options = EndpointOptions {
        remote_instance_name: file.string(&[ENDPOINT, "instance name"])?,
        tls_ca_cert: file.path(&["authentication", "ca cert"])?,
        tls_client_cert: file.path(&["authentication", "client cert"])?,
        tls_client_key: file.path(&["authentication", "client key"])?,
        max_attempts: file.count(&["max-attempts"])?,
        initial_backoff_seconds: file.count(&["initial-backoff-seconds"])?,
        max_backoff_seconds: file.count(&["max-backoff-seconds"])?,
        ..EndpointOptions::default()
    };
    options.access()
}

/// One authority vouches for both the execution endpoint and our clients.
fn listen(
    file: &Rc,
    as_client: &TlsFiles,
    has_endpoint: bool,
) -> Result<ListenSettings, Diagnostic> {
    let port = |field: Field<'_>| match field.number()? {
        number if number == f64::from(number as u16) => Ok(number as u16),
        _ => Err(field.error("expected a port, from 0 to 65535")),
    };
    let certificate = file.path(&[SERVICE, "server cert"])?;
    let is_for_clients = certificate.is_some() || !has_endpoint;
    Ok(ListenSettings {
        interface: file.string(&[SERVICE, "interface"])?,
        port: file.get(&[SERVICE, "port"])?.map_or(Ok(0), port)?,
        tls: TlsFiles {
            authority: as_client.authority.clone().filter(|_| is_for_clients),
            certificate,
            key: file.path(&[SERVICE, "server key"])?,
        },
        pid_file: file.path(&[SERVICE, "pid file"])?,
        info_file: file.path(&[SERVICE, "info file"])?,
    })
}

fn logging(file: &Rc, flags: &LogOptions) -> Result<LogOptions, Diagnostic> {
    let mut options = flags.clone();
    options.log_file.extend(file.paths(&["logging", "files"])?);
    options.log_limit = flags.log_limit.or(file.count(&["logging", "limit"])?);
    options.restrict_stderr_log_limit =
        flags.restrict_stderr_log_limit.or(file.count(&["logging", "restrict stderr limit"])?);
    options.plain_log |= flag(file, &["logging", "plain"])?;
    options.log_append |= flag(file, &["logging", "append"])?;
    Ok(options)
}

fn caches(file: &Rc) -> Result<Caches, Diagnostic> {
    let Some(field) = file.get(&["build", "target-cache write strategy"])? else {
        return Ok(Caches::ALL);
    };
    match field.string()? {
        "sync" => Ok(Caches::ALL),
        "split" => Ok(Caches { splits_targets: true, ..Caches::ALL }),
        "disable" => Ok(Caches { writes_targets: false, ..Caches::ALL }),
        _ => Err(field.error(r#"expected "sync", "split" or "disable""#)),
    }
}
