//! The configured targets whose analysis is finished.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::error::EvalError;
use crate::host::{ExportCounts, Lookup, OriginId};
use crate::value::{Map, TargetId, TargetResult};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct AnalysedId(u32);

/// The targets that all analyses so far have met. Each depends only on targets before it.
pub struct TargetGraph {
    targets: Vec<AnalysedTarget>,
    /// Most targets use no variable, and are found here in any configuration.
    constant: FxHashMap<TargetId, AnalysedId>,
    by_configuration: FxHashMap<(TargetId, Map), AnalysedId>,
    /// A target has one effective configuration here for each set of variables that it has used.
    domains: FxHashMap<TargetId, Vec<Map>>,
    /// These have failed, or need one that has. Each has the error as it was first reported.
    pub failures: FxHashMap<(TargetId, Map), Rc<EvalError>>,
    /// So many jobs have been started, which the target limit bounds.
    pub started: u32,
    pub exports: ExportCounts,
}

/// A target in its effective configuration.
pub struct AnalysedTarget {
    pub target: TargetId,
    pub result: Rc<TargetResult>,
    /// A source, or the target of a value node, has no record.
    pub record: Option<Box<TargetRecord>>,
}

/// What is recorded about a target that a rule has made.
#[derive(Default)]
pub struct TargetRecord {
    /// This has exactly the variables that the target depends on, with `null` for those not set.
    pub configuration: Map,
    /// The keys are what the target is tainted with.
    pub tainted: Map,
    pub dependencies: Vec<(DepKind, AnalysedId)>,
    pub origin: Option<OriginId>,
    pub is_export: bool,
    /// Only an export target that is eligible for caching has a look-up.
    pub lookup: Option<Lookup>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum DepKind {
    Declared,
    Implicit,
    Anonymous,
}

impl Default for TargetGraph {
    fn default() -> Self {
        let exports = ExportCounts { cached: 0, served: 0, uncached: 0, not_eligible: 0 };
        let (targets, constant, by_configuration, domains, failures) = Default::default();
        Self { targets, constant, by_configuration, domains, failures, started: 0, exports }
    }
}

impl TargetGraph {
    pub fn get(&self, id: AnalysedId) -> &AnalysedTarget {
        &self.targets[id.0 as usize]
    }

    /// Lists the targets that a rule has made.
    pub fn rule_targets(&self) -> impl Iterator<Item = (&AnalysedTarget, &TargetRecord)> {
        self.targets.iter().filter_map(|target| Some((target, target.record.as_deref()?)))
    }

    /// Finds the target, if it is finished. Its result depends only on the variables that it used,
    /// so it answers for every configuration that agrees on those.
    pub fn lookup(&self, target: TargetId, configuration: &Map) -> Option<AnalysedId> {
        let within = |domain| self.by_configuration.get(&(target, configuration.restrict(domain)));
        let configured = || self.domains.get(&target)?.iter().find_map(within);
        self.constant.get(&target).or_else(configured).copied()
    }

    pub fn insert(&mut self, analysed: AnalysedTarget) -> AnalysedId {
        let (id, target) = (AnalysedId(self.targets.len() as u32), analysed.target);
        let effective = analysed.configuration();
        self.targets.push(analysed);
        if effective.is_empty() {
            self.constant.insert(target, id);
            return id;
        }
        let domains = self.domains.entry(target).or_default();
        if !domains.iter().any(|domain| domain.keys().eq(effective.keys())) {
            domains.push(effective.clone());
        }
        self.by_configuration.insert((target, effective), id);
        id
    }
}

impl AnalysedTarget {
    /// Returns the effective configuration, which is empty for a source.
    pub fn configuration(&self) -> Map {
        self.record.as_ref().map(|it| it.configuration.clone()).unwrap_or_default()
    }
}
