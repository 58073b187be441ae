//! The fields of a named target, evaluated in the variables of its `arguments_config`.

use belljar_json::JsonNode;

use super::{Derivation, Graph, Job};
use crate::context::Context;
use crate::error::Result;
use crate::expression::{Dependencies, Place, compile};
use crate::file::Definition;
use crate::host::Span;
use crate::name::{Target, TargetId};
use crate::operand::{Operand, Role, Site};
use crate::value::{List, Map, Value};

pub struct Fields {
    pub definition: Definition,
    /// The configuration, restricted to `arguments_config`.
    pub environment: Map,
}

impl Fields {
    pub fn new(definition: Definition, job: &Job) -> Result<Self> {
        let variables = Map::set(definition.strings("arguments_config")?);
        Ok(Self { environment: job.configuration.restrict(&variables), definition })
    }

    /// The place of the fields that can use `outs` and `runfiles`.
    pub fn late<'a>(&self, dependencies: &'a Dependencies) -> Place<'a> {
        Place::LateField { module: self.definition.file.module, dependencies }
    }

    /// A field that is not written is blamed on the name of the target.
    pub fn site<'k>(&self, key: &'k str) -> Site<'k> {
        let written = self.definition.get(key).map(|node| self.definition.file.focus(node));
        Site {
            span: written.unwrap_or_else(|| self.definition.name_span()),
            role: Role::Field(key),
        }
    }

    pub fn get<'k>(
        &self,
        cx: &mut Context,
        key: &'k str,
        default: Value,
        place: Place,
    ) -> Result<Operand<'k>> {
        let value =
            self.definition.get(key).map_or(Ok(default), |node| self.evaluate(cx, node, place))?;
        Ok(Operand { site: self.site(key), value })
    }

    /// A field that is the empty list by default.
    pub fn list<'k>(&self, cx: &mut Context, key: &'k str, place: Place) -> Result<Operand<'k>> {
        self.get(cx, key, Value::List(List::default()), place)
    }

    pub fn targets(&self, cx: &mut Context, key: &str) -> Result<Vec<(TargetId, Span)>> {
        let field = self.list(cx, key, Place::EarlyField)?;
        let names = field.list(cx, "a list of targets")?.iter().enumerate();
        names.map(|(index, name)| self.target(cx, name, self.item_span(key, index))).collect()
    }

    /// Where entry `index` of the list in the field `key` comes from.
    pub fn item_span(&self, key: &str, index: usize) -> Span {
        let item = self.definition.get(key).and_then(|field| field.as_array()?.get(index));
        item.map_or_else(|| self.site(key).span, |item| self.definition.file.focus(item))
    }

    /// The one target that the expression `node` names.
    pub fn single_target(&self, cx: &mut Context, node: &JsonNode) -> Result<(TargetId, Span)> {
        let name = self.evaluate(cx, node, Place::EarlyField)?;
        self.target(cx, &name, self.definition.file.focus(node))
    }

    pub fn target(&self, cx: &mut Context, name: &Value, span: Span) -> Result<(TargetId, Span)> {
        let target = Target::Named(cx.parse_name(self.definition.file.module, name, span)?);
        Ok((cx.names.intern(target), span))
    }

    /// The set that the field `tainted` gives.
    pub fn tainted(&self, cx: &mut Context) -> Result<Map> {
        let field = self.list(cx, "tainted", Place::EarlyField)?;
        Ok(Map::set(field.strings(cx)?.into_iter().cloned()))
    }

    /// The derivation of a target whose rule adds no variables and no taints of its own.
    pub(super) fn derive(&self, cx: &mut Context, graph: &Graph, job: &Job) -> Result<Derivation> {
        let tainted = self.tainted(cx)?;
        job.derive(cx, graph, &self.environment, tainted)
    }

    fn evaluate(&self, cx: &mut Context, node: &JsonNode, place: Place) -> Result<Value> {
        compile(&self.definition.file, node, &self.environment, &[]).run(
            cx,
            &self.environment,
            place,
        )
    }
}
