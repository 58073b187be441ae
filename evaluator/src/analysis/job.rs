//! A target whose analysis is under way, and the dependencies that it has asked for.

use std::rc::Rc;
use std::task::Poll;

use super::{AnalysedId, AnalysedTarget, DepKind, TargetGraph, TargetRecord, errors};
use crate::context::EvalContext;
use crate::description::Definition;
use crate::error::Result;
use crate::expression::DepResults;
use crate::host::{Origin, Span};
use crate::value::{Map, TargetId, TargetResult};

/// A dependency that a target asks for.
pub struct DepRequest {
    pub target: TargetId,
    pub edge: DepKind,
    pub transition: Map,
    /// This is the job's configuration with the transition applied.
    pub configuration: Map,
    /// The field, or a part of it, that names the dependency.
    pub span: Span,
}

/// A target that is being analysed.
pub struct TargetJob {
    pub target: TargetId,
    pub configuration: Map,
    /// An anonymous or an absent target has no definition.
    pub definition: Option<Definition>,
    pub label: String,
    pub requests: Vec<DepRequest>,
    /// The answers belong to the first requests, in order.
    pub answers: Vec<AnalysedId>,
    /// So many requests have been made. That is more than there are answers, if one is parked.
    pub asked: usize,
    /// The continuation sets this if it is not to be resumed before the next round.
    pub is_waiting: bool,
}

/// What has become of a request.
#[derive(Clone, Copy)]
pub enum DepStatus {
    Done(AnalysedId),
    /// The dependency's job is the last on the stack.
    Running,
    Parked,
}

/// What remains to be done for a job once its requests are answered.
pub trait Continuation {
    /// Returns `Pending` if it is to be resumed again, as after adding requests to `job`.
    fn resume(&mut self, cx: &mut EvalContext, graph: &TargetGraph, job: &mut TargetJob) -> Polled;
}

pub type Suspended = Box<dyn Continuation>;
pub type Polled = Result<Poll<JobOutput>>;
pub type JobOutput = (Rc<TargetResult>, TargetRecord);

impl TargetJob {
    pub fn new(
        cx: &EvalContext,
        target: TargetId,
        configuration: Map,
        definition: Option<Definition>,
    ) -> Self {
        let label = cx.label(target);
        let (requests, answers, asked, is_waiting) = Default::default();
        Self { target, configuration, definition, label, requests, answers, asked, is_waiting }
    }

    pub fn enter(&self, cx: &EvalContext) {
        cx.host.enter_target(&self.label, self.definition.as_ref().map(Definition::name_span));
    }

    /// An answer that comes out of turn is left in the graph, where the next round finds it.
    pub fn record_status(&mut self, status: DepStatus) {
        match status {
            DepStatus::Running => return,
            DepStatus::Done(id) if self.answers.len() == self.asked => self.answers.push(id),
            DepStatus::Done(_) | DepStatus::Parked => {}
        }
        self.asked += 1;
    }

    /// Asks for each of `targets` in the job's configuration amended by `transition`.
    pub fn request(
        &mut self,
        edge: DepKind,
        targets: impl IntoIterator<Item = (TargetId, Span)>,
        transition: &Map,
    ) {
        let configuration = Map::union(&[&self.configuration, transition]);
        self.requests.extend(targets.into_iter().map(|(target, span)| DepRequest {
            target,
            edge,
            transition: transition.clone(),
            configuration: configuration.clone(),
            span,
        }));
    }

    pub fn answered<'a>(
        &'a self,
        graph: &'a TargetGraph,
    ) -> impl Iterator<Item = (&'a DepRequest, &'a AnalysedTarget)> {
        self.requests.iter().zip(self.answers.iter().map(|id| graph.get(*id)))
    }

    /// Returns the results of the requests, in order.
    pub fn results<'a>(&self, graph: &'a TargetGraph) -> Vec<&'a TargetResult> {
        self.answers.iter().map(|id| &*graph.get(*id).result).collect()
    }

    pub fn dependencies(&self, graph: &TargetGraph) -> DepResults {
        let entry = |(request, analysed): (&DepRequest, &AnalysedTarget)| {
            ((request.target, request.transition.clone()), analysed.result.clone())
        };
        self.answered(graph).map(entry).collect()
    }

    /// Works out the effective configuration from the variables that the job `used` itself, and
    /// checks that it is `tainted` with all that its dependencies are.
    pub fn make_record(
        &self,
        cx: &mut EvalContext,
        graph: &TargetGraph,
        used: &Map,
        tainted: Map,
    ) -> Result<TargetRecord> {
        let mut parts = vec![self.configuration.restrict(used)];
        for (request, analysed) in self.answered(graph) {
            let Some(dependency) = &analysed.record else { continue };
            if let Some(taint) =
                dependency.tainted.keys().find(|taint| tainted.get(taint).is_none())
            {
                return Err(errors::untainted(cx, self, request, taint));
            }
            parts.push(dependency.configuration.without(&request.transition));
        }
        let configuration = Map::union(&Vec::from_iter(&parts));
        Ok(TargetRecord { configuration, tainted, ..TargetRecord::default() })
    }

    /// Makes the job the owner of whatever is declared from now on.
    pub fn declare_origin(&self, cx: &EvalContext, record: &mut TargetRecord) {
        record.origin = Some(cx.host.declare_origin(&Origin {
            target: cx.json(&cx.full_name(self.target)),
            configuration: cx.json(&record.configuration.clone().into()),
            definition: self.definition.as_ref().map(Definition::name_span),
        }));
    }
}
