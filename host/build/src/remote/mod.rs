//! Runs actions at Remote Execution endpoints.
//!
//! Invariant: what counts as built is in the store or at the default endpoint. Whatever goes to or
//! comes from another endpoint passes through the store.

mod backend;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use belljar_base::key::KeyEncoder;
use belljar_base::path;
use belljar_executor::{ActionExit, MissedPaths};
use belljar_graph::Action;
use belljar_remote::client::{
    self, Address, ConnectionSettings, DownloadOptions, InlineBlobs, RemoteClient, RemoteResult,
    unless_missing,
};
use belljar_report::Log;
use belljar_store::{Kind, Object, Store};

use crate::action_run::{ActionRun, RunError, inside_all};
use crate::cas::Cas;
use crate::host_files::HostFacts;
use crate::staging::StagedContent;

pub use backend::RemoteBackend;

pub struct RemoteExecutor {
    pub backend: RemoteBackend,
    pub cas: Cas,
    /// Each rule of the backend's dispatch has one client.
    pub(crate) dispatched: Vec<Arc<RemoteClient>>,
    pub(crate) log: Arc<dyn Log>,
}

/// This is an action, and the endpoint that it goes to.
pub struct RemoteAction<'a> {
    remote: &'a RemoteExecutor,
    client: &'a Arc<RemoteClient>,
    action: &'a Action,
    inputs: StagedContent,
    prepared: client::PreparedAction,
    uses_cache: bool,
}

impl RemoteExecutor {
    /// Creates the clients. Each connects to its endpoint only once it is needed.
    pub fn new(
        backend: RemoteBackend,
        access: &ConnectionSettings,
        store: Arc<Store>,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        let mut clients = Vec::<Arc<RemoteClient>>::new();
        let mut client = |address: &Address| {
            if let Some(known) = clients.iter().find(|client| client.address() == address) {
                return Ok(known.clone());
            }
            let client = Arc::new(RemoteClient::new(address, access, store.clone(), log.clone())?);
            clients.push(client.clone());
            anyhow::Ok(client)
        };
        let default = backend.address.as_ref().map(&mut client).transpose()?;
        let dispatched =
            backend.dispatch.iter().map(|(_, to)| client(to)).collect::<Result<_>>()?;
        Ok(Self { backend, cas: Cas::new(store, default), dispatched, log })
    }

    /// Returns whether no action runs on this machine.
    pub fn takes_all(&self) -> bool {
        self.backend.address.is_some()
    }

    /// Returns the confinement key for the local caches, given the one of a `local` build.
    pub(super) fn confinement(&self, local: impl FnOnce() -> Result<Vec<u8>>) -> Result<Vec<u8>> {
        let local = if self.takes_all() { Vec::new() } else { local()? };
        Ok(KeyEncoder::untagged().list([&local, self.backend.shard().as_bytes()]).finish().into())
    }

    /// Prepares an action for its endpoint, unless it is to run on this machine. `timeout` has been
    /// scaled.
    pub(super) fn remote_action<'a>(
        &'a self,
        action: &'a Action,
        inputs: &StagedContent,
        timeout: Option<Duration>,
        uses_cache: bool,
    ) -> Result<Option<RemoteAction<'a>>, RunError> {
        let general = self.backend.properties.iter().map(|(name, value)| (&**name, &**value));
        let properties = general.chain(pairs(&action.execution_properties)).collect();
        let dispatched = self.backend.rule_for(&properties).map(|rule| &self.dispatched[rule]);
        let Some(client) = dispatched.or(self.cas.client.as_ref()) else { return Ok(None) };
        let uses_cache = uses_cache && !action.no_cache;
        let prepared = client.prepare(&client::RemoteActionSpec {
            command: &action.command,
            cwd: &path::checked(&action.cwd).map_err(RunError::CannotStart)?,
            environment: pairs(&action.environment),
            properties,
            inputs: inputs.object(),
            output_files: &inside_all(&action.output_files)?,
            output_directories: &inside_all(&action.output_directories)?,
            timeout,
            no_cache: !uses_cache,
        })?;
        Ok(Some(RemoteAction {
            remote: self,
            client,
            action,
            inputs: inputs.clone(),
            prepared,
            uses_cache,
        }))
    }
}

impl RemoteAction<'_> {
    pub fn lookup(&self) -> Result<Option<ActionRun>> {
        let outcome = if self.uses_cache { self.client.lookup(&self.prepared)? } else { None };
        let Some(outcome) = outcome else { return Ok(None) };
        unless_missing(self.to_run(outcome))
    }

    pub fn execute(&self) -> Result<ActionRun> {
        let mut directories = InlineBlobs::default();
        self.inputs.encode_all(self.client.store(), &mut |tree, bytes| {
            directories.insert(tree.hash, bytes.into());
            Ok(())
        })?;
        if !self.is_at_default() {
            let mut stored = self.inputs.stored();
            stored.retain(|object| !self.client.is_known(*object));
            self.remote.cas.fetch(&stored, DownloadOptions { splits: true })?;
        }
        self.to_run(self.client.execute(&self.prepared, directories)?)
    }

    fn to_run(&self, outcome: RemoteResult) -> Result<ActionRun> {
        let RemoteResult { exit_code, outputs, stdout, stderr, took, remark } = outcome;
        if !remark.is_empty() && (exit_code != Some(0) || outputs.iter().any(Result::is_err)) {
            let address = self.client.address();
            let output = self.action.outputs().next().map_or("", String::as_str);
            let text =
                format!("{address} says of the action that makes {output:?}: {remark:.2000}");
            self.remote.log.warn(&text);
        }
        // By convention a test keeps what it prints in these outputs, and a failure shows them.
        let is_shown = |path: &str, object: &Object| {
            exit_code != Some(0) && matches!(path, "stdout" | "stderr") && object.kind == Kind::File
        };
        let made = self.action.outputs().zip(&outputs);
        let needed = made.filter_map(|(path, output)| {
            output.as_ref().ok().filter(|object| !self.is_at_default() || is_shown(path, object))
        });
        let needed: Vec<_> = needed.copied().collect();
        self.client.fetch_with(&needed, DownloadOptions { splits: true })?;
        Ok(ActionRun {
            exit: exit_code.map_or(ActionExit::TimedOut, ActionExit::Code),
            outputs,
            stdout,
            stderr,
            took,
            facts: Some(HostFacts::none()),
            read_set: None,
            input_accesses: Default::default(),
            remarks: Vec::new(),
            missed: MissedPaths::default(),
            unapplied: Vec::new(),
            processes: None,
        })
    }

    fn is_at_default(&self) -> bool {
        self.remote.cas.client.as_ref().is_some_and(|default| Arc::ptr_eq(default, self.client))
    }
}

fn pairs(pairs: &[(String, String)]) -> BTreeMap<&str, &str> {
    pairs.iter().map(|(name, value)| (&**name, &**value)).collect()
}
