//! The configuration file of `serve`, which is justbuild's.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use belljar_driver::{Caches, Error};
use belljar_remote::TlsFiles;
use belljar_remote::client::{Address, ConnectionSettings};
use belljar_remote::server::ListenSettings;
use belljar_report::{Diagnostic, Field, Log};
use belljar_server::serve::ServeSettings;
use belljar_store::Scheme;
use clap::ValueEnum;

use super::execution::{EvaluationOptions, ExecutionOptions};
use super::logging::LogOptions;
use super::rc::RcFile;
use super::remote::EndpointOptions;
use super::results::WriteStrategy;
use super::{default_build_root, search_path};
use crate::exit::Outcome;
use crate::persona::Dialect;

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

pub struct ServeConfig(RcFile);

impl ServeConfig {
    pub fn read(path: &Path, log: &dyn Log) -> Result<Self> {
        let file = RcFile::read(Some(path), None, Dialect::Either, log)?;
        file.get(&[])?.map_or(Ok(()), |top| check(top, log))?;
        Ok(Self(file))
    }

    /// The `flags` take precedence over what the file says.
    pub fn logging(&self, flags: &LogOptions) -> Result<LogOptions, Diagnostic> {
        let (file, mut options) = (&self.0, flags.clone());
        options.log_file.extend(file.paths(&["logging", "files"])?);
        options.log_limit = flags.log_limit.or(file.count(&["logging", "limit"])?);
        options.restrict_stderr_log_limit =
            flags.restrict_stderr_log_limit.or(file.count(&["logging", "restrict stderr limit"])?);
        options.plain_log |= file.flag(&["logging", "plain"])?;
        options.log_append |= file.flag(&["logging", "append"])?;
        Ok(options)
    }

    /// The file takes precedence over the flags.
    pub fn settings(
        &self,
        flags: &ExecutionOptions,
        evaluation: &EvaluationOptions,
        log: &dyn Log,
    ) -> Outcome<ServeSettings> {
        let (file, mut execution) = (&self.0, flags.settings(None, log)?);
        let build_root = file.path(&["local build root"]).map_err(Error::input)?;
        let build_root = build_root.map_or_else(default_build_root, Ok)?;
        let positive = |keys: &[&str]| {
            anyhow::Ok(file.count(keys)?.filter(|it| *it > 0).map(|it| it as usize))
        };
        let read = || {
            let (endpoint, access, jobs) =
                (address(file, "address")?, access(file)?, positive(&["jobs"])?);
            let is_compatible = file.flag(&[ENDPOINT, "compatible"])?;
            execution.masked = file.paths(&["repositories"])?;
            execution.jobs = positive(&["build", "build jobs"])?.or(jobs).unwrap_or(execution.jobs);
            execution.launcher =
                file.strings(&["build", "local launcher"])?.unwrap_or(execution.launcher);
            anyhow::Ok(ServeSettings {
                build_root,
                repositories: execution.masked.clone(),
                listen: listen(file, &access.tls, endpoint.is_some())?,
                scheme: if is_compatible { Scheme::Compatible } else { Scheme::Git },
                clients_endpoint: address(file, "client address")?.or(endpoint.clone()),
                endpoint,
                access,
                jobs: jobs.unwrap_or_else(|| flags.jobs()),
                execution,
                action_timeout: positive(&["build", "action timeout"])?
                    .map(|it| Duration::from_secs(it as u64)),
                evaluation: evaluation.settings(),
                caches: caches(file)?,
                search_path: search_path(),
            })
        };
        Ok(read().map_err(Error::input)?)
    }
}

/// A misspelt key could leave a service open that was meant to have TLS.
fn check(top: Field<'_>, log: &dyn Log) -> Result<(), Diagnostic> {
    let message = |key: &str| format!("the key {key:?} means nothing here");
    top.warn_of_unknown_keys(&KEYS.map(|(key, _)| key), log, message)?;
    for (key, known) in KEYS.into_iter().filter(|(_, known)| !known.is_empty()) {
        top.optional(key, |section| section.warn_of_unknown_keys(known, log, message))?;
    }
    top.members()?.into_iter().try_for_each(|(_, value)| refuse_workspace(value))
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

fn address(file: &RcFile, key: &str) -> Result<Option<Address>, Diagnostic> {
    let parse = |field: Field<'_>| {
        field.string()?.parse().map_err(|flaw: anyhow::Error| field.error(flaw.to_string()))
    };
    file.get(&[ENDPOINT, key])?.map(parse).transpose()
}

fn access(file: &RcFile) -> Result<ConnectionSettings> {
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
    file: &RcFile,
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

fn caches(file: &RcFile) -> Result<Caches, Diagnostic> {
    let Some(field) = file.get(&["build", "target-cache write strategy"])? else {
        return Ok(Caches::TARGETS);
    };
    let strategy = WriteStrategy::from_str(field.string()?, false);
    let strategy = strategy.map_err(|_| field.error(r#"expected "sync", "split" or "disable""#))?;
    Ok(strategy.apply_to(Caches::TARGETS))
}
