//! What the rc file adds to a build's arguments, above all to those for remote execution.
//!
//! Invariant: a project that is not trusted chooses neither an endpoint nor what it is shown.
//! An endpoint runs commands, outside our sandbox and perhaps on this very machine.

use std::ffi::{OsStr, OsString};

use anyhow::Result;
use belljar_report::Log;

use super::rc::FILES;
use super::remote::{EndpointOptions, ServeAddress};
use super::set_up::SetUpInputs;

const EXECUTION: &str = "remote execution";

#[derive(Default)]
pub struct ArgumentList(pub Vec<OsString>);

impl ArgumentList {
    /// Adds the option once for each value.
    pub fn option(&mut self, name: &str, values: impl IntoIterator<Item = impl AsRef<OsStr>>) {
        self.0.extend(values.into_iter().flat_map(|value| [name.into(), value.as_ref().into()]));
    }

    pub fn number(&mut self, name: &str, value: Option<u32>) {
        self.option(name, value.map(|number| number.to_string()));
    }

    pub fn flag(&mut self, name: &str, is_set: bool) {
        self.0.extend(is_set.then(|| name.into()));
    }

    /// Returns the arguments for a log, which must not have the headers that are given in full.
    pub fn to_json(&self) -> serde_json::Value {
        const SECRET: &str = "--remote-header";
        let shown = |(at, word): (usize, &OsString)| match word.to_string_lossy() {
            _ if at > 0 && self.0[at - 1] == SECRET => "...".to_owned(),
            word if word.starts_with(&format!("{SECRET}=")) => format!("{SECRET}=..."),
            word => word.into_owned(),
        };
        self.0.iter().enumerate().map(shown).collect()
    }
}

impl SetUpInputs {
    /// Returns what `just-mr` would put before the user's own arguments of `command`.
    pub fn default_arguments(&self, command: &str, log: &dyn Log) -> Result<Vec<OsString>> {
        let mut arguments = ArgumentList::default();
        self.pass_endpoint(&mut arguments, log)?;
        arguments.option("-R", self.serve(log)?.remote_serve_address);
        self.pass_dispatch(&mut arguments, log)?;
        arguments.option("--local-build-root", self.build_root(&self.rc.users()).ok());
        arguments.option("-c", self.rc.first_file(&[self.rc.key(FILES), "config"])?);
        arguments.option("-L", [serde_json::to_string(&self.launcher(&self.rc)?)?]);
        arguments.0.extend(self.arguments_for(command, log)?.into_iter().map(Into::into));
        Ok(arguments.0)
    }

    pub fn is_compatible(&self) -> Result<bool> {
        let named = self.rc.flag(&[EXECUTION, "compatible"])?;
        Ok(self.flags.compatible || named)
    }

    /// Returns the flags, and the rc file where they say nothing.
    pub fn endpoint(&self, log: &dyn Log) -> Result<EndpointOptions> {
        let text = |keys: &[&str]| anyhow::Ok(self.trusted_for(keys, log)?.string(keys)?);
        let file = |key| {
            let keys = ["authentication", key];
            anyhow::Ok(self.trusted_for(&keys, log)?.path(&keys)?)
        };
        let count = |key| self.rc.count(&[key]);
        let stored = EndpointOptions {
            remote_execution_address: text(&[EXECUTION, "address"])?,
            remote_instance_name: text(&[EXECUTION, "instance name"])?,
            tls_ca_cert: file("ca cert")?,
            tls_client_cert: file("client cert")?,
            tls_client_key: file("client key")?,
            remote_header_file: file("header file")?.into_iter().collect(),
            max_attempts: count("max attempts")?,
            initial_backoff_seconds: count("initial backoff seconds")?,
            max_backoff_seconds: count("max backoff seconds")?,
            ..EndpointOptions::default()
        };
        Ok(self.flags.endpoint.clone().or(stored))
    }

    pub fn serve(&self, log: &dyn Log) -> Result<ServeAddress> {
        let keys = ["remote serve", "address"];
        let named = self.trusted_for(&keys, log)?.string(&keys)?;
        Ok(ServeAddress {
            remote_serve_address: self.flags.serve.remote_serve_address.clone().or(named),
        })
    }

    pub fn pass_endpoint(&self, argv: &mut ArgumentList, log: &dyn Log) -> Result<()> {
        let endpoint = self.endpoint(log)?;
        argv.flag("--compatible", self.is_compatible()?);
        argv.option("-r", endpoint.remote_execution_address);
        argv.option("--remote-instance-name", endpoint.remote_instance_name);
        argv.option("--tls-ca-cert", endpoint.tls_ca_cert);
        argv.option("--tls-client-cert", endpoint.tls_client_cert);
        argv.option("--tls-client-key", endpoint.tls_client_key);
        argv.option("--remote-header", endpoint.remote_header);
        argv.option("--remote-header-env", endpoint.remote_header_env);
        argv.option("--remote-header-file", endpoint.remote_header_file);
        argv.number("--max-attempts", endpoint.max_attempts);
        argv.number("--initial-backoff-seconds", endpoint.initial_backoff_seconds);
        argv.number("--max-backoff-seconds", endpoint.max_backoff_seconds);
        Ok(())
    }

    /// Passes on what decides where each action goes.
    pub fn pass_dispatch(&self, argv: &mut ArgumentList, log: &dyn Log) -> Result<()> {
        let keys = [self.rc.key(FILES), "endpoint-configuration"];
        let mut candidates = self.trusted_rc.locations(&keys)?.into_iter();
        let trusted =
            candidates.find(|it| it.path.is_file() && (self.trusts_project || !it.in_workspace));
        let trusted = trusted.map(|location| location.path);
        if trusted != self.rc.first_file(&keys)? {
            self.warn_of_distrust(&keys, log)?;
        }
        argv.option("--endpoint-configuration", trusted);
        let properties = self.rc.strings(&["remote-execution properties"])?;
        argv.option("--remote-execution-property", properties.unwrap_or_default());
        Ok(())
    }
}
