//! Walks the graph of configured targets, depth first.
//!
//! The walk has a stack of its own, so a chain of dependencies may have any length. A target asks
//! for its dependencies, is suspended while they are analysed, and its [`Continuation`] is then
//! resumed with their results.
//!
//! A target that waits for the serve endpoint is parked, and so is each that needs it, once it has
//! asked for all its other dependencies. The next round of the walk resumes them. So every request
//! that can be sent is under way before an answer is awaited, and how long an answer takes changes
//! nothing.

mod built_in;
mod errors;
mod export;
mod export_codec;
mod fields;
mod graph;
mod install;
mod job;
mod source;
mod user_rule;

use std::rc::Rc;
use std::task::Poll;

pub use built_in::BuiltInRule;
pub use graph::{AnalysedId, AnalysedTarget, DepKind, TargetGraph, TargetRecord};
use job::{Continuation, DepRequest, DepStatus, JobOutput, Polled, Suspended, TargetJob};
use rustc_hash::FxHashMap;

use crate::context::EvalContext;
use crate::description::Definition;
use crate::error::{EvalError, Result};
use crate::host::{DescriptionKind, Span};
use crate::rule::DefinitionLoader;
use crate::value::{Map, NameKind, QualifiedName, Target, TargetId, TargetNode};

struct ParkedJob {
    job: TargetJob,
    continuation: Suspended,
    round: u32,
}

/// Adds to `graph` what it lacks of the target. After an error, it has what was finished.
pub fn analyse(
    cx: &mut EvalContext,
    loader: &mut DefinitionLoader,
    graph: &mut TargetGraph,
    target: QualifiedName,
    configuration: Map,
) -> Result<AnalysedId> {
    let target = cx.names.intern(Target::Named(target));
    let (jobs, continuations, active, parked, round, earlier_failure) = Default::default();
    let mut walk = GraphWalk {
        cx,
        loader,
        graph,
        jobs,
        continuations,
        active,
        round,
        parked,
        earlier_failure,
    };
    loop {
        match walk.run_round(target, configuration.clone()) {
            Ok(DepStatus::Done(root)) => return Ok(root),
            Ok(DepStatus::Running | DepStatus::Parked) => walk.round += 1,
            Err(error) => return Err(walk.fail(target, error)),
        }
    }
}

struct GraphWalk<'a> {
    cx: &'a mut EvalContext,
    loader: &'a mut DefinitionLoader,
    graph: &'a mut TargetGraph,
    /// Each job waits for the one after it.
    jobs: Vec<TargetJob>,
    /// Each job has its continuation at the same position.
    continuations: Vec<Suspended>,
    /// Each job's position is kept here, so that a cycle is found at once.
    active: FxHashMap<(TargetId, Map), usize>,
    round: u32,
    parked: FxHashMap<(TargetId, Map), ParkedJob>,
    /// This is set if the walk has run into a target that an earlier analysis has given up.
    earlier_failure: Option<Rc<EvalError>>,
}

impl GraphWalk<'_> {
    fn run_round(&mut self, root: TargetId, configuration: Map) -> Result<DepStatus> {
        self.cx.host.enter_target(&self.cx.label(root), None);
        let mut status = self.request(root, configuration, None)?;
        loop {
            let (Some(job), Some(continuation)) =
                (self.jobs.last_mut(), self.continuations.last_mut())
            else {
                return Ok(status);
            };
            job.record_status(status);
            status = if let Some(request) = job.requests.get(job.asked) {
                let (target, configuration, span) =
                    (request.target, request.configuration.clone(), request.span);
                self.request(target, configuration, Some(span))?
            } else if job.is_waiting || job.answers.len() < job.asked {
                self.park()
            } else {
                match continuation.resume(self.cx, self.graph, job)? {
                    Poll::Ready(output) => DepStatus::Done(self.finish(output)),
                    Poll::Pending => DepStatus::Running,
                }
            };
        }
    }

    /// Gives up every job on the stack, and keeps the error for whoever asks for one of them later.
    fn fail(self, root: TargetId, error: EvalError) -> EvalError {
        let error = self.earlier_failure.unwrap_or_else(|| {
            Rc::new(errors::add_context(self.cx, self.graph, &self.jobs, root, error))
        });
        self.graph.failures.extend(self.active.into_keys().map(|key| (key, error.clone())));
        Rc::unwrap_or_clone(error)
    }

    /// Answers at once if it can, and otherwise starts a job.
    fn request(
        &mut self,
        target: TargetId,
        configuration: Map,
        span: Option<Span>,
    ) -> Result<DepStatus> {
        if let Some(known) = self.graph.lookup(target, &configuration) {
            return Ok(DepStatus::Done(known));
        }
        if !self.graph.failures.is_empty()
            && let Some(error) = self.graph.failures.get(&(target, configuration.clone()))
        {
            self.earlier_failure = Some(error.clone());
            return Err(EvalError::clone(error));
        }
        if let Some(status) = self.unpark(target, &configuration) {
            return Ok(status);
        }
        let result = match self.cx.names.target(target).clone() {
            Target::Named(named)
                if named.kind == NameKind::Plain && self.cx.names.is_absent(named.module) =>
            {
                return self.start(target, configuration, None);
            }
            Target::Named(named) => match self.find_definition(&named, span) {
                Ok(Some(definition)) => {
                    return self.start(target, configuration, Some(definition));
                }
                Ok(None) => source::analyse(self.cx, &mut self.loader.files, &named, span),
                Err(error) => Err(error),
            },
            Target::Anonymous(_, node) => match self.cx.nodes.get(node) {
                TargetNode::Value(result) => Ok(result.clone()),
                TargetNode::Abstract { .. } => return self.start(target, configuration, None),
            },
        };
        let result = result
            .map_err(|error| errors::narrow_to_dependency(self.cx, self.jobs.last(), error))?;
        Ok(DepStatus::Done(self.graph.insert(AnalysedTarget { target, result, record: None })))
    }

    fn start(
        &mut self,
        target: TargetId,
        configuration: Map,
        definition: Option<Definition>,
    ) -> Result<DepStatus> {
        if let Some(first) = self.active.insert((target, configuration.clone()), self.jobs.len()) {
            return Err(errors::cycle(self.cx, &self.jobs[first..]));
        }
        let job = TargetJob::new(self.cx, target, configuration, definition);
        job.enter(self.cx);
        let job = self.jobs.push_mut(job);
        if self.graph.started >= self.cx.options.target_limit {
            return Err(errors::too_many_targets(self.cx, job));
        }
        self.graph.started += 1;
        self.continuations.push(match (job.definition.clone(), self.cx.names.target(target)) {
            (Some(definition), _) => begin(self.cx, self.loader, job, definition)?,
            (None, Target::Named(named)) => export::begin_absent(self.cx, job, named),
            (None, Target::Anonymous(..)) => user_rule::begin_anonymous(self.cx, self.loader, job)?,
        });
        Ok(DepStatus::Running)
    }

    fn park(&mut self) -> DepStatus {
        let (mut job, continuation) = self.pop();
        (job.asked, job.is_waiting) = (job.answers.len(), false);
        let key = (job.target, job.configuration.clone());
        self.parked.insert(key, ParkedJob { job, continuation, round: self.round });
        DepStatus::Parked
    }

    /// Puts a job that an earlier round has parked back on the stack, if there is one.
    fn unpark(&mut self, target: TargetId, configuration: &Map) -> Option<DepStatus> {
        let key = (!self.parked.is_empty()).then(|| (target, configuration.clone()))?;
        if self.parked.get(&key)?.round == self.round {
            return Some(DepStatus::Parked);
        }
        let ParkedJob { job, continuation, .. } = self.parked.remove(&key)?;
        job.enter(self.cx);
        self.active.insert(key, self.jobs.len());
        self.jobs.push(job);
        self.continuations.push(continuation);
        Some(DepStatus::Running)
    }

    /// Takes the last job off the stack, and turns to the one that waits for it.
    fn pop(&mut self) -> (TargetJob, Suspended) {
        let (job, continuation) =
            self.jobs.pop().zip(self.continuations.pop()).expect("a job is running");
        self.active.remove(&(job.target, job.configuration.clone()));
        if let Some(waiting) = self.jobs.last() {
            waiting.enter(self.cx);
        }
        (job, continuation)
    }

    fn finish(&mut self, (result, mut record): JobOutput) -> AnalysedId {
        let (job, _) = self.pop();
        if record.is_export {
            let counts = &mut self.graph.exports;
            *match (record.lookup, job.requests.is_empty()) {
                (None, _) => &mut counts.not_eligible,
                (Some(lookup), true) if self.cx.host.is_delegated(lookup) => &mut counts.served,
                (Some(_), true) => &mut counts.cached,
                (Some(_), false) => &mut counts.uncached,
            } += 1;
        }
        record.dependencies =
            job.requests.iter().map(|request| request.edge).zip(job.answers).collect();
        let record = Some(record.into());
        self.graph.insert(AnalysedTarget { target: job.target, result, record })
    }

    /// Finds the definition of a target. A source has none.
    fn find_definition(
        &mut self,
        named: &QualifiedName,
        span: Option<Span>,
    ) -> Result<Option<Definition>> {
        if named.kind != NameKind::Plain {
            return Ok(None);
        }
        let file = self.loader.files.load(self.cx, named.module, DescriptionKind::Targets, span)?;
        Ok(file.definition(&named.name))
    }
}

/// Evaluates as much of a named target as it takes to ask for its dependencies.
fn begin(
    cx: &mut EvalContext,
    loader: &mut DefinitionLoader,
    job: &mut TargetJob,
    definition: Definition,
) -> Result<Suspended> {
    let written = definition.require("type", "target")?;
    if let Some(built_in) = written.as_str().and_then(BuiltInRule::named) {
        return built_in.begin(cx, job, definition);
    }
    let (name, span) = (definition.file.literal_name(cx, written)?, definition.file.focus(written));
    let rule = loader.rule(cx, &name, span);
    let rule = rule.map_err(|error| errors::suggest_built_in(error, written, span))?;
    user_rule::begin(cx, job, definition, rule)
}
