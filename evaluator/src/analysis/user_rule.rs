//! Targets of user-defined rules, named and anonymous.

use std::rc::Rc;
use std::task::Poll;

use super::fields::TargetFields;
use super::{Continuation, DepKind, JobOutput, Polled, Suspended, TargetGraph, TargetJob};
use crate::context::EvalContext;
use crate::description::Definition;
use crate::error::{Result, error, quote, quote_all};
use crate::expression::{DepResults, EvalScope, RuleScope};
use crate::host::Span;
use crate::operand::{Operand, ValueRole, ValueSite};
use crate::rule::{AnonymousField, DefinitionLoader, RESERVED_FIELDS, UserRule};
use crate::value::{List, Map, MapEntry, RuleMap, Str, Target, TargetId, TargetNode, Value};

/// Where the values of a target's fields come from.
enum FieldSource {
    Written(TargetFields),
    Node { rules: Rc<RuleMap>, string_fields: Map, target_fields: Map },
}

struct UserRuleTarget {
    rule: Rc<UserRule>,
    source: FieldSource,
    config_fields: Map,
    /// The fields that have targets, as `FIELD` gives them, each with its share of the requests.
    target_fields: Vec<(MapEntry, std::ops::Range<usize>)>,
    has_requested_anonymous: bool,
}

pub fn begin(
    cx: &mut EvalContext,
    job: &mut TargetJob,
    definition: Definition,
    rule: Rc<UserRule>,
) -> Result<Suspended> {
    let known = rule.settable_fields().chain(RESERVED_FIELDS).chain(["doc"]);
    definition.warn_of_unknown_keys(cx, known, || format!("the rule {}", quote(&rule.name)));
    let fields = TargetFields::new(definition, job)?;
    UserRuleTarget::begin(cx, job, rule, FieldSource::Written(fields))
}

pub fn begin_anonymous(
    cx: &mut EvalContext,
    loader: &mut DefinitionLoader,
    job: &mut TargetJob,
) -> Result<Suspended> {
    let Target::Anonymous(rules, node) = cx.names.target(job.target).clone() else {
        unreachable!("a job without a definition is anonymous")
    };
    let TargetNode::Abstract { node_type, string_fields, target_fields } =
        cx.nodes.get(node).clone()
    else {
        unreachable!("a value node needs no job")
    };
    let types = || rules.rules.iter().map(|(node_type, ..)| &**node_type);
    let (_, name, span) =
        rules.rules.iter().find(|(known, ..)| *known == node_type).ok_or_else(|| {
            error!("the rule map has no rule for nodes of type {}", quote(&node_type))
                .label(rules.span, format!("this maps {}", quote_all(types())))
                .suggest(&node_type, types())
        })?;
    let rule = loader.rule(cx, name, *span)?;
    UserRuleTarget::begin(cx, job, rule, FieldSource::Node { rules, string_fields, target_fields })
}

impl UserRuleTarget {
    fn begin(
        cx: &mut EvalContext,
        job: &mut TargetJob,
        rule: Rc<UserRule>,
        source: FieldSource,
    ) -> Result<Suspended> {
        let config_fields = source.strings(cx, &rule.config_fields, None)?.into_iter().collect();
        let mut this = Box::new(Self {
            rule: rule.clone(),
            source,
            config_fields,
            target_fields: Vec::new(),
            has_requested_anonymous: false,
        });
        for name in &rule.target_fields {
            let targets = this.source.targets(cx, name)?;
            this.request(cx, job, name, DepKind::Declared, &targets)?;
        }
        for (name, targets) in &rule.implicit {
            this.request(cx, job, name, DepKind::Implicit, targets)?;
        }
        Ok(this)
    }

    /// Asks for the `targets` of the field `name`, in each of its transitions.
    fn request(
        &mut self,
        cx: &mut EvalContext,
        job: &mut TargetJob,
        name: &Str,
        edge: DepKind,
        targets: &[(TargetId, Span)],
    ) -> Result<()> {
        let first = job.requests.len();
        for transition in self.transitions(cx, job, name)? {
            job.request(edge, targets.iter().copied(), &transition);
        }
        let names = targets.iter().map(|(target, _)| Value::Name(*target)).collect();
        self.target_fields.push(((name.clone(), names), first..job.requests.len()));
        Ok(())
    }

    fn transitions(&self, cx: &mut EvalContext, job: &TargetJob, field: &str) -> Result<Vec<Map>> {
        let Some(program) = self.rule.transitions.get(field) else {
            return Ok(vec![Map::default()]);
        };
        let scope = EvalScope::Transition { fields: &self.config_fields };
        let value = program.run(cx, &job.configuration, scope)?;
        let site =
            ValueSite { role: ValueRole::Other("the transitions of a field"), ..program.site() };
        Operand { site, value }
            .items(cx, "a list of maps", |transition| transition.as_map().cloned())
    }

    fn anonymous_targets(
        &self,
        cx: &mut EvalContext,
        graph: &TargetGraph,
        job: &TargetJob,
        field: &AnonymousField,
    ) -> Result<Vec<(TargetId, Span)>> {
        let providing = self.target_fields.iter().find(|((name, _), _)| *name == field.target);
        let answers = providing.and_then(|(_, requests)| job.answers.get(requests.clone()));
        let mut targets = Vec::new();
        for dependency in answers.unwrap_or_default().iter().map(|id| graph.get(*id)) {
            let (label, provider) = (cx.label(dependency.target), quote(&field.provider));
            let provides = &dependency.result.provides;
            let value = provides.get(&field.provider).cloned().ok_or_else(|| {
                error!("{label} does not provide {provider}")
                    .label(
                        field.span,
                        format!("this needs it of each target in {}", quote(&field.target)),
                    )
                    .suggest(&field.provider, provides.keys().map(|key| &**key))
            })?;
            let subject = format!("the provider {provider} of {label}");
            let operand = Operand {
                site: ValueSite { span: field.span, role: ValueRole::Other(&subject) },
                value,
            };
            for node in operand.items(cx, "a list of nodes", Value::as_node)? {
                let target = Target::Anonymous(field.rules.clone(), node);
                targets.push((cx.names.intern(target), field.span));
            }
        }
        Ok(targets)
    }

    fn evaluate(
        &mut self,
        cx: &mut EvalContext,
        graph: &TargetGraph,
        job: &TargetJob,
    ) -> Result<JobOutput> {
        let (rule, dependencies) = (&self.rule, job.dependencies(graph));
        let mut fields = self.source.strings(cx, &rule.string_fields, Some(&dependencies))?;
        fields.extend_from_slice(self.config_fields.entries());
        fields.extend(self.target_fields.drain(..).map(|(entry, _)| entry));
        let (used, tainted) = match &self.source {
            FieldSource::Written(fields) => (fields.environment.clone(), fields.tainted(cx)?),
            FieldSource::Node { .. } => Default::default(),
        };
        let used = Map::union(&[&used, &rule.config_vars]);
        let mut record =
            job.make_record(cx, graph, &used, Map::union(&[&tainted, &rule.tainted]))?;
        job.declare_origin(cx, &mut record);
        let rule_scope = RuleScope {
            fields: &fields.into_iter().collect(),
            dependencies: &dependencies,
            tainted: &rule.tainted,
        };
        match rule.expression.run(cx, &job.configuration, EvalScope::Rule(&rule_scope))? {
            Value::Result(result) => Ok((result, record)),
            other => {
                let site = ValueSite {
                    role: ValueRole::Other("the value of a rule"),
                    ..rule.expression.site()
                };
                Err(site.mismatch(cx, &other, "a `RESULT`"))
            }
        }
    }
}

impl Continuation for UserRuleTarget {
    fn resume(&mut self, cx: &mut EvalContext, graph: &TargetGraph, job: &mut TargetJob) -> Polled {
        if std::mem::replace(&mut self.has_requested_anonymous, true) {
            return self.evaluate(cx, graph, job).map(Poll::Ready);
        }
        for field in &self.rule.clone().anonymous {
            let targets = self.anonymous_targets(cx, graph, job, field)?;
            self.request(cx, job, &field.name, DepKind::Anonymous, &targets)?;
        }
        Ok(Poll::Pending)
    }
}

impl FieldSource {
    /// Evaluates the string fields `names`. With `dependencies` they can use `outs`.
    fn strings(
        &self,
        cx: &mut EvalContext,
        names: &[Str],
        dependencies: Option<&DepResults>,
    ) -> Result<Vec<MapEntry>> {
        let field = |name: &Str| match self {
            Self::Written(fields) => {
                let scope = dependencies
                    .map_or(EvalScope::EarlyField, |dependencies| fields.late(dependencies));
                let field = fields.list(cx, name, scope)?;
                field.strings(cx)?;
                Ok((name.clone(), field.value))
            }
            Self::Node { rules, string_fields, target_fields } => {
                let list = node_field(name, string_fields, target_fields, "strings", rules)?;
                Ok((name.clone(), Value::List(list)))
            }
        };
        names.iter().map(field).collect()
    }

    fn targets(&self, cx: &mut EvalContext, name: &str) -> Result<Vec<(TargetId, Span)>> {
        match self {
            Self::Written(fields) => fields.targets(cx, name),
            Self::Node { rules, string_fields, target_fields } => {
                let nodes = node_field(name, target_fields, string_fields, "targets", rules)?;
                let target =
                    |node| (cx.names.intern(Target::Anonymous(rules.clone(), node)), rules.span);
                Ok(nodes.iter().filter_map(Value::as_node).map(target).collect())
            }
        }
    }
}

/// Returns the field `name` of a node, which belongs in `right` and not in `wrong`.
fn node_field(
    name: &str,
    right: &Map,
    wrong: &Map,
    expected: &str,
    rules: &RuleMap,
) -> Result<List> {
    if wrong.get(name).is_some_and(Value::is_true) {
        return Err(error!("the field {} of a node must have {expected}", quote(name))
            .label(rules.span, "the rule that this gives for the node says so"));
    }
    Ok(right.get(name).and_then(Value::as_list).cloned().unwrap_or_default())
}
