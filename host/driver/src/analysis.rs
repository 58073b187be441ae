//! The front end for described targets: from a request to its targets, and from those to a plan.

use std::sync::Arc;

use anyhow::Context;
use belljar_analysis::{
    AnalysisRequest, AnalysisResult, DescribeFormat, DescribeSubject, Evaluator, ReportKind,
    TargetName,
};
use belljar_base::json::configured_target;
use belljar_graph::{ActionIndex, Graph, Staged};
use belljar_report::{Diagnostic, Level};
use belljar_roots::Repositories;
use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::multi_target::{self, Part};
use crate::plan::{Plan, PlannedTarget};
use crate::request::{Request, TargetNames};
use crate::session::{Session, discovered};
use crate::targets::{label, selection};

/// The targets that a request names, with an evaluator that has not analysed them yet.
pub struct Selection {
    pub(crate) session: Session,
    pub(crate) evaluator: Evaluator,
    pub(crate) request: Request,
    /// There is at least one, and none is there twice.
    pub targets: Vec<TargetName>,
}

/// The result of a request, with the evaluator that can say more about it.
pub struct Analysis {
    session: Session,
    evaluator: Evaluator,
    pub result: AnalysisResult,
    /// If there are several targets, this has each of them, and `result` has them side by side.
    parts: Vec<Part>,
    /// The target and its configuration, as a JSON list.
    pub title: String,
    /// If this is set, the artifacts of `result` are the inputs of this action.
    pub requested_action: Option<ActionIndex>,
    requested: Value,
    target: PlannedTarget,
}

impl Selection {
    pub(crate) fn new(session: Session, request: &Request) -> Result<Self> {
        let mut evaluator = session.evaluator()?;
        let targets = selection::select(&request.targets, &session.repositories, &mut evaluator);
        let targets = targets.map_err(Error::analysis)?;
        Ok(Self { session, evaluator, request: request.clone(), targets })
    }

    /// Returns what logs call the targets: the full name of a lone one, or else the request's words.
    pub fn name(&self) -> Value {
        match (&self.targets[..], &self.request.targets) {
            ([_, _, ..], TargetNames::Words(words)) => json!(words),
            _ => self.targets[0].to_json(&self.session.repositories),
        }
    }

    pub fn configuration(&self) -> &str {
        &self.request.configuration
    }

    /// Refuses `what`, which is a verb or an option, if there are several targets.
    pub fn require_one(&self, what: Option<&str>) -> Result {
        let (Some(what), count @ 2..) = (what, self.targets.len()) else { return Ok(()) };
        Err(Error::request(Diagnostic::new(format!(
            "{what} takes one target, but {count} are named"
        ))))
    }

    /// Returns the label and the description of each target, or of each rule of that name.
    pub fn describe(
        &mut self,
        subject: DescribeSubject,
        format: DescribeFormat,
    ) -> Result<Vec<(String, String)>> {
        let describe = |target| {
            let text = self.evaluator.describe(target, subject, format).map_err(Error::analysis)?;
            Ok((label::show(target, &self.session.repositories), text))
        };
        self.targets.iter().map(describe).collect()
    }

    pub fn analyse(mut self) -> Result<Analysis> {
        self.require_one(self.request.action_input.as_ref().map(|_| "--request-action-input"))?;
        let requested = self.name();
        self.session
            .log
            .narrate(&format!("Requested target is [{requested},{}]", self.request.configuration));
        let results = self.evaluate(&requested.to_string())?;
        let Self { session, evaluator, request, targets } = self;
        let Request { configuration, action_input, .. } = request;
        let (mut result, parts) = multi_target::join(&session.repositories, &targets, results);

        let graph = evaluator.graph();
        let requested_action =
            action_input.as_ref().map(|which| select_action(graph, &result, which));
        let requested_action = requested_action.transpose().map_err(Error::analysis)?;
        if let Some(action) = requested_action {
            session.log.info(&format!("Request is input of action %{}", graph.action_id(action)));
            (result.artifacts, result.runfiles) =
                (graph.staged(&graph.action(action).inputs), Staged::new());
        }
        let title = configured_target(&requested.to_string(), &configuration);
        session.log.narrate(&format!("Analysed target {title}"));
        session.log_exports(&result);
        let name = targets[0].clone();
        let target =
            PlannedTarget { name, configuration, action_input, command: None, ninja_targets: None };
        Ok(Analysis {
            session,
            evaluator,
            result,
            parts,
            title,
            requested_action,
            requested,
            target,
        })
    }

    /// Returns the result of each target. Of several errors, all but the last are logged.
    fn evaluate(&mut self, title: &str) -> Result<Vec<AnalysisResult>> {
        let (session, targets, configuration) =
            (&self.session, &self.targets, &self.request.configuration);
        let afresh = |evaluator: &mut Evaluator| {
            multi_target::analyse_each(evaluator, targets, configuration).map_err(|mut errors| {
                let last = errors.pop().expect("a failure has an error");
                for error in &errors {
                    session.log.diagnostic(Level::Error, error);
                }
                Error::analysis(last)
            })
        };
        // What a serve endpoint would answer cannot be known without asking.
        if session.caches.last_build && session.caches.reads_targets && session.delegate.is_none() {
            self.evaluator.reuse_or(
                &AnalysisRequest { title, targets, configuration },
                session.jobs,
                afresh,
            )
        } else {
            afresh(&mut self.evaluator)
        }
    }
}

fn select_action(
    graph: &Graph,
    result: &AnalysisResult,
    which: &str,
) -> anyhow::Result<ActionIndex> {
    let id = which.strip_prefix('%').unwrap_or(which);
    let number = which.strip_prefix('#').unwrap_or(which).parse::<isize>().ok();
    let (None, Some(number)) = (graph.find_action(id), number) else {
        return graph.find_action(id).with_context(|| {
            format!("Action {id} not part of the action graph of the requested target")
        });
    };
    let own = result.origin.map_or(&[][..], |origin| &graph.origin(origin).actions);
    let position = if number < 0 {
        own.len().checked_add_signed(number)
    } else {
        Some(number.cast_unsigned())
    };
    position.and_then(|position| own.get(position).copied()).with_context(|| {
        format!(
            "Action #{number} out of range for the requested target, which has {} actions",
            own.len()
        )
    })
}

impl Analysis {
    pub fn graph(&self) -> &Graph {
        self.evaluator.graph()
    }

    pub fn repositories(&self) -> &Repositories {
        &self.session.repositories
    }

    pub fn has_several_targets(&self) -> bool {
        !self.parts.is_empty()
    }

    /// The workspace must not start from its last build, which leaves no evaluator to ask.
    pub fn report(&mut self, report: ReportKind) -> Result<Value> {
        self.evaluator.report(&self.result, report).map_err(Error::analysis)
    }

    /// Returns the artifacts, and the runfiles that no artifact hides.
    pub fn outputs(&self) -> (Staged, Staged) {
        let AnalysisResult { artifacts, runfiles, .. } = &self.result;
        let visible = runfiles.iter().filter(|(path, _)| !artifacts.contains_key(*path));
        (artifacts.clone(), visible.map(|(path, artifact)| (path.clone(), *artifact)).collect())
    }

    /// Returns the line of justbuild's log for a tainted target.
    pub fn taint_notice(&self) -> Option<String> {
        let tainted = &self.result.tainted;
        (!tainted.is_empty()).then(|| format!("Target tainted {}.", json!(tainted)))
    }

    /// Drops the outputs of the targets that lack this taint.
    pub(crate) fn retain_tainted(&mut self, taint: &str) {
        let has_taint = |result: &AnalysisResult| result.tainted.iter().any(|other| other == taint);
        self.parts.retain(|part| has_taint(&part.result));
        if !has_taint(&self.result) {
            self.result.artifacts.clear();
            self.result.runfiles.clear();
        } else if !self.parts.is_empty() {
            self.result = multi_target::side_by_side(&self.parts);
        }
    }

    /// Ends the evaluator, and so frees its memory before a build needs it.
    pub fn into_plan(self) -> Plan {
        let ((artifacts, runfiles), taint_notice) = (self.outputs(), self.taint_notice());
        let (graph, exports) = self.evaluator.finish();
        if let Some(notice) = &taint_notice {
            self.session.log.info(notice);
        }
        self.session.log.narrate(&discovered(&graph));
        Plan {
            runfiles,
            taint_notice,
            requested: Some(self.requested),
            target: Some(self.target),
            exports: Some(exports),
            parts: self.parts,
            ..Plan::new(Arc::new(graph), artifacts, self.title)
        }
    }
}
