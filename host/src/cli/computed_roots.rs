//! Builds the export targets behind computed roots. Each build has its own log, kept in the store.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use belljar_remote::client::DownloadOptions;
use belljar_report::{Diagnostic, Level, Log};
use belljar_store::{Hash, Kind, Object, Scheme};
use serde_json::{Value, json};

use super::build_log::BuildLog;
use super::exit::{Exit, OrExit, Outcome};
use super::kept_log::KeptLog;
use super::output::{pretty, to_file};
use super::request::log_exports;
use super::session::{Session, discovered};
use crate::computed::compute_roots;
use belljar_analysis::{Format, Name, Settings, Subject};
use belljar_base::json::reparse;
use belljar_base::path;
use belljar_roots::Derived;

pub fn compute(session: &Session, settings: Settings, jobs: usize, dump: Option<&Path>) -> Outcome {
    let own = session.clone();
    let compute = Box::new(move |target: &Name, configuration: &str, root: &Derived| {
        compute_one(&own, settings, target, configuration, root.is_absent)
    });
    let Session { repositories, store, delegate, log, .. } = session;
    let roots = compute_roots(repositories, store, delegate.clone(), jobs, log.clone(), compute);
    let mut roots = roots.or_exit(Exit::Analysis)?;
    let Some(path) = dump else { return Ok(()) };
    roots.sort();
    let entry = |(definition, tree): &(String, Hash)| json!({"definition": reparse(definition), "tree": tree.to_string()});
    to_file(
        path,
        pretty(&json!({"format": 1, "roots": roots.iter().map(entry).collect::<Value>()})),
    )
}

fn compute_one(
    outer: &Session,
    settings: Settings,
    target: &Name,
    configuration: &str,
    is_absent: bool,
) -> Result<Hash> {
    let title = format!("[{},{configuration}]", target.to_json(&outer.repositories));
    let log = Arc::new(KeptLog::new(Some(outer.log.clone())));
    log.info(&format!("Requested target is {title}"));
    let session = Session { log: log.clone(), ..outer.clone() };
    let built =
        build_tree(&session, settings, target, configuration).and_then(|(tree, is_cached)| {
            Ok((keep(outer, tree, is_absent).or_exit(Exit::Environment)?, is_cached))
        });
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
        Err(abort) => {
            let failed = format!(
                "{title} cannot be built; see {} for details, a log that `install-cas` prints",
                store_log()?.hash
            );
            return Err(abort.error.unwrap_or_else(|| Diagnostic::new(failed).into()));
        }
    };
    outer.log.message(Level::Performance, &format!("Root {title} {source}"));
    Ok(tree)
}

/// Puts a built tree where a root has to be, and gives its git id.
fn keep(session: &Session, tree: Object, is_absent: bool) -> Result<Hash> {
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

/// The tree of the target's artifacts, and whether the target-level cache had them.
fn build_tree(
    session: &Session,
    settings: Settings,
    target: &Name,
    configuration: &str,
) -> Outcome<(Object, bool)> {
    let mut evaluator = session.evaluator(settings)?;
    evaluator.announce_root();
    let result = evaluator.analyse(target, configuration).or_exit(Exit::Analysis)?;
    let description =
        evaluator.describe(target, Subject::Target, Format::Json).or_exit(Exit::Analysis)?;
    if serde_json::from_str::<Value>(&description).unwrap_or_default()["type"] != "export" {
        let name = target.to_json(&session.repositories);
        return Err(Diagnostic::new(format!("the target {name} is not an export target")))
            .or_exit(Exit::Analysis);
    }
    log_exports(&*session.log, &result);
    let (mut graph, exports) = evaluator.finish();
    session.log.info(&discovered(&graph));
    let layer = graph
        .add_layer(result.artifacts.iter().map(|(path, artifact)| (path::or_dot(path), *artifact)));
    let tree = graph.add_source_tree([layer].into()).1;
    let finished = session.build(
        Arc::new(graph),
        [tree],
        Some(&exports),
        Arc::new(BuildLog::new(session, None)),
    )?;
    Ok((finished.get(tree).object, result.exports.uncached + result.exports.served == 0))
}
