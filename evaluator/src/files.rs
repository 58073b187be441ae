//! Reads and parses each description file once. Only [`parse`] knows a file's syntax.

use std::rc::Rc;

use belljar_json::{JsonNode, SourceText};
use belljar_path as path;
use rustc_hash::FxHashMap;

use crate::context::EvalContext;
use crate::description::{Definition, DescriptionFile, SourceMap};
use crate::error::{EvalError, Result, error, quote, quote_all};
use crate::host::{Description, DescriptionKind, EntryKind, RootError, Span};
use crate::jst;
use crate::value::{ModuleId, NameKind, QualifiedName};

/// A file that does not parse is kept as its error.
#[derive(Default)]
pub struct FileCache(FxHashMap<(ModuleId, u8), Result<Rc<DescriptionFile>>>);

impl FileCache {
    /// Returns a module's file of this kind. `wanted_at` is the name that leads to the file.
    pub fn load(
        &mut self,
        cx: &mut EvalContext,
        module: ModuleId,
        kind: DescriptionKind,
        wanted_at: Option<Span>,
    ) -> Result<Rc<DescriptionFile>> {
        if let Some(file) = self.0.get(&(module, kind as u8)) {
            return file.clone();
        }
        let description = read(cx, module, kind, wanted_at)?;
        let file = parse(cx, kind, &description)
            .map(|(sources, root)| Rc::new(DescriptionFile { sources, module, root }));
        self.0.insert((module, kind as u8), file.clone());
        file
    }

    /// Returns the definition of a rule or an expression, which must exist.
    pub fn definition(
        &mut self,
        cx: &mut EvalContext,
        name: &QualifiedName,
        kind: DescriptionKind,
        wanted_at: Option<Span>,
    ) -> Result<Definition> {
        let noun = if kind == DescriptionKind::Rules { "rule" } else { "expression" };
        if name.kind != NameKind::Plain {
            return Err(error!("a reference to sources cannot name any {noun}")
                .label(wanted_at, "expected a name"));
        }
        let file = self.load(cx, name.module, kind, wanted_at)?;
        file.definition(&name.name).ok_or_else(|| {
            let module = cx.module_label(name.module);
            error!("there is no {noun} {} in {module}", quote(&name.name))
                .label(wanted_at, format!("unknown {noun}"))
                .help(format!("it defines: {}", quote_all(file.names())))
                .suggest(&name.name, file.names())
        })
    }
}

fn read(
    cx: &EvalContext,
    id: ModuleId,
    kind: DescriptionKind,
    wanted_at: Option<Span>,
) -> Result<Description> {
    let module = cx.names.module(id);
    if module.path.contains('\0') {
        return Err(
            EvalError::new("the name of a module cannot contain NUL").label(wanted_at, "here")
        );
    }
    cx.host.read_description(module.repository, kind, &module.path).map_err(|error| match error {
        RootError::Unusable(cause) => EvalError::new(cause).label(wanted_at, "needed here"),
        RootError::Missing(cause) => {
            let similar = similar_paths(cx, id, &module.path, |kind| kind == EntryKind::Directory);
            EvalError::new(cause)
                .label(wanted_at, format!("this refers to {}", cx.module_label(id)))
                .suggest(&module.path, similar.iter().map(String::as_str))
        }
    })
}

/// A targets file that is not JSON may be in jst's language.
pub fn parse(
    cx: &mut EvalContext,
    kind: DescriptionKind,
    description: &Description,
) -> Result<(SourceMap, JsonNode)> {
    let (text, sources) =
        (SourceText::decode(&description.content), SourceMap::of_json(description.id));
    let document = match belljar_json::parse(&text) {
        Ok(document) => document,
        Err(_)
            if kind == DescriptionKind::Targets
                && let Some(departure) = jst::departure_from_json(&text) =>
        {
            // A file that has begun with JSON's quoted keys may be meant as JSON, and have a slip.
            let has_quotes = text.as_str()[..departure.start as usize].contains('"');
            let line = text.position(departure.start).line;
            let note = format!("line {line} is not JSON, so the file is read in jst's language");
            let lowered = jst::lower_targets(cx, sources.span(departure), &text);
            return lowered.map_err(|error| if has_quotes { error.note(note) } else { error });
        }
        Err(error) => {
            let line = text.position(error.span.start).line;
            return Err(sources.syntax_error(&format!("invalid JSON on line {line}: "), error));
        }
    };
    for duplicate in &document.duplicates {
        cx.warn(sources.duplicate_key(&duplicate.key, duplicate.kept, duplicate.dropped));
    }
    sources.object(&document.root, "a description file")?;
    Ok((sources, document.root))
}

/// Parses JSON that the host has made. `subject` says what it is.
pub fn parse_json(text: &str, subject: &str) -> Result<JsonNode> {
    let document = belljar_json::parse(&SourceText::decode(text.as_bytes()))
        .map_err(|error| error!("{subject} is invalid: {}", error.message))?;
    Ok(document.root)
}

/// Lists what a missing `path` may be a misspelling of: its first missing component is replaced
/// by each entry of that directory in the workspace.
pub fn similar_paths(
    cx: &EvalContext,
    module: ModuleId,
    path: &str,
    fits: fn(EntryKind) -> bool,
) -> Vec<String> {
    let repository = cx.names.module(module).repository;
    let mut directories: Vec<_> = [""].into_iter().chain(path::ancestors(path)).collect();
    while let Some(directory) = directories.pop() {
        let Ok(entries) = cx.host.list_directory(repository, directory) else { continue };
        let below = path[directory.len()..].trim_start_matches('/');
        let rest = below.find('/').map_or("", |slash| &below[slash..]);
        let fits = |kind| if rest.is_empty() { fits(kind) } else { kind == EntryKind::Directory };
        let entries = entries.iter().filter(|entry| fits(entry.kind));
        return entries.map(|entry| path::join(directory, &entry.name) + rest).collect();
    }
    Vec::new()
}
