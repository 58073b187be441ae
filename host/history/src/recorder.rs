//! Follows a build, and keeps the actions that ran or are not what they were.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use belljar_store::Hash;
use rustc_hash::FxHashMap;

use super::explain::explain;
use super::packed::Packed;
use super::{Entry, History, Key, Report, Row, Shelf, Surroundings, Titles, inputs};
use belljar_build::host_files::Sha256;
use belljar_build::{Content, Runner, Visit};
use belljar_graph::{ActionIndex, Graph};
use belljar_roots::Repositories;

/// Enough for most actions, and little enough for the index.
const ROOM_FOR_AN_ENTRY: usize = 3500;
const ROOM_FOR_SURROUNDINGS: usize = 250;

pub struct Recorder {
    pub(super) history: History,
    pub(super) runner: Arc<Runner>,
    pub(super) repositories: Arc<Repositories>,
    time: i64,
    pub(super) titles: Arc<Titles>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    news: BTreeMap<ActionIndex, News>,
    /// An action that stopped the build counts before one that was allowed to fail.
    last_failure: Option<(bool, ActionIndex)>,
    layers: FxHashMap<Hash, Packed>,
    surroundings: Option<Packed>,
    error: Option<anyhow::Error>,
}

pub(super) struct News {
    key: Key,
    pub row: Row,
    pub before: Option<Packed>,
    pub ran: bool,
}

impl Recorder {
    pub fn new(
        history: History,
        runner: Arc<Runner>,
        repositories: Arc<Repositories>,
        titles: Arc<Titles>,
    ) -> Self {
        let time = jiff::Timestamp::now().as_microsecond();
        Self { history, runner, repositories, time, titles, state: Mutex::default() }
    }

    pub fn add(&self, graph: &Graph, visit: &Visit) {
        if let Err(error) = self.compare(graph, visit) {
            self.state().error.get_or_insert(error);
        }
    }

    /// Writes all down, for a build that has `stopped` short of its goals or not.
    pub fn finish(&self, graph: &Graph, requested: Option<String>, stopped: bool) -> Result<()> {
        let State { news, last_failure, error, .. } = std::mem::take(&mut *self.state());
        let failure_key = self.history.shelf(Shelf::LastFailure);
        let failure = last_failure.map(|(_, action)| (&failure_key[..], &news[&action].row));
        let rows = news.values().map(|it| (&it.key.0[..], &it.row)).chain(failure);
        let report = self.history.write(rows).and(error.map_or(Ok(()), Err)).and_then(|()| {
            Ok(postcard::to_allocvec(&Report {
                requested,
                stopped,
                ..explain(self, graph, &news)
            })?)
        });
        // After an error, an empty note is better than the report of another build.
        let (name, content) =
            (self.history.shelf(Shelf::LastReport), report.as_deref().unwrap_or_default());
        let noted = self.history.store.insert_snapshot(&name, content.to_vec());
        report.and(noted).map(drop)
    }

    fn compare(&self, graph: &Graph, visit: &Visit) -> Result<()> {
        let Visit { action, run, inputs, .. } = *visit;
        let is_usable = run.is_some_and(|run| run.usable_outputs(graph.action(action)).is_some());
        let failed = !is_usable || run.is_some_and(|run| !run.succeeded());
        let facts = run.and_then(|run| run.facts.as_ref()).map(|facts| facts.id());
        let surroundings = self.surroundings()?;
        let essence = (graph.action_id(action), inputs.object(), facts, failed, &surroundings);
        let fingerprint = Sha256::of(&postcard::to_allocvec(&essence)?);

        let key = self.history.key(&self.titles.name(graph, action));
        let (earlier, ran) = (self.history.earlier(&key)?, visit.began.is_some());
        if !ran && earlier.as_ref().is_some_and(|it| it.is_own && it.row.fingerprint == fingerprint)
        {
            return Ok(());
        }
        let entry = Entry { facts, failed, ..self.entry(graph, visit, surroundings)? };
        let entry = Packed::new(&entry, ROOM_FOR_AN_ENTRY, &self.history.store)?;
        let row = Row { fingerprint, time: self.time, entry };
        let mut state = self.state();
        state.news.insert(action, News { key, row, before: earlier.map(|it| it.row.entry), ran });
        if failed && state.last_failure.is_none_or(|(was_usable, _)| was_usable || !is_usable) {
            state.last_failure = Some((is_usable, action));
        }
        Ok(())
    }

    fn entry(&self, graph: &Graph, visit: &Visit, surroundings: Packed) -> Result<Entry> {
        let action = graph.action(visit.action);
        let origin = self.titles.name(graph, visit.action).origin;
        Ok(Entry {
            title: self.titles.get(graph, visit.action),
            configuration: origin.map_or("{}", |origin| &origin.configuration).into(),
            command: action.command.clone(),
            cwd: action.cwd.clone(),
            environment: action.environment.clone(),
            output_files: action.output_files.clone(),
            output_directories: action.output_directories.clone(),
            execution_properties: action.execution_properties.clone(),
            layers: visit.layers.iter().map(|layer| self.layer(layer)).collect::<Result<_>>()?,
            surroundings,
            facts: None,
            failed: false,
        })
    }

    fn layer(&self, layer: &Content) -> Result<Packed> {
        if let Some(packed) = self.state().layers.get(&layer.object().hash) {
            return Ok(packed.clone());
        }
        let packed = inputs::pack(layer, &self.history.store)?;
        self.state().layers.insert(layer.object().hash, packed.clone());
        Ok(packed)
    }

    /// Which level can be had is known only when the first action has a result.
    fn surroundings(&self) -> Result<Packed> {
        let mut state = self.state();
        let pack = || {
            Packed::new(&Surroundings::of(&self.runner), ROOM_FOR_SURROUNDINGS, &self.history.store)
        };
        let packed = state.surroundings.take().map_or_else(pack, Ok)?;
        Ok(state.surroundings.insert(packed).clone())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
