//! `--watch`: runs the whole command line again whenever something that it read has changed.

use std::path::Path;

use belljar_report::Log;

use super::console::Console;
use belljar_base::text::printable;
use belljar_graph::{Artifact, ArtifactIndex, Graph};
use belljar_roots::Repositories;
use belljar_roots::watchlist;

/// If the subcommand that has just ended asked for it, waits for a reason to run it again.
pub fn wait_for_change(console: &Console) -> bool {
    let Some(watchlist) = watchlist::stop() else { return false };
    console.info("Watching for changes. Ctrl-C stops.");
    let changed = watchlist.wait();
    let others = (changed.len() > 1).then(|| format!(" and {} more", changed.len() - 1));
    console.info(&format!("Changed: {}{}", shown(&changed[0]), others.unwrap_or_default()));
    true
}

/// A build does not so much as open those that it knows to be unchanged.
pub fn note_sources(graph: &Graph, repositories: &Repositories) {
    if !watchlist::is_started() {
        return;
    }
    for index in (0..graph.counts().artifacts as u32).map(ArtifactIndex) {
        if let Artifact::Local { repository, path } = graph.artifact(index)
            && let Some(directory) = repositories[*repository].workspace.directory()
        {
            watchlist::note(|| directory.path().join(&**path));
        }
    }
}

fn shown(path: &Path) -> String {
    let below = std::env::current_dir().ok().and_then(|cwd| path.strip_prefix(cwd).ok());
    printable(&below.unwrap_or(path).to_string_lossy())
}
