//! The front end for a graph that an earlier analysis has written to a file.

use std::path::Path;
use std::sync::Arc;

use belljar_graph::GraphFile;
use belljar_report::JsonFile;
use belljar_store::GitObjects;
use serde_json::json;

use crate::error::{Error, Result};
use crate::plan::Plan;
use crate::session::Session;
use crate::workspace::Workspace;

/// A graph file lists every input of every action, so it may be far larger than a description.
const MAX_GRAPH_BYTES: u64 = 2 << 30;

impl Workspace {
    /// Plans to build the artifacts that are `wanted`, in JSON, of the graph at `path`. Its known
    /// artifacts may also be in the git repository `known`.
    pub fn plan_graph_file(&self, path: &Path, wanted: &str, known: Option<&Path>) -> Result<Plan> {
        let Session { store, repositories, log, .. } = &self.session;
        let read = || {
            if let Some(repository) = known {
                store.add_repository(Arc::new(GitObjects::open(repository)?));
            }
            repositories.offer_git_objects();
            let file = JsonFile::read_up_to(MAX_GRAPH_BYTES, path, log)?;
            let wanted = if wanted.trim() == "null" { "{}" } else { wanted };
            let wanted = JsonFile::parse("--artifacts", wanted.as_bytes(), log)?;
            let names = repositories.names();
            anyhow::Ok(GraphFile::read(file.root(), wanted.root(), names, store.scheme())?)
        };
        let (graph, artifacts) = read().map_err(Error::input)?;
        Ok(Plan::new(Arc::new(graph), artifacts, json!([path.to_string_lossy(), {}]).to_string()))
    }
}
