//! Turns verdicts into a report: names each flawed action, and explains its differences.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Seek, SeekFrom};

use anyhow::Result;
use belljar_base::json::{configured_target, reparse};
use belljar_build::FinishedBuild;
use belljar_build::host_files::{HostFact, HostQuery, HostState};
use belljar_diff::{DiffInput, explain};
use belljar_executor::{ActionExit, Variation};
use belljar_graph::{Action, ActionIndex, Graph, Origin, Setting, Staged};
use belljar_store::{Object, Store};
use serde_json::Value;

use crate::allow::AllowList;
use crate::cause::{FlawCause, captions, varied_values};
use crate::report::{
    AuditReport, AuditSummary, CauseProof, DifferingOutput, FORMAT, FailedRun, Finding, FlawRoute,
    HostFileUse, NamedCulprit, NotVaried, RouteStop,
};
use crate::rerun::ActionVerdicts;
use crate::routes::{GraphRoute, RouteFinder};
use crate::sample::{OutputFile, RunSample};
use crate::selection::SearchSettings;
use crate::verdict::{ActionVerdict, Flaw};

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
        search: &SearchSettings,
        mut allow: AllowList,
    ) -> Result<AuditReport> {
        let flawed = verdicts.iter().filter(|(_, verdict)| !verdict.flaws.is_empty());
        let flawed = flawed.map(|(action, verdict)| self.finding(*action, verdict));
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
            not_varied: self.not_varied(verdicts, search),
            host_files,
        })
    }

    fn finding(&self, index: ActionIndex, verdict: &ActionVerdict) -> Result<Finding> {
        let evidence = &verdict.flaws;
        let (action, origins) = (self.graph.action(index), &self.origins[index.index()]);
        let outputs: BTreeSet<_> =
            evidence.iter().flat_map(|it| changed_outputs(action, it)).collect();
        let outputs = Vec::from_iter(outputs);
        let proofs =
            evidence.iter().map(|it| self.proof(action, it)).collect::<Result<Vec<_>>>()?;
        let mut routes = self.routes.from(index, &outputs, MAX_ROUTES + 1);
        let mut outputs = paths(action, &outputs);
        if action.setting.products().is_some() {
            let products: BTreeSet<_> = proofs.iter().flat_map(|it| &it.outputs).collect();
            outputs = products.into_iter().cloned().collect();
        }
        // A command's products are themselves what was asked for.
        if let Setting::Checkout { .. } = action.setting {
            routes.clear();
        }
        let configured = origins.first().map(|it| configured_target(&it.target, &it.configuration));
        Ok(Finding {
            target: self.target(index),
            action: self.graph.action_id(index).to_string(),
            outputs,
            causes: evidence.iter().map(|it| it.cause.name()).collect(),
            undecided: verdict.undecided.iter().map(|it| FlawCause::Varied(it).name()).collect(),
            culprits: culprits(evidence),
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

    fn proof(&self, action: &Action, evidence: &Flaw) -> Result<CauseProof> {
        let Flaw { cause, settings, samples, outputs, products, .. } = evidence;
        let together: Vec<_> =
            settings[0].unwrap_or_default().iter().map(FlawCause::Varied).collect();
        let known = varied_values(*settings);
        // What differs by chance need not all differ between the same two runs.
        let shown = self.versions(action, evidence)?.into_iter().filter(|(_, it)| it[0] != it[1]);
        let differing = |(position, (output, versions)): (usize, (String, [Object; 2]))| {
            let stored = versions.map(|version| DiffInput::Stored(self.store, version));
            let explanation = (position < MAX_EXPLAINED_OUTPUTS).then(|| explain(stored, &known));
            Ok(DifferingOutput { output, versions, explanation: explanation.transpose()? })
        };
        Ok(CauseProof {
            cause: cause.name(),
            meaning: match (cause, settings[0]) {
                (FlawCause::Random, None) => "something that no variation reproduces",
                _ => cause.meaning(),
            },
            hidden: together.iter().chain([cause]).any(|cause| cause.is_hidden()),
            together_with: together.iter().copied().map(FlawCause::name).collect(),
            runs: captions(*cause, *settings),
            outputs: match &products[..] {
                [] => paths(action, &changed_outputs(action, evidence)),
                products => products.to_vec(),
            },
            failure: outputs.is_empty().then(|| self.failure(samples)).transpose()?,
            differences: shown.enumerate().map(differing).collect::<Result<_>>()?,
        })
    }

    /// Returns the path and both versions of each output that a cause changes.
    fn versions(&self, action: &Action, flaw: &Flaw) -> Result<Vec<(String, [Object; 2])>> {
        let whole = flaw.outputs.iter().map(|output| {
            let versions = flaw.samples.each_ref().map(|sample| sample.outputs[*output]);
            (action.output(*output as u32).to_owned(), versions)
        });
        if flaw.products.is_empty() {
            return Ok(whole.collect());
        }
        let (changed, mut products) = (BTreeSet::from_iter(&flaw.products), Vec::new());
        for OutputFile { path, versions, .. } in OutputFile::all(self.store, &flaw.samples, 0)? {
            let object = |(hash, kind)| self.store.require(hash, kind);
            match versions {
                _ if !changed.contains(&path) => {}
                [Some(one), Some(other)] => products.push((path, [object(one)?, object(other)?])),
                // Only the two directories can show a product that one run lacks.
                _ => return Ok(whole.collect()),
            }
        }
        Ok(products)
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

    fn not_varied(&self, verdicts: &ActionVerdicts, search: &SearchSettings) -> Vec<NotVaried> {
        let mut gaps = BTreeMap::<_, Vec<_>>::new();
        for (index, verdict) in verdicts {
            for variation in Variation::ALL {
                let choice = search.why_not_varied(self.graph.action(*index), variation);
                let unapplied = verdict.unapplied.iter().find(|gap| gap.variation == variation);
                // A finding lists what is undecided itself.
                let is_skipped = verdict.flaws.is_empty() && verdict.undecided.contains(variation);
                let reason = choice
                    .or(unapplied.map(|gap| gap.reason.as_str()))
                    .or(is_skipped.then_some("`--max-reruns` left no run for it"));
                if let Some(reason) = reason {
                    gaps.entry((choice.is_some(), variation, reason)).or_default().push(*index);
                }
            }
        }
        let gaps = gaps.into_iter().map(|((by_choice, variation, reason), actions)| NotVaried {
            cause: FlawCause::Varied(variation).name(),
            reason: reason.into(),
            by_choice,
            actions: actions.iter().map(|it| self.graph.action_id(*it).to_string()).collect(),
            targets: actions.iter().map(|it| self.target(*it)).collect(),
        });
        gaps.collect()
    }

    fn target(&self, action: ActionIndex) -> Value {
        self.origins[action.index()].first().map_or(Value::Null, |origin| reparse(&origin.target))
    }
}

/// Lists the likeliest culprit of each cause, then the second of each, and so on.
fn culprits(flaws: &[Flaw]) -> Vec<NamedCulprit> {
    let mut ranked = Vec::new();
    for Flaw { cause, culprits, .. } in flaws {
        let named =
            culprits.iter().map(|it| NamedCulprit { cause: cause.name(), process: it.clone() });
        ranked.extend(named.enumerate());
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, culprit)| culprit).collect()
}

/// Returns the numbers of the outputs that a cause changes. If it makes the action fail, that is
/// all of them.
fn changed_outputs(action: &Action, evidence: &Flaw) -> Vec<usize> {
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
        | HostState::Processor(_)
        | HostState::Hidden { .. }
        | HostState::View(_)
        | HostState::Accepted => return None,
        HostState::Link(target) => format!("a link to {}", target.display()),
        HostState::Missing => "nothing".into(),
        HostState::Denied | HostState::Unreadable(_) => "no permission to read it".into(),
        HostState::Special { .. } => "a device, pipe or socket".into(),
    })
}
