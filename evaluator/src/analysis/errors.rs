//! Ties errors to the targets whose analysis met them.

use belljar_json::{self as json, JsonNode};

use super::{AnalysedTarget, BuiltInRule, DepRequest, TargetGraph, TargetJob};
use crate::context::EvalContext;
use crate::description::{Definition, DescriptionFile};
use crate::error::{EvalError, error, quote};
use crate::host::Span;
use crate::value::{Map, Target, TargetId, Value};

/// Without the full trace, a conflict names so many of the dependencies behind it.
const SOURCES_SHOWN: usize = 5;

/// Adds the target that failed, which is the last of `jobs`, and the targets that needed it.
pub fn add_context(
    cx: &mut EvalContext,
    graph: &TargetGraph,
    jobs: &[TargetJob],
    root: TargetId,
    mut error: EvalError,
) -> EvalError {
    let Some((last, waiting)) = jobs.split_last() else {
        return error.last_note(format!("while analysing {}", cx.label(root)));
    };
    error = name_sources_of_conflict(cx, graph, last, error);
    if let (Target::Named(_), None, Some(requester)) =
        (cx.names.target(last.target), &last.definition, waiting.last())
    {
        // An absent target has no text of its own to point at.
        error = error.label(locate(cx, requester, awaited(requester)), "needed here");
    }
    let nearest_named = jobs.iter().rev().find_map(|job| job.definition.as_ref());
    if let Some(definition) = nearest_named
        && !error.places().any(|place| definition.contains(place))
    {
        error = error.requester(definition.name_span(), "while analysing this target");
    }
    if cx.options.full_trace {
        let describe = |job: &TargetJob| configured(cx, &job.label, &job.configuration);
        error = error.last_note(format!("while analysing {}", describe(last)));
        for job in waiting.iter().rev() {
            error = error.last_note(format!("needed by {}", describe(job)));
        }
        return error;
    }
    let needed_by = match waiting {
        [] => String::new(),
        [only] => format!(", needed by {}", only.label),
        [first, between @ ..] => {
            format!(", needed by {} through {} more", first.label, between.len())
        }
    };
    error.last_note(format!("while analysing {}{needed_by}", last.label))
}

/// Names the dependencies from which the values in a conflict came.
fn name_sources_of_conflict(
    cx: &EvalContext,
    graph: &TargetGraph,
    job: &TargetJob,
    error: EvalError,
) -> EvalError {
    let has_origin = |value: &&Value| value.as_artifact().is_some() || value.as_node().is_some();
    let culprits: Vec<_> = error.conflicting().iter().filter(has_origin).cloned().collect();
    if culprits.is_empty() {
        return error;
    }
    let mut seen = rustc_hash::FxHashSet::default();
    let dependencies = job.answers.iter().filter(|id| seen.insert(**id)).map(|id| graph.get(*id));
    let note = |analysed: &AnalysedTarget| {
        let mut content = Value::Result(analysed.result.clone()).walk(Value::children);
        let found =
            content.find_map(|value| culprits.iter().position(|culprit| *culprit == value))?;
        let source = configured(cx, &cx.label(analysed.target), &analysed.configuration());
        Some(format!("{} comes from {source}", if found == 0 { "the first" } else { "the second" }))
    };
    let shown = if cx.options.full_trace { usize::MAX } else { SOURCES_SHOWN };
    dependencies.filter_map(note).take(shown).fold(error, EvalError::note)
}

/// Prints `[target, configuration]`, without the variables that are not set.
fn configured(cx: &EvalContext, label: &str, configuration: &Map) -> String {
    let set = configuration.entries().iter().filter(|(_, value)| !value.is_null());
    format!("[{label},{}]", cx.show(&Map::from_sorted(set.cloned().collect()).into()))
}

/// Narrows an error about the request that `job` is waiting for to the dependency's own name.
pub fn narrow_to_dependency(
    cx: &mut EvalContext,
    job: Option<&TargetJob>,
    error: EvalError,
) -> EvalError {
    let Some(job) = job else { return error };
    let request = awaited(job);
    error.narrow(request.span, locate(cx, job, request))
}

/// Makes the error for a cycle, in which the last of `jobs` has asked for the first.
pub fn cycle(cx: &mut EvalContext, jobs: &[TargetJob]) -> EvalError {
    let edges =
        jobs.iter().map(|job| (cx.label(awaited(job).target), locate(cx, job, awaited(job))));
    let edges = edges.collect();
    EvalError::cycle("the dependencies", "needs", edges, cx.options.full_trace)
}

pub fn too_many_targets(cx: &EvalContext, job: &TargetJob) -> EvalError {
    let limit = cx.options.target_limit;
    error!("the analysis needs more than {limit} configured targets")
        .label(job.definition.as_ref().map(Definition::name_span), "this one exceeds the limit")
        .note(format!("its configuration is {}", cx.show(&job.configuration.clone().into())))
        .help("look for a target that depends on itself in ever new configurations")
}

pub fn untainted(
    cx: &mut EvalContext,
    job: &TargetJob,
    request: &DepRequest,
    taint: &str,
) -> EvalError {
    let (dependency, span) = (cx.label(request.target), locate(cx, job, request));
    let quoted = quote(taint);
    error!("the target is not tainted with {quoted}, but its dependency {dependency} is")
        .label(span, format!("tainted with {quoted}"))
        .help(format!(r#"add "tainted": [{}] to the target"#, cx.show(&taint.into())))
}

/// Offers a built-in rule of a similar name in place of a `rule` that could not be found.
pub fn suggest_built_in(error: EvalError, rule: &JsonNode, span: Span) -> EvalError {
    match rule.as_str() {
        Some(name)
            if error.places().next() == Some(span)
                && json::nearest(name, BuiltInRule::names()).is_some() =>
        {
            error!("there is no rule {}", quote(name))
                .label(span, "unknown rule")
                .suggest(name, BuiltInRule::names())
        }
        _ => error,
    }
}

fn awaited(job: &TargetJob) -> &DepRequest {
    &job.requests[job.asked]
}

/// Finds where the dependency's name is written. A computed name is blamed on its field.
fn locate(cx: &mut EvalContext, job: &TargetJob, request: &DepRequest) -> Span {
    let Some(definition) = &job.definition else { return request.span };
    let fields = definition.node().as_object().unwrap_or_default().iter().map(|field| &field.value);
    let mut fields = fields.filter(|field| definition.file.covers(field.span, request.span));
    let exact =
        fields.next().and_then(|field| find_name(cx, &definition.file, field, request.target));
    exact.unwrap_or(request.span)
}

fn find_name(
    cx: &mut EvalContext,
    file: &DescriptionFile,
    node: &JsonNode,
    target: TargetId,
) -> Option<Span> {
    let is_flat =
        |items: &[JsonNode]| items.iter().all(|item| item.as_str().is_some() || item.is_null());
    if (node.as_str().is_some() || node.as_array().is_some_and(is_flat))
        && file
            .literal_name(cx, node)
            .is_ok_and(|name| Target::Named(name) == *cx.names.target(target))
    {
        return Some(file.focus(node));
    }
    let items = node.as_array().unwrap_or_default().iter();
    let members = node.as_object().unwrap_or_default().iter().map(|member| &member.value);
    items.chain(members).find_map(|inner| find_name(cx, file, inner, target))
}
