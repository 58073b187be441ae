//! Finds what belljar accepts and justbuild 1.6.5 refuses.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use belljar_base::path;
use belljar_graph::{Artifact, ArtifactIndex, DescriptionKind, Graph};
use belljar_json::{JsonNode, JsonValue, SourceText, TextRange};
use belljar_report::{Diagnostic, MAX_FILE_BYTES, Place, SourceFile};
use belljar_roots::{Repositories, Root, RootEntry, RootEntryKind};
use belljar_store::leads_upwards;

/// So many uses of one extension are shown for each file.
const PLACES_SHOWN: usize = 5;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Extension {
    Jst,
    Utf16,
    Comment,
    TrailingComma,
    MapInQuotedList,
    EscapedNonAscii,
}

impl Extension {
    /// Returns what it is called, and what to do in its place.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Jst => ("jst's language", "`belljar eval --targets FILE` prints it as JSON"),
            Self::Utf16 => ("UTF-16", "save the file as UTF-8"),
            Self::Comment => {
                ("comments", "remove it, or make it the value of an extra key in an expression")
            }
            Self::TrailingComma => ("trailing commas", "remove the comma"),
            Self::MapInQuotedList => (
                "a literal map as an entry of a quasi-quoted list",
                r#"wrap it: {"type": ",", "$1": {"type": "`", "$1": MAP}}"#,
            ),
            Self::EscapedNonAscii => (
                "to escape characters beyond ASCII",
                "it escapes each of their bytes, and fails where one of them occurs",
            ),
        }
    }
}

type Uses = BTreeMap<Extension, Vec<TextRange>>;

/// Looks in the `configurations`, and in all that the analysis of `graph` has read.
pub fn refusals(
    configurations: &[PathBuf],
    graph: &Graph,
    repositories: &Repositories,
) -> Vec<Diagnostic> {
    // A file that cannot be read or parsed has had its own error.
    let mut files = BTreeMap::new();
    for path in configurations.iter().filter(|path| path.is_file()) {
        let name = path
            .strip_prefix(&repositories.working_directory)
            .unwrap_or(path)
            .display()
            .to_string();
        files.extend(std::fs::read(path).map(|bytes| (name, (bytes, None))));
    }
    for (repository, kind, path) in graph.analysis_inputs.descriptions.keys() {
        let repository = &repositories[*repository];
        let root = match kind {
            DescriptionKind::Targets => &repository.targets.root,
            DescriptionKind::Rules => &repository.rules.root,
            DescriptionKind::Expressions => &repository.expressions.root,
        };
        let read = root.read(path, MAX_FILE_BYTES);
        files.extend(read.map(|bytes| (root.name_of(path), (bytes, Some(*kind)))));
    }
    let in_files = files.into_iter().flat_map(|(name, (bytes, kind))| in_file(name, &bytes, kind));
    in_files.chain(beside_sources(graph, repositories)).collect()
}

/// A configuration has no `kind`.
fn in_file(name: String, bytes: &[u8], kind: Option<DescriptionKind>) -> Vec<Diagnostic> {
    let source = Arc::new(SourceFile { name, text: SourceText::decode(bytes) });
    let mut uses = Uses::new();
    match belljar_json::parse(&source.text) {
        Ok(document) => {
            // Of valid files, only one in UTF-16 has a NUL so near its start.
            if bytes.iter().take(4).any(|byte| *byte == 0) {
                uses.insert(Extension::Utf16, vec![TextRange { start: 0, end: 1 }]);
            }
            scan(source.text.as_str(), &mut uses);
            if kind.is_some() {
                in_expression(&document.root, &mut uses);
            }
        }
        Err(error) if kind == Some(DescriptionKind::Targets) => {
            uses.insert(Extension::Jst, vec![error.span]);
        }
        Err(_) => {}
    }
    let explain = |(extension, spans): (Extension, Vec<TextRange>)| {
        let (what, help) = extension.words();
        let places = spans.iter().map(|span| Place { source: source.clone(), span: *span });
        let error = Diagnostic::new(format!("justbuild refuses {what}")).help(help);
        let error = places.take(PLACES_SHOWN).fold(error, Diagnostic::at);
        match spans.len().saturating_sub(PLACES_SHOWN) {
            0 => error,
            more => error.note(format!("the file has {more} more")),
        }
    };
    uses.into_iter().map(explain).collect()
}

/// Finds the comments and trailing commas of a text that is known to parse.
fn scan(text: &str, uses: &mut Uses) {
    let (mut at, mut comma) = (0, None);
    while let Some(byte) = text.as_bytes().get(at) {
        let rest = &text[at..];
        let length = match byte {
            b'"' => string_length(rest),
            b'/' if rest.starts_with("/*") => {
                rest[2..].find("*/").map_or(rest.len(), |end| end + 4)
            }
            b'/' => rest.lines().next().map_or(rest.len(), str::len),
            _ => 1,
        };
        let span = TextRange { start: at as u32, end: (at + length) as u32 };
        match (byte, comma) {
            (b'/', _) => uses.entry(Extension::Comment).or_default().push(span),
            (b']' | b'}', Some(it)) => uses.entry(Extension::TrailingComma).or_default().push(it),
            _ => {}
        }
        if *byte != b'/' && !byte.is_ascii_whitespace() {
            comma = (*byte == b',').then_some(span);
        }
        at += length;
    }
}

/// Returns the length of the string at the start of `text`, with its quotes.
fn string_length(text: &str) -> usize {
    let mut at = 1;
    while let Some(byte) = text.as_bytes().get(at).filter(|byte| **byte != b'"') {
        at += if *byte == b'\\' { 2 } else { 1 };
    }
    at + 1
}

fn in_expression(node: &JsonNode, uses: &mut Uses) {
    match function(node) {
        Some("'") => return,
        Some("`") => return node.get("$1").into_iter().for_each(|it| in_quasi_quote(it, uses)),
        Some("escape_chars") => {
            let chars = node.get("chars").filter(|it| it.as_str().is_some_and(|it| !it.is_ascii()));
            if let Some(chars) = chars {
                uses.entry(Extension::EscapedNonAscii).or_default().push(chars.span);
            }
        }
        _ => {}
    }
    children(node).for_each(|child| in_expression(child, uses));
}

fn in_quasi_quote(node: &JsonNode, uses: &mut Uses) {
    let is_unquote = |node| matches!(function(node), Some("," | ",@"));
    if is_unquote(node) {
        return in_expression(node, uses);
    }
    for child in children(node) {
        if node.as_array().is_some() && child.as_object().is_some() && !is_unquote(child) {
            uses.entry(Extension::MapInQuotedList).or_default().push(child.span);
        }
        in_quasi_quote(child, uses);
    }
}

fn function(node: &JsonNode) -> Option<&str> {
    node.get("type")?.as_str()
}

fn children(node: &JsonNode) -> Box<dyn Iterator<Item = &JsonNode> + '_> {
    match &node.value {
        JsonValue::Array(items) => Box::new(items.iter()),
        JsonValue::Object(members) => Box::new(members.iter().map(|member| &member.value)),
        _ => Box::new(std::iter::empty()),
    }
}

/// justbuild reads the whole directory of a source, and fails on what it could not stage.
fn beside_sources(graph: &Graph, repositories: &Repositories) -> Vec<Diagnostic> {
    let artifacts = (0..graph.counts().artifacts as u32).map(ArtifactIndex);
    let directories: BTreeSet<_> = artifacts
        .filter_map(|index| match graph.artifact(index) {
            Artifact::Local { repository, path } => Some((*repository, path::split(path).0)),
            _ => None,
        })
        .collect();
    let mut errors = Vec::new();
    for (repository, directory) in directories {
        let root = &repositories[repository].workspace;
        let Ok(entries) = root.list(directory) else { continue };
        errors.extend(entries.iter().filter_map(|entry| unstageable(root, directory, entry)));
    }
    errors
}

fn unstageable(root: &Root, directory: &str, entry: &RootEntry) -> Option<Diagnostic> {
    let path = path::join(directory, &entry.name);
    let what = match entry.kind {
        RootEntryKind::Special => entry.kind.noun(),
        RootEntryKind::Symlink if leads_upwards(&root.link_target(&path).ok()?) => {
            "a link that is absolute or leads upwards"
        }
        _ => return None,
    };
    let name = root.name_of(&path);
    let error = Diagnostic::new(format!("justbuild refuses the sources beside {name}"));
    Some(error.note(format!("it is {what}")).help("move it, or let the root ignore special files"))
}
