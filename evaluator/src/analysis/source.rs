//! Targets that stand for what is in the workspace.

use std::rc::Rc;

use belljar_path as path;

use crate::context::EvalContext;
use crate::error::{EvalError, Result, error, quote};
use crate::files::{FileCache, similar_paths};
use crate::glob;
use crate::host::{DescriptionKind, EntryKind, RootError, SourceKind, Span};
use crate::value::{Map, NameKind, QualifiedName, TargetResult, Value};

/// Returns the result of a source. `span` is where a description refers to it.
pub fn analyse(
    cx: &mut EvalContext,
    files: &mut FileCache,
    source: &QualifiedName,
    span: Option<Span>,
) -> Result<Rc<TargetResult>> {
    let kind = match source.kind {
        NameKind::Glob => return matching_files(cx, source, span).map(TargetResult::of_stage),
        NameKind::Plain | NameKind::File => SourceKind::File,
        NameKind::Symlink => SourceKind::Symlink,
        NameKind::Tree => SourceKind::Tree,
    };
    let inside = path::inside(&source.name).ok_or_else(|| {
        error!("the source {} is not inside its module", quote(&source.name))
            .label(span, "a source must be named by a relative path that does not lead upwards")
            .help(r#"name the module that has it: ["module", "file"]"#)
    })?;
    let module = cx.names.module(source.module);
    let path = match &*inside {
        path::TOP => module.path.to_string(),
        inside => path::join(&module.path, inside),
    };
    match cx.host.identify_source(module.repository, &path, kind) {
        Ok(artifact) => Ok(TargetResult::of_artifact(source.name.clone(), artifact)),
        Err(RootError::Unusable(cause)) => Err(EvalError::new(cause).label(span, "needed here")),
        Err(RootError::Missing(cause)) => Err(missing(cx, files, source, &path, cause, span)),
    }
}

fn missing(
    cx: &mut EvalContext,
    files: &mut FileCache,
    source: &QualifiedName,
    path: &str,
    cause: String,
    span: Option<Span>,
) -> EvalError {
    let fits = match source.kind {
        NameKind::Tree => |kind| kind == EntryKind::Directory,
        _ => |kind| kind != EntryKind::Directory,
    };
    let prefix = path::join(&cx.names.module(source.module).path, "");
    let similar = similar_paths(cx, source.module, path, fits);
    let similar = similar.iter().filter_map(|path| path.strip_prefix(&prefix));
    let targets = (source.kind == NameKind::Plain)
        .then(|| files.load(cx, source.module, DescriptionKind::Targets, span));
    let Some(Ok(targets)) = targets else {
        return EvalError::new(cause).label(span, "not found").suggest(&source.name, similar);
    };
    let (name, module) = (quote(&source.name), cx.module_label(source.module));
    error!("there is no target or source file {name} in {module}")
        .label(span, "not found")
        .note(cause)
        .suggest(&source.name, targets.names().chain(similar))
}

fn matching_files(cx: &EvalContext, pattern: &QualifiedName, span: Option<Span>) -> Result<Map> {
    let module = cx.names.module(pattern.module);
    let failed = |(RootError::Missing(cause) | RootError::Unusable(cause))| {
        EvalError::new(cause).label(span, "needed by this pattern")
    };
    let entries = match cx.host.list_directory(module.repository, &module.path) {
        // A module needs a directory only in the target root.
        Err(RootError::Missing(_)) => Vec::new(),
        entries => entries.map_err(failed)?,
    };
    let matching = entries.iter().filter(|entry| {
        entry.kind != EntryKind::Directory && glob::matches(&pattern.name, &entry.name)
    });
    matching
        .map(|entry| {
            let path = path::join(&module.path, &entry.name);
            let artifact = cx.host.identify_source(module.repository, &path, SourceKind::File);
            Ok((entry.name.as_str().into(), Value::Artifact(artifact.map_err(failed)?)))
        })
        .collect()
}
