//! Builds the export targets behind computed roots. Each build has its own log, kept in the store.

use std::sync::Arc;

use anyhow::anyhow;
use belljar_analysis::{DescribeFormat, DescribeSubject, TargetName};
use belljar_base::path;
use belljar_remote::client::DownloadOptions;
use belljar_report::{Diagnostic, Level, Log};
use belljar_store::{Hash, Kind, Object, Scheme};
use serde_json::Value;

use crate::build_log::BuildLog;
use crate::captured_log::CapturedLog;
use crate::error::{Error, Result};
use crate::session::{Session, discovered};

/// Builds an export target, and returns the git tree of its artifacts. That tree is then at the
/// serve endpoint if the root `is_absent`, and otherwise in the store.
pub fn compute(
    outer: &Session,
    target: &TargetName,
    configuration: &str,
    is_absent: bool,
) -> anyhow::Result<Hash> {
    let title = format!("[{},{configuration}]", target.to_json(&outer.repositories));
    let log = Arc::new(CapturedLog::new(outer.log.clone()));
    log.info(&format!("Requested target is {title}"));
    let session = Session { log: log.clone(), ..outer.clone() };
    let built = build_tree(&session, target, configuration)
        .and_then(|(tree, is_cached)| Ok((place_root(outer, tree, is_absent)?, is_cached)));
    let store_log = || {
        let text = log.text();
        let stored = outer.store.put(Kind::File, text.as_bytes())?;
        // Whoever reads the message may have only the endpoint. But that may be what failed.
        _ = outer.cas.share(stored);
        anyhow::Ok(stored)
    };
    let (tree, source) = match built {
        Ok((tree, true)) => (tree, format!("taken from cache to be {tree}")),
        Ok((tree, false)) => (tree, format!("evaluated to {tree}, log {}", store_log()?.hash)),
        Err(error) => {
            let failed = format!(
                "{title} cannot be built; see {} for details, a log that `install-cas` prints",
                store_log()?.hash
            );
            return Err(error.diagnostic().cloned().unwrap_or(Diagnostic::new(failed)).into());
        }
    };
    outer.log.message(Level::Performance, &format!("Root {title} {source}"));
    Ok(tree)
}

/// Puts a built tree where a root has to be, and returns its git id.
fn place_root(session: &Session, tree: Object, is_absent: bool) -> anyhow::Result<Hash> {
    let mut root = tree.hash;
    // Only the content tells the git id that goes with another.
    if !is_absent || root.scheme() != Scheme::Git {
        session.cas.fetch(&[tree], DownloadOptions::default())?;
        root = session.store.convert(root, Kind::Tree, Scheme::Git)?.hash;
    }
    if let Some(delegate) = session.delegate.as_ref().filter(|_| is_absent)
        && !delegate.service.client()?.has_root(root)?
    {
        delegate.service.send_root(tree)?;
    }
    Ok(root)
}

/// Returns the tree of the target's artifacts, and whether the target-level cache had them.
fn build_tree(
    session: &Session,
    target: &TargetName,
    configuration: &str,
) -> Result<(Object, bool)> {
    let mut evaluator = session.evaluator()?;
    evaluator.announce_root();
    let result = evaluator.analyse(target, configuration).map_err(Error::analysis)?;
    let description = evaluator
        .describe(target, DescribeSubject::Target, DescribeFormat::Json)
        .map_err(Error::analysis)?;
    if serde_json::from_str::<Value>(&description).unwrap_or_default()["type"] != "export" {
        let name = target.to_json(&session.repositories);
        return Err(Error::analysis(anyhow!("the target {name} is not an export target")));
    }
    session.log_exports(&result);
    let (mut graph, exports) = evaluator.finish();
    session.log.info(&discovered(&graph));
    let layer = graph
        .add_layer(result.artifacts.iter().map(|(path, artifact)| (path::or_dot(path), *artifact)));
    let tree = graph.add_source_tree([layer].into()).1;
    let observer = Arc::new(BuildLog::new(session, None));
    let finished = session.build(Arc::new(graph), [tree], Some(&exports), observer)?;
    Ok((finished.get(tree).object, result.exports.uncached + result.exports.served == 0))
}
