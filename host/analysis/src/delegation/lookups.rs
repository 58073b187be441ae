//! Handles the look-ups of one analysis that go to the serve endpoint: those that miss our own
//! cache.

use std::sync::Arc;

use anyhow::{Context, Result};
use belljar_graph::{Artifact, Graph};
use belljar_report::{Diagnostic, Level, Log};
use belljar_roots::{Repositories, RepositoryId};
use belljar_store::Object;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{ExportQuery, PendingCall, ServeDelegate, ServeReply, has_absent_root, nobody_to_ask};
use crate::export_cache::ExportCache;
use crate::name::TargetName;
use crate::wit::belljar::build::{cas, types};

pub struct DelegatedLookups {
    pub delegate: Option<Arc<ServeDelegate>>,
    /// This is set if the next look-up is that of a computed root's target.
    pub is_for_root: bool,
    repositories: Arc<Repositories>,
    content_fixed: FxHashSet<RepositoryId>,
    /// This has, for each look-up, the target's name and the pending reply.
    asked: FxHashMap<u32, (String, Arc<PendingCall<ServeReply>>)>,
    log: Arc<dyn Log>,
}

impl DelegatedLookups {
    pub fn new(repositories: Arc<Repositories>, log: Arc<dyn Log>) -> Self {
        let (content_fixed, asked) = Default::default();
        Self { delegate: None, is_for_root: false, repositories, content_fixed, asked, log }
    }

    /// Starts to ask for a target's variables. An error is reported when the answer is awaited.
    pub fn start_variables(&mut self, target: &TargetName) {
        _ = self.for_absent(target).map(|delegate| delegate.variables(target));
    }

    pub fn variables(&mut self, target: &TargetName) -> Result<Vec<String>> {
        let delegate = self.for_absent(target)?;
        delegate.wait(&*delegate.variables(target)?).map_err(only_exports)
    }

    pub fn description(&mut self, target: &TargetName) -> Result<String> {
        let description = self.for_absent(target)?.description(target);
        description.map_err(|error| only_exports(Diagnostic::from_error(&error)))
    }

    pub fn start(
        &mut self,
        exports: &mut ExportCache,
        lookup: u32,
        target: TargetName,
        configuration: String,
    ) -> Result<()> {
        let is_root = std::mem::take(&mut self.is_for_root);
        let Some(delegate) = &self.delegate else { return Ok(()) };
        let (name, key) = exports.lookup(lookup)?.clone();
        let is_ours = match exports.ignores_cache {
            // What is to be built anew is left to the server only if there is no other way.
            true => !has_absent_root(&self.repositories[target.repository]),
            false => exports.cached(key.hash)?.is_some(),
        };
        if is_ours {
            return Ok(());
        }
        let repository = exports.repository_key(target.repository)?.context("it has no key")?;
        let reply =
            delegate.target(ExportQuery { target, configuration, key, repository, is_root });
        self.asked.insert(lookup, (name, reply));
        Ok(())
    }

    pub fn has(&self, lookup: u32) -> bool {
        self.asked.contains_key(&lookup)
    }

    pub fn wait(&self, lookup: u32, graph: &mut Graph) -> Result<Option<cas::ExportResult>> {
        let Some((delegate, (name, reply))) = self.delegate.as_ref().zip(self.asked.get(&lookup))
        else {
            return Ok(None);
        };
        let Some(served) = delegate.wait(reply)? else { return Ok(None) };
        let text = format!("Export target {name} served: {}", served.blob);
        self.log.message(Level::Performance, &text);
        let known = |object: &Object| graph.add_artifact(Artifact::Known(*object)).0;
        let handles: Vec<_> = served.artifacts.iter().map(known).collect();
        let values = served.values.iter().map(|value| value.clone().into_guest(&handles));
        Ok(Some(cas::ExportResult { values: values.collect::<Result<_>>()? }))
    }

    /// Returns whom to ask about a target whose targets file is absent.
    fn for_absent(&mut self, target: &TargetName) -> Result<Arc<ServeDelegate>, Diagnostic> {
        let name = &self.repositories[target.repository].name;
        let absence = || format!("the targets of the repository {name:?} are absent");
        let delegate = self.delegate.clone().ok_or_else(|| nobody_to_ask(&absence()))?;
        if !self.content_fixed.contains(&target.repository) {
            self.repositories.canonical_description(target.repository).map_err(|cause| {
                Diagnostic::new(absence() + ", but it is not content fixed")
                    .note(cause)
                    .help("a directory becomes content fixed with the pragma \"to_git\"")
            })?;
            self.content_fixed.insert(target.repository);
        }
        Ok(delegate)
    }
}

/// Converts an error for the evaluator, which knows where the target was asked for, and adds that.
pub fn for_guest(error: anyhow::Error) -> types::Diagnostic {
    let Diagnostic { message, notes, help, .. } = Diagnostic::from_error(&error);
    types::Diagnostic { message, labels: Vec::new(), notes, help }
}

fn only_exports(error: Diagnostic) -> anyhow::Error {
    error.note("the repository is absent, so only its export targets can be used").into()
}
