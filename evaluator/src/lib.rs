//! Turns target descriptions into an action graph.
//!
//! Invariant: everything arrives through [`host::Host`]. Nothing here sees a clock, a random
//! number or a host path, and no table is walked in hash order, so equal answers give an equal
//! graph and equal messages.
//!
//! From the bottom up: `value` has the values of the language, `expression` compiles and runs
//! it, `rule` loads definitions, and `analysis` walks the target graph.

#![allow(
    clippy::mutable_key_type,
    reason = "the cells in a value are caches, and no part of its hash"
)]

mod action;
#[cfg(any(target_arch = "wasm32", test))]
mod allocator;
mod analysis;
mod bindings;
#[cfg(target_arch = "wasm32")]
mod component;
mod context;
mod describe;
mod error;
mod expression;
mod file;
mod glob;
pub mod host;
mod name;
mod operand;
mod path;
mod report;
mod rule;
mod stage;
mod value;

use std::cell::RefCell;
use std::rc::Rc;

use analysis::{AnalysedId, Graph};
use context::Context;
use error::{Error, Result};
use host::{
    DescriptionKind, Diagnostic, Format, Host, Name, Options, Report, RepositoryId, Subject,
    Summary,
};
use name::{Kind, Named};
use value::{Map, Value};

/// Answers the requests of `wit/analysis.wit`.
pub struct Evaluator {
    context: Rc<RefCell<Context>>,
    graph: Rc<RefCell<Graph>>,
}

/// A finished analysis.
pub struct Analysed {
    context: Rc<RefCell<Context>>,
    graph: Rc<RefCell<Graph>>,
    root: AnalysedId,
    summary: Summary,
}

impl Evaluator {
    pub fn new(host: Rc<dyn Host>) -> Self {
        Self { context: Rc::new(RefCell::new(Context::new(host))), graph: Rc::default() }
    }

    pub fn default_target(
        &self,
        repository: RepositoryId,
        module: &str,
    ) -> Result<String, Diagnostic> {
        self.answer(|cx| {
            let module = cx.module(repository, module);
            if cx.names.is_absent(module) {
                return Ok(String::new());
            }
            let file = cx
                .file(module, DescriptionKind::Targets, None)
                .map_err(|error| error.note("while looking for the default target"))?;
            let first = file.members().first().ok_or_else(|| {
                Error::new("there is no default target")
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
    ) -> Result<Analysed, Diagnostic> {
        self.answer(|cx| {
            cx.options = options;
            let target = named(cx, target);
            let graph = &mut *self.graph.borrow_mut();
            let root = analysis::analyse(cx, graph, target, parse_configuration(configuration)?)?;
            let summary = report::summary(cx, graph, root)?;
            Ok(Analysed { context: self.context.clone(), graph: self.graph.clone(), root, summary })
        })
    }

    pub fn describe(
        &self,
        name: &Name,
        subject: Subject,
        format: Format,
    ) -> Result<String, Diagnostic> {
        self.answer(|cx| {
            let name = named(cx, name);
            match subject {
                Subject::Target => describe::target(cx, &name, format),
                Subject::Rule => describe::rule(cx, &name, None, format),
            }
        })
    }

    fn answer<T>(&self, work: impl FnOnce(&mut Context) -> Result<T>) -> Result<T, Diagnostic> {
        let cx = &mut *self.context.borrow_mut();
        work(cx).map_err(|error| error.into_diagnostic(cx))
    }
}

impl Analysed {
    pub fn summary(&self) -> Summary {
        self.summary.clone()
    }

    pub fn report(&self, report: Report) -> String {
        report::report(&self.context.borrow(), &self.graph.borrow(), self.root, report)
    }
}

fn named(cx: &mut Context, name: &Name) -> Named {
    let module = cx.module(name.repository, &name.module);
    Named { module, kind: Kind::Plain, name: name.name.as_str().into() }
}

fn parse_configuration(text: &str) -> Result<Map> {
    let document = belljar_json::parse(&belljar_json::SourceText::decode(text.as_bytes()))
        .map_err(|error| Error::new(format!("the configuration is invalid: {}", error.message)))?;
    match Value::from(&document.root) {
        Value::Map(configuration) => Ok(configuration),
        other => Err(Error::new(format!("the configuration is {}, not a map", other.kind()))),
    }
}
