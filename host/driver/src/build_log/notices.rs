//! Says, once for a build, what the sandbox has hidden from actions that succeeded all the same,
//! and which actions were restarted or not cached.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use belljar_build::host_files::{HostFacts, Sha256};
use belljar_build::{Event, Observer, RunRemark};
use belljar_graph::{ActionIndex, Graph};
use belljar_report::{Diagnostic, Level};
use indexmap::IndexSet;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use super::attribution::name;
use super::hidden_paths::{self, Remedy};
use crate::session::Session;

const PATHS_SHOWN: usize = 10;

#[derive(Default)]
pub struct BuildNotices(Mutex<PendingNotices>);

#[derive(Default)]
struct PendingNotices {
    /// Many actions share a set of facts, which is searched only once.
    seen: FxHashSet<Sha256>,
    /// Each path has an action that missed it, unless that lies below a cached export target.
    missed: BTreeMap<PathBuf, Option<ActionIndex>>,
    remarks: BTreeMap<RunRemark, Vec<ActionIndex>>,
}

impl Observer for BuildNotices {
    fn observe(&self, _: &Graph, event: &Event) {
        let Event::Ran { action, run } = event else { return };
        // A failure has hints of its own.
        if let Some(facts) = run.facts.as_ref().filter(|_| run.succeeded()) {
            self.add_facts(facts, Some(*action));
        }
        for remark in &run.remarks {
            self.0.lock().remarks.entry(remark.clone()).or_default().push(*action);
        }
    }
}

impl BuildNotices {
    pub fn add_facts(&self, facts: &Arc<HostFacts>, action: Option<ActionIndex>) {
        let mut collected = self.0.lock();
        if collected.seen.insert(facts.id()) {
            for path in facts.missed_paths() {
                let known = collected.missed.entry(path.into()).or_default();
                *known = known.or(action);
            }
        }
    }

    pub fn log(&self, session: &Session, graph: &Graph) {
        let PendingNotices { mut missed, remarks, .. } = std::mem::take(&mut *self.0.lock());
        for (remark, actions) in remarks {
            let Some(first) = actions.iter().min() else { continue };
            let others = match actions.len() - 1 {
                0 => String::new(),
                more => format!(" The same goes for {more} more."),
            };
            session.log.info(&format!("Action {} {remark}.{others}", name(graph, *first)));
        }
        missed.retain(|path, _| {
            hidden_paths::can_be_exposed(session, path) && !hidden_paths::is_expected(session, path)
        });
        if !missed.is_empty() {
            session.log.diagnostic(Level::Warning, &warning(session, graph, &missed));
        }
    }
}

fn warning(
    session: &Session,
    graph: &Graph,
    missed: &BTreeMap<PathBuf, Option<ActionIndex>>,
) -> Diagnostic {
    let is_outermost = |path: &Path| !path.ancestors().skip(1).any(|it| missed.contains_key(it));
    let outermost: Vec<_> = missed.iter().filter(|(path, _)| is_outermost(path)).collect();
    let mut warning = Diagnostic::new(
        "actions went on without paths that the sandbox hides, so their results may differ from those of a plain build",
    );
    let mut flags = IndexSet::new();
    for (path, action) in outermost.iter().take(PATHS_SHOWN) {
        let seeker = action.map_or("a cached export target".into(), |it| name(graph, it));
        let remedy = Remedy::for_path(session, path);
        let caveat = remedy.shim_caveat(session).map(|it| format!("; {it}")).unwrap_or_default();
        warning = warning.note(format!("{seeker} looked for {}{caveat}", path.display()));
        flags.insert(remedy.flags);
    }
    if let Some(more @ 1..) = outermost.len().checked_sub(PATHS_SHOWN) {
        warning = warning.note(format!("{more} more will be named once these are shown"));
    }
    let flags: Vec<_> = flags.into_iter().collect();
    warning.help(format!("`{}` would show what is named here", flags.join(" ")))
}
