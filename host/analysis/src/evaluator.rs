//! Starts an instance of the evaluator, and calls it.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use belljar_build::result_cache::ResultCache;
use belljar_graph::{Graph, OriginIndex, Staged};
use belljar_report::{Diagnostic, Log};
use belljar_roots::{Repositories, RepositoryId};
use wasmtime::CallHook;
use wasmtime::component::{HasSelf, Linker, ResourceAny};

use crate::delegation::ServeDelegate;
use crate::export_cache::ExportCache;
use crate::imports::EvaluatorHost;
use crate::limits::EvaluatorLimits;
use crate::name::TargetName;
use crate::wit::exports::belljar::build::analysis as guest;
use crate::{code, wit};

#[derive(Clone, Copy)]
pub struct EvaluatorSettings {
    pub limits: EvaluatorLimits,
    /// An error shows this many characters of a value.
    pub value_limit: u32,
    pub full_trace: bool,
}

impl Default for EvaluatorSettings {
    fn default() -> Self {
        let limits =
            EvaluatorLimits { steps: 60_000_000_000, memory_bytes: 2048 << 20, targets: 2_000_000 };
        Self { limits, value_limit: 320, full_trace: false }
    }
}

/// This is the result of the requested target.
pub struct AnalysisResult {
    pub origin: Option<OriginIndex>,
    pub artifacts: Staged,
    pub runfiles: Staged,
    pub tainted: Vec<String>,
    pub exports: guest::ExportCounts,
    /// There is no handle if the last analysis was reused, so that the evaluator has not run.
    pub(crate) handle: Option<ResourceAny>,
}

impl AnalysisResult {
    /// Returns a result with the taints of all `results` and no files. What concerns a whole
    /// analysis, such as the report of its targets, comes from the last one.
    pub fn sum<'a>(results: impl Iterator<Item = &'a Self> + Clone) -> Self {
        let tainted = BTreeSet::from_iter(results.clone().flat_map(|it| it.tainted.clone()));
        let (artifacts, runfiles, tainted) =
            (Staged::new(), Staged::new(), Vec::from_iter(tainted));
        Self {
            origin: None,
            artifacts,
            runfiles,
            tainted,
            ..*results.last().expect("there is a result")
        }
    }
}

/// This is one instance of the evaluator.
pub struct Evaluator {
    pub(crate) store: wasmtime::Store<EvaluatorHost>,
    bindings: wit::Evaluator,
    has_trapped: Cell<bool>,
    pub(crate) settings: EvaluatorSettings,
}

impl Evaluator {
    pub fn new(
        repositories: Arc<Repositories>,
        cache: Arc<ResultCache>,
        settings: EvaluatorSettings,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        let start = || {
            let component = code::component()?;
            let mut store = wasmtime::Store::new(
                component.engine(),
                EvaluatorHost::new(repositories, cache, settings.limits, log),
            );
            store.limiter(|host| &mut host.budget);
            store.set_hostcall_fuel(settings.limits.memory_bytes);
            store.set_fuel(settings.limits.steps)?;
            store.call_hook(|mut store, hook| {
                if matches!(hook, CallHook::ReturningFromHost) {
                    let fuel = store.get_fuel()?;
                    let fuel = store.data_mut().budget.settle(fuel);
                    store.set_fuel(fuel)?;
                }
                Ok(())
            });
            let mut linker = Linker::new(component.engine());
            wit::Evaluator::add_to_linker::<_, HasSelf<_>>(&mut linker, |host| host)?;
            let bindings = wit::Evaluator::instantiate(&mut store, component, &linker)?;
            Ok::<_, wasmtime::Error>(Self {
                store,
                bindings,
                has_trapped: Cell::new(false),
                settings,
            })
        };
        start().map_err(|error| anyhow!("cannot start the evaluator: {error:#}"))
    }

    /// Returns the target that is meant where only a module is named.
    pub fn default_target(
        &mut self,
        repository: RepositoryId,
        module: &str,
    ) -> Result<String, Diagnostic> {
        let outcome = self.bindings.belljar_build_analysis().call_default_target(
            &mut self.store,
            repository.0,
            &module.into(),
        );
        self.diagnose(outcome)
    }

    /// Analyses `target` in `configuration`, which is a JSON object.
    pub fn analyse(
        &mut self,
        target: &TargetName,
        configuration: &str,
    ) -> Result<AnalysisResult, Diagnostic> {
        let EvaluatorSettings { limits, value_limit, full_trace } = self.settings;
        let options = guest::Options { value_limit, full_trace, target_limit: limits.targets };
        let guest = self.bindings.belljar_build_analysis();
        let outcome =
            guest.call_analyse(&mut self.store, &target.to_guest(), &configuration.into(), options);
        let handle = self.diagnose(outcome)?;
        let summary =
            self.bindings.belljar_build_analysis().analysed().call_summary(&mut self.store, handle);
        let analysed = summary.and_then(|summary| {
            let host = self.store.data();
            Ok(AnalysisResult {
                origin: summary.origin.map(|origin| host.origin(origin)).transpose()?,
                artifacts: host.staged(summary.artifacts)?,
                runfiles: host.staged(summary.runfiles)?,
                tainted: summary.tainted,
                exports: summary.exports,
                handle: Some(handle),
            })
        });
        self.diagnose(analysed.map(Ok))
    }

    pub fn report(
        &mut self,
        analysed: &AnalysisResult,
        report: guest::Report,
    ) -> Result<serde_json::Value, Diagnostic> {
        let guest = self.bindings.belljar_build_analysis().analysed();
        let refilled = self.store.set_fuel(self.settings.limits.steps);
        let handle = analysed.handle.expect("only those who need no report reuse an analysis");
        let text = refilled.and_then(|()| guest.call_report(&mut self.store, handle, report));
        Ok(belljar_base::json::reparse(&self.diagnose(text.map(Ok))?))
    }

    pub fn describe(
        &mut self,
        name: &TargetName,
        subject: guest::Subject,
        format: guest::Format,
    ) -> Result<String, Diagnostic> {
        let guest = self.bindings.belljar_build_analysis();
        let outcome = guest.call_describe(&mut self.store, &name.to_guest(), subject, format);
        self.diagnose(outcome)
    }

    /// Has export targets analysed in full from now on, so that the graph has all their actions.
    pub fn ignore_cached_exports(&mut self) {
        self.store.data_mut().exports.ignores_cache = true;
    }

    /// Has the serve endpoint asked, from now on, for the export targets that the cache lacks.
    pub fn delegate_to(&mut self, delegate: Arc<ServeDelegate>) {
        self.store.data_mut().delegated.delegate = Some(delegate);
    }

    /// Has the serve endpoint keep the artifacts of the next export target as a root.
    pub fn announce_root(&mut self) {
        self.store.data_mut().delegated.is_for_root = true;
    }

    /// Returns whether the evaluator has trapped, after which it answers nothing more.
    pub fn has_trapped(&self) -> bool {
        self.has_trapped.get()
    }

    pub fn graph(&self) -> &Graph {
        &self.store.data().graph
    }

    /// Ends the evaluator, and so frees its memory before the build needs it.
    pub fn finish(self) -> (Graph, ExportCache) {
        self.store.into_data().finish()
    }

    fn diagnose<T>(
        &self,
        outcome: wasmtime::Result<Result<T, guest::Diagnostic>>,
    ) -> Result<T, Diagnostic> {
        let host = self.store.data();
        self.has_trapped.set(self.has_trapped() || outcome.is_err());
        outcome
            .map_err(|trap| host.budget.explain(&trap))?
            .map_err(|diagnostic| host.diagnostic(diagnostic))
    }
}
