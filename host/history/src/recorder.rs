//! Follows a build, and keeps the actions that ran or are not what they were.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;
use belljar_build::host_files::Sha256;
use belljar_build::{ActionVisit, Event, Observer, RunRemark, Runner, StagedContent};
use belljar_graph::{ActionIndex, Graph};
use belljar_roots::Repositories;
use belljar_store::Hash;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::entry::{ActionRecord, PackedValue};
use crate::explain::{BuildContext, ChangedAction, explain};
use crate::history::{History, HistoryRow, HistorySection};
use crate::inputs;
use crate::report::RerunReport;
use crate::sandbox::SandboxRecord;
use crate::title::ActionTitles;

/// This is enough to keep most actions inline, and little enough for the index.
const MAX_INLINE_ENTRY_BYTES: usize = 3500;
const MAX_INLINE_SANDBOX_BYTES: usize = 250;

pub struct HistoryRecorder {
    history: History,
    runner: Arc<Runner>,
    repositories: Arc<Repositories>,
    time: i64,
    titles: Arc<ActionTitles>,
    state: Mutex<RecorderState>,
}

#[derive(Default)]
struct RecorderState {
    changed: BTreeMap<ActionIndex, ChangedAction>,
    /// An action that stopped the build counts before one that was allowed to fail.
    last_failure: Option<(bool, ActionIndex)>,
    remarks: BTreeMap<RunRemark, BTreeSet<ActionIndex>>,
    layers: FxHashMap<Hash, PackedValue>,
    sandbox: Option<PackedValue>,
    error: Option<anyhow::Error>,
}

impl Observer for HistoryRecorder {
    fn observe(&self, graph: &Graph, event: &Event) {
        if let Event::Visited(visit) = event
            && let Err(error) = self.compare(graph, visit)
        {
            self.state.lock().error.get_or_insert(error);
        }
    }
}

impl HistoryRecorder {
    pub fn new(
        history: History,
        runner: Arc<Runner>,
        repositories: Arc<Repositories>,
        titles: Arc<ActionTitles>,
    ) -> Self {
        let time = jiff::Timestamp::now().as_microsecond();
        Self { history, runner, repositories, time, titles, state: Mutex::default() }
    }

    /// Writes the history and the report of a build, which may have `stopped` short of its goals.
    /// A dry run gets its report, and is not put on record.
    pub fn finish(
        &self,
        graph: &Graph,
        requested: Option<String>,
        stopped: bool,
    ) -> Result<RerunReport> {
        let RecorderState { changed, last_failure, remarks, error, .. } =
            std::mem::take(&mut *self.state.lock());
        let Self { history, runner, repositories, titles, .. } = self;
        let build = BuildContext { history, runner, repositories, titles };
        let failure_key = self.history.section_key(HistorySection::LastFailure);
        let failure = last_failure.map(|(_, action)| (&failure_key[..], &changed[&action].row));
        let rows = changed.values().map(|it| (&it.key.0[..], &it.row)).chain(failure);
        let remarks = remarks.into_iter().map(|(remark, actions)| {
            (remark, actions.into_iter().map(|action| titles.get(graph, action)).collect())
        });
        let report = error.map_or(Ok(()), Err).map(|()| RerunReport {
            requested,
            stopped,
            remarks: remarks.collect(),
            ..explain(build, graph, &changed)
        });
        if runner.settings().is_dry_run {
            return report;
        }
        let report = history.write(rows).and(report);
        // After an error, an empty note is better than the report of another build.
        let content = report.as_ref().map_or(Ok(Vec::new()), postcard::to_allocvec)?;
        let name = history.section_key(HistorySection::LastReport);
        let noted = history.store.insert_snapshot(&name, content);
        report.and_then(|report| noted.map(|_| report))
    }

    fn compare(&self, graph: &Graph, visit: &ActionVisit) -> Result<()> {
        let ActionVisit { action, run, inputs, .. } = *visit;
        let is_usable = run.is_some_and(|run| run.usable_outputs(graph.action(action)).is_some());
        let failed = !is_usable || run.is_some_and(|run| !run.succeeded());
        let facts = run.and_then(|run| run.facts.as_ref()).map(|facts| facts.id());
        let sandbox = self.sandbox()?;
        let essence = (graph.action_id(action), inputs.object(), facts, failed, &sandbox);
        let fingerprint = Sha256::of(&postcard::to_allocvec(&essence)?);

        let key = self.history.key(&self.titles.name(graph, action));
        let (earlier, ran) = (self.history.earlier(&key)?, visit.began.is_some());
        if !ran && earlier.as_ref().is_some_and(|it| it.is_own && it.row.fingerprint == fingerprint)
        {
            return Ok(());
        }
        let entry = ActionRecord { facts, failed, ..self.entry(graph, visit, sandbox)? };
        let entry = PackedValue::new(&entry, MAX_INLINE_ENTRY_BYTES, &self.history.store)?;
        let row = HistoryRow { fingerprint, time: self.time, entry };
        let mut state = self.state.lock();
        state.changed.insert(
            action,
            ChangedAction { key, row, before: earlier.map(|it| it.row.entry), ran },
        );
        for remark in run.iter().flat_map(|run| &run.remarks) {
            state.remarks.entry(remark.clone()).or_default().insert(action);
        }
        if failed && state.last_failure.is_none_or(|(was_usable, _)| was_usable || !is_usable) {
            state.last_failure = Some((is_usable, action));
        }
        Ok(())
    }

    fn entry(
        &self,
        graph: &Graph,
        visit: &ActionVisit,
        sandbox: PackedValue,
    ) -> Result<ActionRecord> {
        let action = graph.action(visit.action);
        let origin = self.titles.name(graph, visit.action).origin;
        Ok(ActionRecord {
            title: self.titles.get(graph, visit.action),
            configuration: origin.map_or("{}", |origin| &origin.configuration).into(),
            command: action.command.clone(),
            cwd: action.cwd.clone(),
            environment: action.environment.clone(),
            output_files: action.output_files.clone(),
            output_directories: action.output_directories.clone(),
            execution_properties: action.execution_properties.clone(),
            layers: visit.layers.iter().map(|layer| self.layer(layer)).collect::<Result<_>>()?,
            sandbox,
            facts: None,
            failed: false,
            setting: action.setting.clone(),
            read_set: visit.run.and_then(|run| run.read_set),
        })
    }

    fn layer(&self, layer: &StagedContent) -> Result<PackedValue> {
        if let Some(packed) = self.state.lock().layers.get(&layer.object().hash) {
            return Ok(packed.clone());
        }
        let packed = inputs::pack(layer, &self.history.store)?;
        self.state.lock().layers.insert(layer.object().hash, packed.clone());
        Ok(packed)
    }

    /// Returns the packed settings of the sandbox. They are read late, because the level in force
    /// is known only once the first action has a result.
    fn sandbox(&self) -> Result<PackedValue> {
        let mut state = self.state.lock();
        let pack = || {
            PackedValue::new(
                &SandboxRecord::of(&self.runner),
                MAX_INLINE_SANDBOX_BYTES,
                &self.history.store,
            )
        };
        let packed = state.sandbox.take().map_or_else(pack, Ok)?;
        Ok(state.sandbox.insert(packed).clone())
    }
}
