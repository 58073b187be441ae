//! Runs the evaluator under wasmtime, and gathers what it declares into a [`Graph`].
//!
//! Invariant: nothing here knows how an expression is evaluated, and the evaluator gets
//! nothing but the imports of `wit/`.

mod code;
mod delegated;
pub mod delegation;
mod export_cache;
mod export_values;
mod export_wire;
mod exported;
mod imports;
mod limits;
mod reuse;
mod sources;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use belljar_report::{Diagnostic, Log};
use wasmtime::CallHook;
use wasmtime::component::{HasSelf, Linker, ResourceAny};

pub use delegated::Served;
pub use export_cache::Exports;
pub use exported::Exported;
pub use limits::Limits;
pub use reuse::Question;
pub use wit::exports::belljar::build::analysis::{ExportCounts, Format, Report, Subject};

use crate::delegation::Delegate;
use belljar_build::result_cache::ResultCache;
use belljar_graph::{Graph, OriginIndex, Staged};
use belljar_roots::{Repositories, RepositoryId};
use imports::Host;
use wit::exports::belljar::build::analysis as guest;

mod wit {
    wasmtime::component::bindgen!({ path: "../../wit", world: "evaluator", imports: { default: trappable } });
}

/// The stack that a thread needs to run the evaluator.
pub const THREAD_STACK_BYTES: usize = 2 * belljar_engine::STACK_BYTES;

/// The hash by which provenance refers to the evaluator's component.
pub const EVALUATOR_SHA256: &str = env!("EVALUATOR_SHA256");

/// A target, or for `describe` also a rule.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Name {
    pub repository: RepositoryId,
    pub module: String,
    pub name: String,
}

impl Name {
    /// `["@", repository, module, name]`
    pub fn to_json(&self, repositories: &Repositories) -> serde_json::Value {
        serde_json::json!(["@", repositories[self.repository].name, self.module, self.name])
    }

    fn to_guest(&self) -> guest::Name {
        guest::Name {
            repository: self.repository.0,
            module: self.module.clone(),
            name: self.name.clone(),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub limits: Limits,
    /// How many characters of a value an error shows.
    pub value_limit: u32,
    pub full_trace: bool,
}

impl Default for Settings {
    fn default() -> Self {
        let limits = Limits { steps: 60_000_000_000, memory_bytes: 2048 << 20, targets: 2_000_000 };
        Self { limits, value_limit: 320, full_trace: false }
    }
}

/// The result of the requested target.
pub struct Analysed {
    pub origin: Option<OriginIndex>,
    pub artifacts: Staged,
    pub runfiles: Staged,
    pub tainted: Vec<String>,
    pub exports: ExportCounts,
    /// None if the evaluator has not run, because the last analysis was reused.
    handle: Option<ResourceAny>,
}

impl Analysed {
    /// With the taints of all `results` and no files. What concerns a whole analysis, such as
    /// the report of its targets, is the last one's.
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

/// One instance of the evaluator.
pub struct Evaluator {
    store: wasmtime::Store<Host>,
    bindings: wit::Evaluator,
    has_trapped: Cell<bool>,
    settings: Settings,
}

impl Evaluator {
    pub fn new(
        repositories: Arc<Repositories>,
        cache: Arc<ResultCache>,
        settings: Settings,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        let start = || {
            let component = code::component()?;
            let mut store = wasmtime::Store::new(
                component.engine(),
                Host::new(repositories, cache, settings.limits, log),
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

    /// The target that is meant where only a module is named.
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
        self.explain(outcome)
    }

    /// `configuration` is a JSON object.
    pub fn analyse(&mut self, target: &Name, configuration: &str) -> Result<Analysed, Diagnostic> {
        let Settings { limits, value_limit, full_trace } = self.settings;
        let options = guest::Options { value_limit, full_trace, target_limit: limits.targets };
        let guest = self.bindings.belljar_build_analysis();
        let outcome =
            guest.call_analyse(&mut self.store, &target.to_guest(), &configuration.into(), options);
        let handle = self.explain(outcome)?;
        let summary =
            self.bindings.belljar_build_analysis().analysed().call_summary(&mut self.store, handle);
        let analysed = summary.and_then(|summary| {
            let host = self.store.data();
            Ok(Analysed {
                origin: summary.origin.map(|origin| host.origin(origin)).transpose()?,
                artifacts: host.staged(summary.artifacts)?,
                runfiles: host.staged(summary.runfiles)?,
                tainted: summary.tainted,
                exports: summary.exports,
                handle: Some(handle),
            })
        });
        self.explain(analysed.map(Ok))
    }

    pub fn report(
        &mut self,
        analysed: &Analysed,
        report: Report,
    ) -> Result<serde_json::Value, Diagnostic> {
        let guest = self.bindings.belljar_build_analysis().analysed();
        let refilled = self.store.set_fuel(self.settings.limits.steps);
        let handle = analysed.handle.expect("only those who need no report reuse an analysis");
        let text = refilled.and_then(|()| guest.call_report(&mut self.store, handle, report));
        Ok(belljar_base::json::reparse(&self.explain(text.map(Ok))?))
    }

    pub fn describe(
        &mut self,
        name: &Name,
        subject: Subject,
        format: Format,
    ) -> Result<String, Diagnostic> {
        let guest = self.bindings.belljar_build_analysis();
        let outcome = guest.call_describe(&mut self.store, &name.to_guest(), subject, format);
        self.explain(outcome)
    }

    /// From now on export targets are analysed through, so that the graph has all their actions.
    pub fn ignore_cached_exports(&mut self) {
        self.store.data_mut().exports.ignores_cache = true;
    }

    /// From now on export targets that the cache lacks are asked of the serve endpoint.
    pub fn delegate_to(&mut self, delegate: Arc<Delegate>) {
        self.store.data_mut().delegated.delegate = Some(delegate);
    }

    /// Has the serve endpoint keep the artifacts of the next export target as a root.
    pub fn announce_root(&mut self) {
        self.store.data_mut().delegated.is_for_root = true;
    }

    /// If so, it answers nothing more.
    pub fn has_trapped(&self) -> bool {
        self.has_trapped.get()
    }

    pub fn graph(&self) -> &Graph {
        &self.store.data().graph
    }

    /// Ends the evaluator, and so frees its memory before the build needs it.
    pub fn finish(self) -> (Graph, Exports) {
        self.store.into_data().finish()
    }

    fn explain<T>(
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
