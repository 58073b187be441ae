//! Export targets for another machine, which knows their keys in the target-level cache.

use std::sync::Arc;

use anyhow::Context;
use belljar_analysis::{ExportCache, ExportedResult, TargetName};
use belljar_store::Hash;

use crate::build_log::BuildLog;
use crate::error::{Error, Result};
use crate::session::{Session, discovered};
use crate::workspace::Workspace;

/// Returns what the cache has under `key`. This reads no root.
pub fn lookup(workspace: &Workspace, key: Hash) -> Result<Option<ExportedResult>> {
    let Session { runner, repositories, log, .. } = &workspace.session;
    Ok(ExportCache::new(runner.cache().clone(), repositories.clone(), log.clone()).cached(key)?)
}

/// Analyses and builds the export target whose key is `key`.
pub fn build(
    workspace: &Workspace,
    target: &TargetName,
    configuration: &str,
    key: Hash,
) -> Result<ExportedResult> {
    let session = &workspace.session;
    let mut evaluator = session.evaluator()?;
    session.log_exports(&evaluator.analyse(target, configuration).map_err(Error::analysis)?);
    let (graph, mut exports) = evaluator.finish();
    if !exports.has_offer(key) {
        // Another build may have cached it by now.
        let cause = "it is not an export target, or not with these flexible variables";
        return exports.cached(key)?.context(cause).map_err(Error::analysis);
    }
    session.log.info(&discovered(&graph));
    let observer = Arc::new(BuildLog::new(session, None));
    let finished = session.build(Arc::new(graph), [], Some(&exports), observer)?;
    Ok(exports
        .take_offer(key, |artifact| finished.get(artifact).object)
        .context("the result was lost")?)
}
