//! What the host is told of a finished analysis. The JSON is that of justbuild's dumps.

use std::collections::BTreeMap;

use crate::analysis::{AnalysedId, AnalysedTarget, DepKind, TargetGraph, TargetRecord};
use crate::context::EvalContext;
use crate::error::{EvalError, Result};
use crate::files::FileCache;
use crate::host::{DescriptionKind, Report, Span, Staged, Summary};
use crate::operand::{ValueRole, ValueSite};
use crate::stage::{self, CheckedStage};
use crate::value::{Map, RuleMap, Str, Target, Value};

/// `analyse` prints at most so many characters of one entry of a provider.
const MAX_SUMMARY_LINE: usize = 4096;

pub fn summary(
    cx: &mut EvalContext,
    files: &mut FileCache,
    graph: &TargetGraph,
    root: AnalysedId,
) -> Result<Summary> {
    let (root, of_source) = (graph.get(root), TargetRecord::default());
    let record = root.record.as_deref().unwrap_or(&of_source);
    let span = definition_span(cx, files, root)?;
    Ok(Summary {
        target: cx.json(&cx.full_name(root.target)),
        effective_configuration: cx.json(&record.configuration.clone().into()),
        origin: record.origin,
        artifacts: checked_stage(cx, span, &root.result.artifacts)?,
        runfiles: checked_stage(cx, span, &root.result.runfiles)?,
        tainted: record.tainted.keys().map(Str::to_string).collect(),
        exports: graph.exports,
    })
}

/// Built-in rules hand on paths as they were spelt, so they are not checked until they are used.
fn checked_stage(cx: &EvalContext, span: Option<Span>, map: &Map) -> Result<Vec<Staged>> {
    let Some(span) = span else {
        // The host has checked what the serve endpoint sent.
        return Ok(stage::staged(map.entries()));
    };
    let site = ValueSite { span, role: ValueRole::Other("the requested target") };
    let stage = CheckedStage::new(cx, map, &site)?;
    stage.check_top(cx, &site)?;
    let is_nameless = map.len() == 1 && map.get("").is_some();
    Ok(stage::staged(if is_nameless { map.clone() } else { stage.into_map() }.entries()))
}

/// Locates the requested target's name in its file, or for a source the start of that file. Returns
/// `None` if only the serve endpoint has the file.
fn definition_span(
    cx: &mut EvalContext,
    files: &mut FileCache,
    root: &AnalysedTarget,
) -> Result<Option<Span>> {
    let Target::Named(name) = cx.names.target(root.target).clone() else {
        return Err(EvalError::new("an anonymous target cannot be requested"));
    };
    if cx.names.is_absent(name.module) {
        return Ok(None);
    }
    let file = files.load(cx, name.module, DescriptionKind::Targets, None)?;
    let definition = file.definition(&name.name);
    Ok(Some(definition.map_or(file.focus(&file.root), |definition| definition.name_span())))
}

pub fn report(cx: &EvalContext, graph: &TargetGraph, root: AnalysedId, report: Report) -> String {
    let root = graph.get(root);
    let provides = &root.result.provides;
    cx.json(&match report {
        Report::Provides => provides.clone().into(),
        Report::Vars => root.configuration().keys().cloned().map(Value::String).collect(),
        Report::Targets => targets(cx, graph.rule_targets()),
        Report::ExportTargets => {
            targets(cx, graph.rule_targets().filter(|(_, record)| record.is_export))
        }
        Report::TargetsGraph => targets_graph(cx, graph),
        Report::Anonymous => anonymous(cx, graph),
        Report::Nodes => nodes(cx, provides.clone().into()),
        Report::ProvidesSummary => object(
            provides.entries().iter().map(|(key, value)| (key.clone(), outline(cx, value).into())),
        ),
    })
}

fn object(entries: impl Iterator<Item = (Str, Value)>) -> Value {
    Map::from_iter(entries).into()
}

/// Lists each target's configurations, in nested maps with a level for each part of its name.
fn targets<'a>(
    cx: &EvalContext,
    targets: impl Iterator<Item = (&'a AnalysedTarget, &'a TargetRecord)>,
) -> Value {
    #[derive(Default)]
    struct NameTree {
        below: BTreeMap<Str, NameTree>,
        configurations: BTreeMap<String, Value>,
    }

    fn describe(level: NameTree) -> Value {
        match level.configurations.is_empty() {
            true => object(level.below.into_iter().map(|(part, level)| (part, describe(level)))),
            false => level.configurations.into_values().collect(),
        }
    }

    let mut top = NameTree::default();
    for (target, record) in targets {
        let parts = cx.full_name(target.target).children();
        let parts = parts.iter().filter_map(Value::as_str);
        let level =
            parts.fold(&mut top, |level, part| level.below.entry(part.clone()).or_default());
        let configuration = Value::from(record.configuration.clone());
        level.configurations.insert(cx.json(&configuration), configuration);
    }
    describe(top)
}

fn targets_graph(cx: &EvalContext, graph: &TargetGraph) -> Value {
    let key = |target: &AnalysedTarget| {
        let configuration = target.record.as_ref()?.configuration.clone();
        Some(Str::from(cx.json(&vec![Value::Name(target.target), configuration.into()].into())))
    };
    object(graph.rule_targets().filter_map(|(target, record)| {
        let edges = |kind: DepKind| {
            let ids = record.dependencies.iter().filter(|(edge, _)| *edge == kind);
            ids.filter_map(|(_, id)| key(graph.get(*id))).map(Value::String).collect()
        };
        let kinds = [
            ("declared", DepKind::Declared),
            ("implicit", DepKind::Implicit),
            ("anonymous", DepKind::Anonymous),
        ];
        Some((key(target)?, Value::object(kinds.map(|(name, kind)| (name, edges(kind))))))
    }))
}

fn anonymous(cx: &EvalContext, graph: &TargetGraph) -> Value {
    let (mut roots, mut rule_maps) = (Vec::new(), BTreeMap::new());
    for (target, _) in graph.rule_targets() {
        if let Target::Anonymous(rules, node) = cx.names.target(target.target) {
            roots.push(Value::Node(*node));
            rule_maps.entry(rules.hash.clone()).or_insert_with(|| rule_map(cx, rules));
        }
    }
    Value::object([
        ("nodes", nodes(cx, roots.into())),
        ("rule_maps", object(rule_maps.into_iter())),
    ])
}

fn rule_map(cx: &EvalContext, rules: &RuleMap) -> Value {
    object(rules.rules.iter().map(|(node_type, rule, _)| (node_type.clone(), cx.qualified(rule))))
}

/// Maps the id of each node that can be reached from `value` to its description.
fn nodes(cx: &EvalContext, value: Value) -> Value {
    let nodes = value.walk(|value| cx.nodes.children(value)).filter_map(|value| value.as_node());
    object(nodes.map(|node| (cx.node_hash(node), cx.nodes.get(node).description())))
}

/// Prints a value with each of its entries on a line, indented by two spaces.
fn outline(cx: &EvalContext, value: &Value) -> String {
    let line = |value: &Value| cx.json_within(value, MAX_SUMMARY_LINE);
    let member = |(key, value): &(Str, Value)| {
        format!("{}: {}", line(&Value::String(key.clone())), line(value))
    };
    let (open, lines, close): (_, Vec<_>, _) = match value {
        Value::List(list) => ('[', list.iter().map(line).collect(), ']'),
        Value::Map(map) => ('{', map.entries().iter().map(member).collect(), '}'),
        Value::Result(result) => return outline(cx, &result.description()),
        other => return line(other),
    };
    let lines: Vec<_> = lines.iter().map(|line| format!("\n  {line}")).collect();
    format!("{open}{}\n{close}", lines.join(","))
}
