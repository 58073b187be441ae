//! Turns verdicts into a report: names each flawed action, and explains its differences.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Seek, SeekFrom};

use anyhow::Result;
use belljar_base::json::{configured_target, reparse};
use belljar_build::FinishedBuild;
use belljar_build::host_files::{HostFact, HostQuery, HostState};
use belljar_diff::{DiffInput, explain};
use belljar_executor::ActionExit;
use belljar_graph::{Action, ActionIndex, Graph, Origin, Staged};
use belljar_store::{Object, Store};
use serde_json::Value;

use crate::allow::AllowList;
use crate::cause::{FlawCause, captions, varied_values};
use crate::report::{
    AuditReport, AuditSummary, CauseProof, DifferingOutput, FORMAT, FailedRun, Finding, FlawRoute,
    HostFileUse, NotVaried, RouteStop,
};
use crate::rerun::ActionVerdicts;
use crate::routes::{GraphRoute, RouteFinder};
use crate::sample::RunSample;
use crate::search::Evidence;

/// A finding shows at most this many routes.
const MAX_ROUTES: usize = 10;
/// Each cause of a finding explains at most this many outputs.
const MAX_EXPLAINED_OUTPUTS: usize = 10;
const STDERR_BYTES: u64 = 2 << 10;

pub struct ReportBuilder<'a> {
    finished: &'a FinishedBuild,
    graph: &'a Graph,
    store: &'a Store,
    routes: RouteFinder<'a>,
    /// This lists, for each action, the targets that declare it.
    origins: Vec<Vec<&'a Origin>>,
}

impl<'a> ReportBuilder<'a> {
    pub fn new(finished: &'a FinishedBuild, goals: &'a Staged, store: &'a Store) -> Self {
        let graph = finished.graph();
        let mut origins = vec![Vec::new(); graph.counts().actions];
        for origin in graph.origins() {
            origin.actions.iter().for_each(|action| origins[action.index()].push(origin));
        }
        Self { finished, graph, store, routes: RouteFinder::new(graph, goals), origins }
    }

    /// Makes the report for `request`, which is `[target, configuration]`.
    pub fn report(
        &self,
        request: &Value,
        verdicts: &ActionVerdicts,
        mut allow: AllowList,
    ) -> Result<AuditReport> {
        let flawed = verdicts.iter().filter(|(_, verdict)| !verdict.evidence.is_empty());
        let flawed = flawed.map(|(action, verdict)| self.finding(*action, &verdict.evidence));
        let mut flawed = flawed.collect::<Result<Vec<_>>>()?;
        flawed.sort_by_cached_key(|it| (it.hidden, it.target.to_string(), it.outputs.clone()));
        let (host_files, unrecorded) = host_files(self.finished);
        let summary = AuditSummary {
            actions: verdicts.len(),
            clean: verdicts.len() - flawed.len(),
            cached: verdicts.iter().filter(|(_, verdict)| verdict.reruns == 0).count(),
            reruns: verdicts.iter().map(|(_, verdict)| verdict.reruns).sum(),
            unrecorded,
        };
        let (mut findings, mut allowed) = (Vec::new(), Vec::new());
        for finding in flawed {
            match allow.allows(&finding) {
                Some(reasons) => allowed.push(Finding { reasons, ..finding }),
                None => findings.push(finding),
            }
        }
        Ok(AuditReport {
            format: FORMAT,
            target: request[0].clone(),
            configuration: request[1].clone(),
            summary,
            findings,
            allowed,
            unused_allowances: allow.unused().map(ToString::to_string).collect(),
            not_varied: self.not_varied(verdicts),
            host_files,
        })
    }

    fn finding(&self, index: ActionIndex, evidence: &[Evidence]) -> Result<Finding> {
        let (action, origins) = (self.graph.action(index), &self.origins[index.index()]);
        let outputs: BTreeSet<_> =
            evidence.iter().flat_map(|it| changed_outputs(action, it)).collect();
        let outputs = Vec::from_iter(outputs);
        let proofs =
            evidence.iter().map(|it| self.proof(action, it)).collect::<Result<Vec<_>>>()?;
        let routes = self.routes.from(index, &outputs, MAX_ROUTES + 1);
        let configured = origins.first().map(|it| configured_target(&it.target, &it.configuration));
        Ok(Finding {
            target: self.target(index),
            action: self.graph.action_id(index).to_string(),
            outputs: paths(action, &outputs),
            causes: evidence.iter().map(|it| it.cause.name()).collect(),
            hidden: proofs.iter().all(|proof| proof.hidden),
            configuration: configured.map_or(Value::Null, |it| reparse(&it)[1].take()),
            defined_at: origins.first().and_then(|it| Some(it.definition.as_ref()?.to_string())),
            other_targets: origins.iter().skip(1).map(|it| reparse(&it.target)).collect(),
            command: action.command.clone(),
            evidence: proofs,
            more_routes: routes.len() > MAX_ROUTES,
            routes: routes.iter().take(MAX_ROUTES).map(|route| self.route(route)).collect(),
            reasons: Vec::new(),
        })
    }

    fn proof(&self, action: &Action, evidence: &Evidence) -> Result<CauseProof> {
        let Evidence { cause, settings, samples, outputs } = evidence;
        let together: Vec<_> =
            settings[0].unwrap_or_default().iter().map(FlawCause::Varied).collect();
        let known = varied_values(*settings);
        // What differs by chance need not all differ between the same two runs.
        let shown =
            outputs.iter().filter(|it| samples[0].outputs[**it] != samples[1].outputs[**it]);
        let differing = |(position, output): (usize, &usize)| {
            let versions = samples.each_ref().map(|sample| sample.outputs[*output]);
            let stored = versions.map(|version| DiffInput::Stored(self.store, version));
            let explanation = (position < MAX_EXPLAINED_OUTPUTS).then(|| explain(stored, &known));
            let output = action.output(*output as u32).to_owned();
            Ok(DifferingOutput { output, versions, explanation: explanation.transpose()? })
        };
        Ok(CauseProof {
            cause: cause.name(),
            meaning: settings[0]
                .map_or("something that no variation reproduces", |_| cause.meaning()),
            hidden: together.iter().chain([cause]).any(|cause| cause.is_hidden()),
            together_with: together.iter().copied().map(FlawCause::name).collect(),
            runs: captions(*cause, *settings),
            outputs: paths(action, &changed_outputs(action, evidence)),
            failure: outputs.is_empty().then(|| self.failure(samples)).transpose()?,
            differences: shown.enumerate().map(differing).collect::<Result<_>>()?,
        })
    }

    fn failure(&self, samples: &[RunSample; 2]) -> Result<FailedRun> {
        let run = usize::from(samples[0].succeeded() || samples[1].outputs.is_empty());
        let RunSample { exit, stderr, .. } = samples[run];
        let ending = match exit {
            ActionExit::Code(0) => "a missing output".into(),
            ActionExit::Code(code) => format!("exit code {code}"),
            ActionExit::Signal(signal) => format!("signal {signal}"),
            ActionExit::TimedOut => "a timeout".into(),
            ActionExit::Exceeded(_) => "an exceeded limit".into(),
        };
        Ok(FailedRun { run, ending, stderr: self.last_lines(stderr)? })
    }

    fn last_lines(&self, text: Object) -> Result<Vec<String>> {
        let mut bytes = Vec::new();
        if text.size > 0 {
            let mut file = std::fs::File::open(self.store.file(text.hash, text.kind)?)?;
            file.seek(SeekFrom::Start(text.size.saturating_sub(STDERR_BYTES)))?;
            file.read_to_end(&mut bytes)?;
        }
        Ok(String::from_utf8_lossy(&bytes).lines().map(String::from).collect())
    }

    fn route(&self, route: &GraphRoute) -> FlawRoute {
        let stop = |&(action, output): &(ActionIndex, u32)| RouteStop {
            target: self.target(action),
            action: self.graph.action_id(action).to_string(),
            output: self.graph.action(action).output(output).to_owned(),
        };
        FlawRoute {
            through: route.outputs.iter().map(stop).collect(),
            artifact: route.artifact.into(),
        }
    }

    fn not_varied(&self, verdicts: &ActionVerdicts) -> Vec<NotVaried> {
        let mut gaps = BTreeMap::<_, Vec<_>>::new();
        for (action, verdict) in verdicts {
            for gap in &verdict.unapplied {
                gaps.entry((gap.variation, &gap.reason)).or_default().push(*action);
            }
        }
        let gaps = gaps.into_iter().map(|((variation, reason), actions)| NotVaried {
            cause: FlawCause::Varied(variation).name(),
            reason: reason.clone(),
            actions: actions.iter().map(|it| self.graph.action_id(*it).to_string()).collect(),
            targets: actions.iter().map(|it| self.target(*it)).collect(),
        });
        gaps.collect()
    }

    fn target(&self, action: ActionIndex) -> Value {
        self.origins[action.index()].first().map_or(Value::Null, |origin| reparse(&origin.target))
    }
}

/// Returns the numbers of the outputs that a cause changes. If it makes the action fail, that is
/// all of them.
fn changed_outputs(action: &Action, evidence: &Evidence) -> Vec<usize> {
    match &evidence.outputs[..] {
        [] => (0..action.outputs().count()).collect(),
        outputs => outputs.to_vec(),
    }
}

fn paths(action: &Action, outputs: &[usize]) -> Vec<String> {
    outputs.iter().map(|output| action.output(*output as u32).to_owned()).collect()
}

/// Returns the host's files that the build depended on, in the order of their paths, and the number
/// of actions for which they are not known.
fn host_files(finished: &FinishedBuild) -> (Vec<HostFileUse>, usize) {
    let (mut sets, mut unrecorded) = (BTreeMap::new(), 0);
    for action in finished.actions() {
        match &finished.result(action).facts {
            Some(facts) => sets.entry(facts.id()).or_insert((facts, 0)).1 += 1,
            None => unrecorded += 1,
        }
    }
    let mut users = BTreeMap::<_, usize>::new();
    for (facts, actions) in sets.into_values() {
        for HostFact { question, answer } in facts.all() {
            if let (HostQuery::Status(path) | HostQuery::Content(path), Some(state)) =
                (question, host_file_state(answer))
            {
                *users.entry((path, state)).or_default() += actions;
            }
        }
    }
    let files = users.into_iter().map(|((path, state), actions)| HostFileUse {
        path: path.to_string_lossy().into_owned(),
        state,
        actions,
    });
    (files.collect(), unrecorded)
}

/// Describes what was found at a path. A directory that was only passed through has no description.
fn host_file_state(answer: &HostState) -> Option<String> {
    Some(match answer {
        HostState::File { content: Some(hash), .. } => format!("sha256:{hash}"),
        HostState::File { content: None, size, .. } => format!("a file of {size} bytes, not read"),
        HostState::Directory { listing: Some(_), .. } => "a directory, listed".into(),
        HostState::Directory { listing: None, .. }
        | HostState::Libraries(_)
        | HostState::Destination(_)
        | HostState::Processor(_) => return None,
        HostState::Link(target) => format!("a link to {}", target.display()),
        HostState::Missing => "nothing".into(),
        HostState::Hidden { .. } | HostState::View(_) | HostState::Accepted => return None,
        HostState::Denied | HostState::Unreadable(_) => "no permission to read it".into(),
        HostState::Special { .. } => "a device, pipe or socket".into(),
    })
}
