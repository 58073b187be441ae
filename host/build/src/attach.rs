//! Runs a command that somebody talks to, in the sandbox that an action would have.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use belljar_executor::{ActionExit, ActionSpec, AttachedStreams};
use belljar_report::Log;
use belljar_store::Store;

use super::sandbox::{RunnerSettings, Sandbox};
use super::staging::Content;
use crate::host_files::HostFiles;

/// Nothing that the command does or leaves is kept.
pub fn attach(
    store: &Arc<Store>,
    settings: RunnerSettings,
    log: Arc<dyn Log>,
    action: &ActionSpec<Content>,
    wiring: AttachedStreams,
) -> Result<ActionExit> {
    let sandbox = Sandbox::new(store.clone(), settings, &HostFiles::new(store.clone()), log)?;
    sandbox.started()?.executor.attach(action, wiring).map_err(|error| anyhow!("{error}"))
}
