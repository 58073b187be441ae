//! The fields of a named target, evaluated in the variables of its `arguments_config`.

use belljar_json::JsonNode;

use super::{TargetGraph, TargetJob, TargetRecord};
use crate::context::EvalContext;
use crate::description::{Definition, parse_name};
use crate::error::Result;
use crate::expression::{DepResults, EvalScope, compile};
use crate::host::Span;
use crate::operand::{Operand, ValueRole, ValueSite};
use crate::value::{List, Map, Target, TargetId, Value};

pub struct TargetFields {
    pub definition: Definition,
    /// The configuration, restricted to `arguments_config`.
    pub environment: Map,
}

impl TargetFields {
    pub fn new(definition: Definition, job: &TargetJob) -> Result<Self> {
        let variables = Map::set(definition.strings("arguments_config")?);
        Ok(Self { environment: job.configuration.restrict(&variables), definition })
    }

    /// Returns the scope of the fields that can use `outs` and `runfiles`.
    pub fn late<'a>(&self, dependencies: &'a DepResults) -> EvalScope<'a> {
        EvalScope::LateField { module: self.definition.file.module, dependencies }
    }

    /// A field that is not written is blamed on the name of the target.
    pub fn site<'k>(&self, key: &'k str) -> ValueSite<'k> {
        let written = self.definition.get(key).map(|node| self.definition.file.focus(node));
        let span = written.unwrap_or_else(|| self.definition.name_span());
        ValueSite { span, role: ValueRole::Field(key) }
    }

    pub fn get<'k>(
        &self,
        cx: &mut EvalContext,
        key: &'k str,
        default: Value,
        scope: EvalScope,
    ) -> Result<Operand<'k>> {
        let value =
            self.definition.get(key).map_or(Ok(default), |node| self.evaluate(cx, node, scope))?;
        Ok(Operand { site: self.site(key), value })
    }

    /// Evaluates a field that is the empty list by default.
    pub fn list<'k>(
        &self,
        cx: &mut EvalContext,
        key: &'k str,
        scope: EvalScope,
    ) -> Result<Operand<'k>> {
        self.get(cx, key, Value::List(List::default()), scope)
    }

    pub fn targets(&self, cx: &mut EvalContext, key: &str) -> Result<Vec<(TargetId, Span)>> {
        let field = self.list(cx, key, EvalScope::EarlyField)?;
        let names = field.list(cx, "a list of targets")?.iter().enumerate();
        names.map(|(index, name)| self.target(cx, name, self.item_span(key, index))).collect()
    }

    /// Finds where entry `index` of the list in the field `key` comes from.
    pub fn item_span(&self, key: &str, index: usize) -> Span {
        let item = self.definition.get(key).and_then(|field| field.as_array()?.get(index));
        item.map_or_else(|| self.site(key).span, |item| self.definition.file.focus(item))
    }

    /// Evaluates `node` to the name of one target.
    pub fn single_target(&self, cx: &mut EvalContext, node: &JsonNode) -> Result<(TargetId, Span)> {
        let name = self.evaluate(cx, node, EvalScope::EarlyField)?;
        self.target(cx, &name, self.definition.file.focus(node))
    }

    pub fn target(
        &self,
        cx: &mut EvalContext,
        name: &Value,
        span: Span,
    ) -> Result<(TargetId, Span)> {
        let target = Target::Named(parse_name(cx, self.definition.file.module, name, span)?);
        Ok((cx.names.intern(target), span))
    }

    /// Evaluates the field `tainted` to a set.
    pub fn tainted(&self, cx: &mut EvalContext) -> Result<Map> {
        let field = self.list(cx, "tainted", EvalScope::EarlyField)?;
        Ok(Map::set(field.strings(cx)?.into_iter().cloned()))
    }

    /// Makes the record of a target whose rule adds no variables and no taints of its own.
    pub(super) fn make_record(
        &self,
        cx: &mut EvalContext,
        graph: &TargetGraph,
        job: &TargetJob,
    ) -> Result<TargetRecord> {
        let tainted = self.tainted(cx)?;
        job.make_record(cx, graph, &self.environment, tainted)
    }

    fn evaluate(&self, cx: &mut EvalContext, node: &JsonNode, scope: EvalScope) -> Result<Value> {
        let compiled = compile(&self.definition.file, node, &self.environment, &[]);
        compiled.run(cx, &self.environment, scope)
    }
}
