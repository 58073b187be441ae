//! Turns target descriptions into an action graph.
//!
//! Invariant: everything arrives through [`host::Host`]. Nothing here sees a clock, a random
//! number or a host path, and no table is walked in hash order, so equal answers give an equal
//! graph and equal messages.
//!
//! A module imports only from the rows above it, or from earlier in its own:
//!
//! | Modules | Hold |
//! |---|---|
//! | `host`, `glob` | The imports of `wit/`, as a trait; the patterns of `GLOB` |
//! | `value`, `error` | Values, with the names and nodes that they refer to; errors and traces |
//! | `context` | The host and the tables of one evaluator, and the printing of values |
//! | `description` | Files, as trees with positions |
//! | `operand`, `stage`, `action` | Checking values, and declaring them to the host as work |
//! | `expression`, `jst` | The compiler and interpreter; jst's language, which is lowered to their JSON |
//! | `files`, `rule` | Reading each file once; rules and their imports |
//! | `analysis` | The walk over configured targets, and the built-in rules |
//! | `report`, `describe` | What is said about a finished analysis, and about definitions |
//! | `ninja` | The parsers of Ninja's files, which use none of the above but `host` |
//! | [`Evaluator`], `component` | The requests, and their binding to WebAssembly |
//!
//! If a language lowers to expressions, `files` calls its parser, and the later layers see only JSON.

#![allow(
    clippy::mutable_key_type,
    reason = "the cells in a value are caches, and no part of its hash"
)]

mod action;
mod analysis;
#[cfg(target_arch = "wasm32")]
mod component;
mod context;
mod describe;
mod description;
mod error;
mod expression;
mod files;
#[doc(hidden)]
pub mod glob;
pub mod host;
mod jst;
pub mod ninja;
mod operand;
mod report;
mod rule;
mod stage;
mod value;

use std::cell::RefCell;
use std::rc::Rc;

use crate::error::{EvalError, Result, error};
use analysis::{AnalysedId, TargetGraph};
use context::EvalContext;
use host::{
    Description, DescriptionKind, Diagnostic, Format, Goal, Host, Name, Options, Report,
    RepositoryId, Subject, Summary,
};
use rule::DefinitionLoader;
use value::{Map, NameKind, QualifiedName, Value};

/// Answers the requests of `wit/analysis.wit`.
pub struct Evaluator(Rc<RefCell<EvaluatorState>>);

/// What one request leaves for the next, so that nothing is read or analysed twice.
struct EvaluatorState {
    cx: EvalContext,
    loader: DefinitionLoader,
    graph: TargetGraph,
}

pub struct FinishedAnalysis {
    state: Rc<RefCell<EvaluatorState>>,
    root: AnalysedId,
    summary: Summary,
}

impl Evaluator {
    pub fn new(host: Rc<dyn Host>) -> Self {
        let (loader, graph) = Default::default();
        Self(Rc::new(RefCell::new(EvaluatorState { cx: EvalContext::new(host), loader, graph })))
    }

    pub fn default_target(
        &self,
        repository: RepositoryId,
        module: &str,
    ) -> Result<String, Diagnostic> {
        self.answer(|EvaluatorState { cx, loader: DefinitionLoader { files, .. }, .. }| {
            let module = cx.module(repository, module);
            if cx.names.is_absent(module) {
                return Ok(String::new());
            }
            let file = files
                .load(cx, module, DescriptionKind::Targets, None)
                .map_err(|error| error.note("while looking for the default target"))?;
            let first = file.members().first().ok_or_else(|| {
                EvalError::new("there is no default target")
                    .label(file.span(file.root.span), "no target is defined here")
                    .help("define a target, or name a source file")
            })?;
            Ok(first.key.to_string())
        })
    }

    pub fn analyse(
        &self,
        target: &Name,
        configuration: &str,
        options: Options,
    ) -> Result<FinishedAnalysis, Diagnostic> {
        self.answer(|EvaluatorState { cx, loader, graph }| {
            cx.options = options;
            let target = named(cx, target);
            let configuration = parse_configuration(configuration)?;
            let root = analysis::analyse(cx, loader, graph, target, configuration)?;
            let summary = report::summary(cx, &mut loader.files, graph, root)?;
            Ok(FinishedAnalysis { state: self.0.clone(), root, summary })
        })
    }

    pub fn describe(
        &self,
        name: &Name,
        subject: Subject,
        format: Format,
    ) -> Result<String, Diagnostic> {
        self.answer(|EvaluatorState { cx, loader: DefinitionLoader { files, .. }, .. }| {
            let name = named(cx, name);
            match subject {
                Subject::Target => describe::target(cx, files, &name, format),
                Subject::Rule => describe::rule(cx, files, &name, None, format),
            }
        })
    }

    /// Turns a file that is in no repository into JSON.
    pub fn translate(&self, file: &Description, goal: &Goal) -> Result<String, Diagnostic> {
        self.answer(|EvaluatorState { cx, .. }| match goal {
            Goal::Definitions(kind) => Ok(files::parse(cx, *kind, file)?.1.to_canonical()),
            Goal::Expression => Ok(jst::lower_expression(cx, file)?.1.to_canonical()),
            Goal::Value(configuration) => {
                let value = jst::evaluate(cx, file, &parse_configuration(configuration)?)?;
                Ok(cx.json(&value))
            }
        })
    }

    fn answer<T>(
        &self,
        work: impl FnOnce(&mut EvaluatorState) -> Result<T>,
    ) -> Result<T, Diagnostic> {
        let state = &mut *self.0.borrow_mut();
        work(state).map_err(|error| state.cx.diagnostic(error))
    }
}

impl FinishedAnalysis {
    pub fn summary(&self) -> Summary {
        self.summary.clone()
    }

    pub fn report(&self, report: Report) -> String {
        let state = self.state.borrow();
        report::report(&state.cx, &state.graph, self.root, report)
    }
}

fn named(cx: &mut EvalContext, name: &Name) -> QualifiedName {
    let module = cx.module(name.repository, &name.module);
    QualifiedName { module, kind: NameKind::Plain, name: name.name.as_str().into() }
}

fn parse_configuration(text: &str) -> Result<Map> {
    match Value::from(&files::parse_json(text, "the configuration")?) {
        Value::Map(configuration) => Ok(configuration),
        other => Err(error!("the configuration is {}, not a map", other.kind())),
    }
}
