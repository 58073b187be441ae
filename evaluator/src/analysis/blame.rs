//! Ties errors to the targets whose analysis met them.

use belljar_json::{self as json, JsonNode};

use super::{Analysed, BuiltIn, Graph, Job, Request};
use crate::context::Context;
use crate::error::{Error, quote};
use crate::file::File;
use crate::host::Span;
use crate::name::{Target, TargetId};
use crate::value::{Map, Value};

/// How many of the dependencies behind a conflict are named without the full trace.
const SOURCES_SHOWN: usize = 5;

/// Adds on whose behalf the last of `jobs` failed.
pub fn explain(
    cx: &mut Context,
    graph: &Graph,
    jobs: &[Job],
    root: TargetId,
    mut error: Error,
) -> Error {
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
        error = error.last_note(format!(
            "while analysing {}",
            configured(cx, &last.label, &last.configuration)
        ));
        for job in waiting.iter().rev() {
            error = error
                .last_note(format!("needed by {}", configured(cx, &job.label, &job.configuration)));
        }
        return error;
    }
    error.last_note(match waiting {
        [] => format!("while analysing {}", last.label),
        [only] => format!("while analysing {}, needed by {}", last.label, only.label),
        [first, between @ ..] => {
            format!(
                "while analysing {}, needed by {} through {} more",
                last.label,
                first.label,
                between.len()
            )
        }
    })
}

/// Names the dependencies from which the values in a conflict came.
fn name_sources_of_conflict(cx: &Context, graph: &Graph, job: &Job, error: Error) -> Error {
    let is_telling = |value: &&Value| value.as_artifact().is_some() || value.as_node().is_some();
    let culprits: Vec<_> = error.conflicting().iter().filter(is_telling).cloned().collect();
    if culprits.is_empty() {
        return error;
    }
    let mut seen = rustc_hash::FxHashSet::default();
    let dependencies = job.answers.iter().filter(|id| seen.insert(**id)).map(|id| graph.get(*id));
    let note = |analysed: &Analysed| {
        let mut content = Value::Result(analysed.result.clone()).walk(Value::children);
        let found =
            content.find_map(|value| culprits.iter().position(|culprit| *culprit == value))?;
        let configuration =
            analysed.derivation.as_ref().map(|derivation| derivation.configuration.clone());
        let source = configured(cx, &cx.label(analysed.target), &configuration.unwrap_or_default());
        Some(format!("{} comes from {source}", if found == 0 { "the first" } else { "the second" }))
    };
    let shown = if cx.options.full_trace { usize::MAX } else { SOURCES_SHOWN };
    dependencies.filter_map(note).take(shown).fold(error, Error::note)
}

/// `[target, configuration]`, without the variables that are not set.
fn configured(cx: &Context, label: &str, configuration: &Map) -> String {
    let set = configuration.entries().iter().filter(|(_, value)| !value.is_null());
    format!("[{label},{}]", cx.show(&Map::from_sorted(set.cloned().collect()).into()))
}

/// Narrows an error about the request that `job` is waiting for to the dependency's own name.
pub fn pinpoint(cx: &mut Context, job: Option<&Job>, error: Error) -> Error {
    let Some(job) = job else { return error };
    let request = awaited(job);
    error.narrow(request.span, locate(cx, job, request))
}

/// The last of `jobs` has asked for the first.
pub fn cycle(cx: &mut Context, jobs: &[Job]) -> Error {
    let edges =
        jobs.iter().map(|job| (cx.label(awaited(job).target), locate(cx, job, awaited(job))));
    let edges = edges.collect();
    Error::cycle("the dependencies", "needs", edges, cx.options.full_trace)
}

pub fn too_many_targets(cx: &Context, job: &Job) -> Error {
    Error::new(format!(
        "the analysis needs more than {} configured targets",
        cx.options.target_limit
    ))
    .label(
        job.definition.as_ref().map(|definition| definition.name_span()),
        "this one exceeds the limit",
    )
    .note(format!("its configuration is {}", cx.show(&job.configuration.clone().into())))
    .help("look for a target that depends on itself in ever new configurations")
}

pub fn untainted(cx: &mut Context, job: &Job, request: &Request, taint: &str) -> Error {
    let (dependency, span) = (cx.label(request.target), locate(cx, job, request));
    Error::new(format!(
        "the target is not tainted with {}, but its dependency {dependency} is",
        quote(taint)
    ))
    .label(span, format!("tainted with {}", quote(taint)))
    .help(format!(r#"add "tainted": [{}] to the target"#, cx.show(&taint.into())))
}

/// For a `rule` that could not be found: offers a built-in rule of a similar name.
pub fn suggest_built_in(error: Error, rule: &JsonNode, span: Span) -> Error {
    match rule.as_str() {
        Some(name)
            if error.places().next() == Some(span)
                && json::nearest(name, BuiltIn::names()).is_some() =>
        {
            Error::new(format!("there is no rule {}", quote(name)))
                .label(span, "unknown rule")
                .suggest(name, BuiltIn::names())
        }
        _ => error,
    }
}

fn awaited(job: &Job) -> &Request {
    &job.requests[job.asked]
}

/// Where the dependency's name is written. If it was computed, that is the field.
fn locate(cx: &mut Context, job: &Job, request: &Request) -> Span {
    let Some(definition) = job.definition.as_ref().filter(|it| it.contains(request.span)) else {
        return request.span;
    };
    let fields = definition.node().as_object().unwrap_or_default().iter().map(|field| &field.value);
    let mut fields =
        fields.filter(|field| (field.span.start..field.span.end).contains(&request.span.start));
    let exact =
        fields.next().and_then(|field| find_name(cx, &definition.file, field, request.target));
    exact.unwrap_or(request.span)
}

fn find_name(cx: &mut Context, file: &File, node: &JsonNode, target: TargetId) -> Option<Span> {
    let is_flat =
        |items: &[JsonNode]| items.iter().all(|item| item.as_str().is_some() || item.is_null());
    if (node.as_str().is_some() || node.as_array().is_some_and(is_flat))
        && cx
            .literal_name(file, node)
            .is_ok_and(|name| Target::Named(name) == *cx.names.target(target))
    {
        return Some(file.focus(node));
    }
    let items = node.as_array().unwrap_or_default().iter();
    let members = node.as_object().unwrap_or_default().iter().map(|member| &member.value);
    items.chain(members).find_map(|inner| find_name(cx, file, inner, target))
}
