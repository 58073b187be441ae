//! Compares a build that has run every action with what a cache has for those actions.

use std::sync::Arc;

use belljar_build::{RemoteBackend, RemoteExecutor, Runner, RunnerSettings};
use belljar_graph::ActionIndex;
use belljar_remote::client::{Address, ConnectionSettings};
use belljar_store::Object;

use crate::build::Build;
use crate::error::{Error, Result};
use crate::session::Session;
use crate::workspace::Workspace;

/// Says which action cache a rebuild is compared with.
pub enum CacheLocation {
    /// The cache of the place where the actions run.
    Own,
    Local,
    Endpoint(Address, Box<ConnectionSettings>),
}

/// An action cache that is only read.
pub struct ReferenceCache(Arc<Runner>);

#[derive(Default)]
pub struct RebuildReport {
    pub compared: usize,
    /// The cache has no result for these.
    pub misses: Vec<ActionIndex>,
    pub flaky: Vec<(ActionIndex, Vec<FlakyOutput>)>,
}

pub struct FlakyOutput {
    pub output: String,
    pub rebuilt: Object,
    pub cached: Object,
}

impl ReferenceCache {
    pub fn open(workspace: &Workspace, location: CacheLocation) -> Result<Self> {
        let Session { runner, store, log, .. } = &workspace.session;
        let remote = match location {
            CacheLocation::Own => return Ok(Self(runner.clone())),
            CacheLocation::Local => None,
            CacheLocation::Endpoint(address, access) => {
                let own = runner.settings().remote.as_ref().map(|remote| remote.backend.clone());
                let backend = RemoteBackend {
                    address: Some(address),
                    dispatch: Vec::new(),
                    ..own.unwrap_or_default()
                };
                let remote = RemoteExecutor::new(backend, &access, store.clone(), log.clone());
                Some(Arc::new(remote.map_err(Error::input)?))
            }
        };
        let settings = RunnerSettings { remote, ..runner.settings().clone() };
        Ok(Self(Arc::new(Runner::new(store.clone(), settings, log.clone()).map_err(Error::input)?)))
    }

    pub fn compare(&self, Build { finished, .. }: &Build) -> Result<RebuildReport> {
        let mut report = RebuildReport::default();
        for index in finished.actions() {
            let action = finished.graph().action(index);
            let cached = finished.lookup(index, &self.0)?;
            let Some(cached) = cached.and_then(|run| run.usable_outputs(action)) else {
                report.misses.push(index);
                continue;
            };
            let rebuilt = finished.result(index).usable_outputs(action).unwrap_or_default();
            let flaky: Vec<_> = (action.outputs().cloned().zip(rebuilt.into_iter().zip(cached)))
                .filter(|(_, (rebuilt, cached))| rebuilt != cached)
                .map(|(output, (rebuilt, cached))| FlakyOutput { output, rebuilt, cached })
                .collect();
            report.compared += 1;
            if !flaky.is_empty() {
                report.flaky.push((index, flaky));
            }
        }
        Ok(report)
    }
}
