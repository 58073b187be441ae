//! Takes a request through as many builds as its manifest needs.
//!
//! A graph is fixed before it is built, but three things in a manifest are not: the manifest may
//! have to be regenerated, a dyndep file adds edges, and an unconfined step may change any file. So
//! planning builds what those need first, each time with a graph of its own. A step is taken
//! once: later graphs have only its result.

use std::cell::OnceCell;
use std::sync::Arc;

use belljar_analysis::TargetName;
use belljar_base::key::KeyEncoder;
use belljar_graph::{SnapshotId, Staged};
use belljar_report::Diagnostic;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use serde_json::json;

use super::ledger::{Ledger, LedgerLock};
use super::lowering::StepLowering;
use super::supervision::{EarlierBuilds, PlannedSteps};
use super::survey::Survey;
use super::{
    BuildDirectory, IN_STEP_VARIABLE, Manifest, NinjaRequest, Node, StepId, StepReport, missing,
    unconfined,
};
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Plan, PlannedTarget};
use crate::workspace::Workspace;

/// A manifest may regenerate itself this many times in a row.
const MAX_REGENERATIONS: usize = 100;

/// The progress of one request.
pub struct Planner<'a> {
    directory: &'a mut BuildDirectory,
    workspace: Option<&'a Workspace>,
    request: &'a NinjaRequest,
    unconfined: FxHashSet<StepId>,
    /// These unconfined steps run even if the times of their files say that they need not.
    forced: FxHashSet<StepId>,
    done: FxHashSet<StepId>,
    earlier: Arc<Mutex<EarlierBuilds>>,
    has_run_unconfined: bool,
    /// The ledger is let go before a step is taken, and read again afterwards.
    ledger: OnceCell<(LedgerLock, Ledger)>,
}

impl<'a> Planner<'a> {
    pub fn new(
        directory: &'a mut BuildDirectory,
        workspace: Option<&'a Workspace>,
        request: &'a NinjaRequest,
    ) -> Self {
        let (unconfined, forced, done, earlier, ledger) = Default::default();
        Self {
            directory,
            workspace,
            request,
            unconfined,
            forced,
            done,
            earlier,
            has_run_unconfined: false,
            ledger,
        }
    }

    /// Brings the manifest up to date, and finds the request's targets in it.
    pub fn goals(&mut self) -> Result<Vec<Node>> {
        self.regenerate()?;
        let manifest = &*self.directory.manifest;
        let goals = manifest.targets(&self.request.targets).map_err(Error::analysis)?;
        if !self.request.targets.is_empty() && !self.request.confines_targets {
            self.unconfined.extend(unconfined::requested_steps(manifest, &goals));
        }
        Ok(goals)
    }

    fn regenerate(&mut self) -> Result {
        let path = self.directory.manifest.directory.join(&self.directory.file);
        let time = || path.metadata().and_then(|status| status.modified()).ok();
        for _ in 0..MAX_REGENERATIONS {
            let (file, before) = (self.begin(), time());
            self.reach(file.as_slice())?;
            let has_changed = time() != before;
            if std::mem::take(&mut self.has_run_unconfined) || has_changed {
                let BuildDirectory { manifest, parser, file, log, .. } = &mut *self.directory;
                let Manifest { directory, alias, .. } = &**manifest;
                let again = Manifest::parse(parser, file, directory, alias.as_deref(), &**log);
                *manifest = Arc::new(again.map_err(Error::analysis)?);
                if has_changed {
                    continue;
                }
                let file = self.begin();
                self.done.extend(unconfined::generator_steps(&self.directory.manifest, file));
            }
            return Ok(());
        }
        let file = &self.directory.file;
        let error = format!("manifest '{file}' still dirty after {MAX_REGENERATIONS} tries");
        Err(Error::analysis(Diagnostic::new(error).help("is the time of an input in the future?")))
    }

    /// Starts afresh on the manifest as it is now, and returns its own file if a step makes that.
    fn begin(&mut self) -> Option<Node> {
        let manifest = &*self.directory.manifest;
        let file =
            manifest.find(&self.directory.file).filter(|it| manifest.producer(*it).is_some());
        // The same names are given to every build, so one that this manifest lacks is no mistake.
        let named = self.request.unconfined.iter().filter_map(|name| manifest.find(name));
        self.forced = named.flat_map(|node| unconfined::steps_named_by(manifest, node)).collect();
        self.unconfined = match self.workspace {
            Some(_) => {
                unconfined::generator_steps(manifest, file).chain(self.forced.clone()).collect()
            }
            None => (0..manifest.steps.len()).filter(|step| !manifest.is_phony(*step)).collect(),
        };
        self.done.clear();
        self.forget_results();
        file
    }

    /// Has the confined steps taken again.
    pub fn forget_results(&mut self) {
        self.done.retain(|step| self.unconfined.contains(step));
        self.earlier.lock().results.clear();
    }

    /// Takes all the steps that `goals` need.
    pub fn reach(&mut self, goals: &[Node]) -> Result {
        loop {
            let order = self.prepare(goals)?;
            if self.try_build(&order)? {
                return Ok(());
            }
        }
    }

    /// Loads the dyndep files and runs the unconfined steps that `goals` need. Returns all the steps
    /// that they need, in order.
    pub fn prepare(&mut self, goals: &[Node]) -> Result<Vec<StepId>> {
        loop {
            self.add_learnt_edges();
            let manifest = self.directory.manifest.clone();
            let order = manifest.order_with_validations(goals).map_err(Error::analysis)?;
            let Some(first) = order.iter().position(|step| self.is_pending(*step)) else {
                manifest.require_sources(goals, &order).map_err(Error::analysis)?;
                return Ok(order);
            };
            if manifest.steps[order[first]].dyndep.is_some() {
                let files = self.available_dyndep_files(&order);
                if self.try_build(&manifest.order(&files).map_err(Error::analysis)?)? {
                    drop(manifest);
                    let BuildDirectory { manifest, parser, .. } = &mut *self.directory;
                    let manifest = Arc::make_mut(manifest);
                    for file in files {
                        if self.request.is_dry_run && !manifest.exists(file) {
                            manifest.skip_dyndep(file);
                        } else {
                            manifest.load_dyndep(file, parser).map_err(Error::analysis)?;
                        }
                    }
                }
            // This takes the targets that were named earlier too, as `all` in `all test`.
            } else if self.try_build(&order[..first])? {
                let is_left =
                    |step: &&StepId| !self.done.contains(step) && !manifest.is_phony(**step);
                self.run_unconfined(order[first], order[first..].iter().filter(is_left).count())?;
            }
        }
    }

    fn is_pending(&self, step: StepId) -> bool {
        self.directory.manifest.steps[step].dyndep.is_some()
            || (self.unconfined.contains(&step) && !self.done.contains(&step))
    }

    /// Returns the dyndep files of these steps that can be made without any pending step.
    fn available_dyndep_files(&self, order: &[StepId]) -> Vec<Node> {
        let (manifest, mut blocked) = (&self.directory.manifest, FxHashSet::default());
        let mut files = Vec::new();
        for &step in order {
            let is_free =
                |file: &Node| manifest.producer(*file).is_none_or(|it| !blocked.contains(&it));
            files.extend(manifest.steps[step].dyndep.filter(is_free));
            if self.is_pending(step) || manifest.needs(step).any(|need| blocked.contains(&need)) {
                blocked.insert(step);
            }
        }
        files.sort_unstable();
        files.dedup();
        files
    }

    fn add_learnt_edges(&mut self) {
        if self.workspace.is_none() || self.request.has_strict_deps {
            return;
        }
        let manifest = &mut self.directory.manifest;
        let (_, ledger) = self.ledger.get_or_init(|| Ledger::lock(&manifest.directory));
        for edge in &ledger.edges {
            if !manifest.learnt.contains(edge)
                && let Some((consumer, producer)) = missing::ends(manifest, ledger, edge)
            {
                Arc::make_mut(manifest).learn(consumer, producer, edge.clone());
            }
        }
    }

    /// Builds the confined ones among `steps`. Returns `false` if that has shown an edge to be
    /// missing, so that their order has to be worked out again.
    fn try_build(&mut self, steps: &[StepId]) -> Result<bool> {
        let is_left = |step: &StepId| self.is_confined(*step) && !self.done.contains(step);
        let Some(workspace) = self.workspace.filter(|_| steps.iter().any(is_left)) else {
            return Ok(true);
        };
        self.directory.manifest.require_sources(&[], steps).map_err(Error::analysis)?;
        match workspace.build(&self.plan(workspace, steps)?, Arc::new(())) {
            Err(error) if error.is_plan_outdated() => {
                self.forget_results();
                Ok(false)
            }
            Err(error) if !(self.request.is_dry_run && error.kind() == ErrorKind::Build) => {
                Err(error)
            }
            _ => {
                self.done.extend(steps);
                Ok(true)
            }
        }
    }

    fn is_confined(&self, step: StepId) -> bool {
        !self.directory.manifest.is_phony(step) && !self.unconfined.contains(&step)
    }

    /// `left` counts this step and those after it.
    fn run_unconfined(&mut self, step: StepId, left: usize) -> Result {
        let BuildDirectory { manifest, parser, log, .. } = &mut *self.directory;
        manifest.require_sources(&[], &[step]).map_err(Error::analysis)?;
        self.done.insert(step);
        if !self.forced.contains(&step)
            && !unconfined::is_outdated(manifest, step, parser).map_err(Error::analysis)?
        {
            return Ok(());
        }
        let report = StepReport::of(manifest, step);
        match &self.request.status {
            Some(status) => {
                status.expect(left);
                status.start_unconfined(&report);
            }
            None => log.info(&format!("Running unconfined: {}", report.description)),
        }
        if self.request.is_dry_run {
            return Ok(());
        }
        self.ledger.take();
        let has_succeeded = unconfined::run(manifest, step)?;
        self.has_run_unconfined = true;
        if let Some(workspace) = self.workspace {
            workspace.runner().host_files().look_again();
        }
        match &self.request.status {
            _ if has_succeeded => Ok(()),
            Some(status) => {
                status.fail_unconfined(&report);
                Err(Error::logged(ErrorKind::Build))
            }
            None => {
                let error = Diagnostic::new("an unconfined step has failed")
                    .label(manifest.place(step), "");
                Err(Error::new(ErrorKind::Build, error.note(format!("command {}", report.command))))
            }
        }
    }

    pub fn plan(&mut self, workspace: &Workspace, order: &[StepId]) -> Result<Plan> {
        let (manifest, request) = (&self.directory.manifest, self.request);
        let store = &workspace.session.store;
        let (lock, mut ledger) =
            self.ledger.take().unwrap_or_else(|| Ledger::lock(&manifest.directory));
        ledger.edges.retain(|_| !request.has_strict_deps);
        let survey = Survey::take(manifest, &self.unconfined, &ledger, store.build_root())?;
        drop(lock);
        let mut environment = request.environment.clone();
        environment.entry("HOME".into()).or_insert("/tmp".into());
        environment.insert(IN_STEP_VARIABLE.into(), "1".into());
        let environment = Vec::from_iter(environment);
        let mut lowering = StepLowering::new(
            manifest,
            &survey,
            &environment,
            workspace.repositories(),
            store.scheme(),
        );
        for step in order.iter().filter(|step| self.is_confined(**step)) {
            match self.earlier.lock().results.get(step) {
                Some(result) => lowering.add_finished(*step, result.tree),
                None => lowering.add(*step).map_err(Error::analysis)?,
            }
        }
        let (mut graph, results, steps) = lowering.finish();
        let checksum = graph.fingerprint();
        if let Some(last) = order.last().filter(|_| workspace.session.caches.last_build) {
            let directory = manifest.directory.as_os_str().as_encoded_bytes();
            let name = KeyEncoder::new("manifest 1").field(directory).field(manifest.name(*last));
            graph.saved_as = Some(SnapshotId { name: name.finish().into(), checksum });
        }
        let planned = PlannedSteps {
            manifest: manifest.clone(),
            earlier: self.earlier.clone(),
            has_strict_deps: request.has_strict_deps,
            status: request.status.clone(),
            survey,
            ledger,
            steps,
            checksum,
        };
        let (repository, name) = (workspace.repositories().main, self.directory.file.clone());
        let requested = json!(["@", workspace.repositories()[repository].name, "", name]);
        let title = json!([requested, {}]).to_string();
        let artifacts: Staged = results.map(|tree| (".".into(), tree)).into_iter().collect();
        Ok(Plan {
            supervisor: Some(Box::new(Arc::new(planned))),
            requested: Some(requested),
            target: Some(PlannedTarget {
                name: TargetName { repository, module: String::new(), name },
                configuration: "{}".into(),
                action_input: None,
                command: None,
                ninja_targets: Some(request.targets.clone()),
            }),
            ..Plan::new(Arc::new(graph), artifacts, title)
        })
    }
}
