//! Tree-structure roots in a build that has a serve endpoint.

use anyhow::{Context, Result, ensure};
use belljar_remote::serve::ServeEndpoint;
use belljar_report::{Level, Log};
use belljar_roots::{Repository, Root, TreeRoot, structure};
use belljar_store::{Hash, Kind};
use serde_json::json;

/// Returns the structure of the workspace root of `base`, which is `tree`. If it `is_absent`, the server
/// then has it, and otherwise the store does.
pub fn structure_of(
    base: &Repository,
    tree: Hash,
    is_absent: bool,
    service: &ServeEndpoint,
    log: &dyn Log,
) -> Result<Hash> {
    let (structure, how) = obtain(&base.workspace, tree, is_absent, service)?;
    // These are justbuild's words, which scripts look for.
    let (name, pragma) = (json!(base.name), if is_absent { r#", {"absent": true}"# } else { "" });
    log.message(
        Level::Performance,
        &format!(r#"Root ["tree structure", {name}{pragma}] {how}: {structure}"#),
    );
    Ok(structure)
}

/// Returns the structure, and the words for where it came from.
fn obtain(
    base: &Root,
    tree: Hash,
    is_absent: bool,
    service: &ServeEndpoint,
) -> Result<(Hash, &'static str)> {
    let store = service.shared().store();
    let empty = |tree: &TreeRoot| structure::of(tree, base.ignores_special, store);
    let hand_over = |structure| {
        service.ensure_root(structure)?;
        Ok((structure, "was computed locally and uploaded to serve"))
    };
    if let Some(present) = base.as_tree().filter(|_| is_absent) {
        return hand_over(empty(present)?);
    }
    if let Some(known) = structure::known(tree, base.ignores_special, store)?.filter(|_| !is_absent)
    {
        return Ok((known, "has been taken from local cache"));
    }
    let lacks = |tree| format!("the serve endpoint {} lacks the root {tree}", service.address());
    let Some(served) = service.client()?.tree_structure(tree)? else {
        return Ok((empty(base.as_tree().with_context(|| lacks(tree))?)?, "was computed locally"));
    };
    // The protocol has no way to ask for a structure without its links.
    if is_absent && !base.ignores_special {
        return Ok((served, "was computed on serve"));
    }
    let is_stored = store.find(served, Kind::Tree)?.is_some();
    ensure!(is_stored || service.fetch(served, Kind::Tree)?, lacks(served));
    // Whatever was sent, no file has content after this.
    let structure = empty(&TreeRoot::new(served, served.to_string(), store.clone(), None))?;
    match (is_absent, is_stored) {
        (true, _) => hand_over(structure),
        (false, true) => Ok((structure, "has been taken from local cache")),
        (false, false) => Ok((structure, "has been downloaded from the remote end point")),
    }
}
