//! The action cache: an action's key, and the record of its result.

use std::sync::Arc;

use anyhow::Result;
use belljar_executor::{ActionExit, MissedPaths};
use belljar_store::{Object, Record, Table};
use sha2::{Digest, Sha256};

use super::runner::{Conditions, NotRun, Run, Runner};
use super::staging::Content;
use crate::host_files::Facts;
use belljar_graph::Action;

impl Run {
    pub(super) fn cached(
        outputs: &[Object],
        [stdout, stderr]: [Object; 2],
        facts: Option<Arc<Facts>>,
    ) -> Self {
        Self {
            exit: ActionExit::Code(0),
            outputs: outputs.iter().copied().map(Ok).collect(),
            stdout,
            stderr,
            took: None,
            facts,
            missed: MissedPaths::default(),
            unapplied: Vec::new(),
            reordered: false,
        }
    }

    /// The outputs and what they rest on, if a later build may use them.
    pub(super) fn cacheable(&self, action: &Action) -> Option<(Vec<Object>, Arc<Facts>)> {
        let outputs = self.usable_outputs(action).filter(|_| self.succeeded() && !action.no_cache);
        outputs.zip(self.facts.clone())
    }
}

impl Runner {
    /// Covers all that the action's process is given, and what is taken from it.
    pub fn key(&self, action: &Action, inputs: &Content) -> Vec<u8> {
        let mut hasher = with_list(Sha256::new(), [inputs.object().hash.as_bytes()]);
        for list in [&action.command, &action.output_files, &action.output_directories] {
            hasher = with_list(hasher, list);
        }
        for map in [&action.environment, &action.execution_properties] {
            hasher = with_list(hasher, map.iter().flat_map(|(key, value)| [key, value]));
        }
        with_list(hasher, [&action.cwd]).finalize().to_vec()
    }

    /// A record's objects are the outputs, then what is not empty of stdout and stderr.
    /// Its data has a byte for each of those two that says whether it is there.
    pub(super) fn recall(&self, action: &Action, key: &[u8]) -> Result<Option<Run>> {
        let found =
            if action.no_cache { None } else { self.cache().look_up(Table::Actions, key)? };
        Ok(found.and_then(|(Record { mut objects, data }, facts)| {
            let mut stream = |index| {
                if data.get(index) == Some(&1) { objects.pop() } else { Some(self.no_output()) }
            };
            let (stderr, stdout) = (stream(1)?, stream(0)?);
            (objects.len() == action.outputs().count())
                .then(|| Run::cached(&objects, [stdout, stderr], Some(facts)))
        }))
    }

    /// Executes the action, and caches its result if that is sound.
    pub(super) fn run(&self, action: &Action, inputs: Content, key: &[u8]) -> Result<Run, NotRun> {
        let run = self.execute(action, inputs, Conditions::default())?;
        self.remember(action, key, &run)?;
        Ok(run)
    }

    fn remember(&self, action: &Action, key: &[u8], run: &Run) -> Result<()> {
        let Some((mut objects, facts)) = run.cacheable(action) else { return Ok(()) };
        let streams = [run.stdout, run.stderr];
        objects.extend(streams.iter().filter(|stream| stream.size > 0));
        let data = streams.map(|stream| u8::from(stream.size > 0)).into();
        self.cache().record(Table::Actions, [(key, (Record { objects, data }, facts))])
    }
}

/// Each item is preceded by its length, and the list ends with a length that no item has.
pub(super) fn with_list(
    hasher: Sha256,
    items: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Sha256 {
    let add = |hasher: Sha256, item: &[u8]| {
        hasher.chain_update((item.len() as u64).to_le_bytes()).chain_update(item)
    };
    items
        .into_iter()
        .fold(hasher, |hasher, item| add(hasher, item.as_ref()))
        .chain_update(u64::MAX.to_le_bytes())
}
