//! Description files. Each is read and parsed once.

use std::rc::Rc;

use belljar_json::{self as json, JsonMember, JsonNode, SourceText};
use rustc_hash::FxHashMap;

use crate::context::Context;
use crate::error::{Error, Result, quote, quote_all};
use crate::host::{Description, DescriptionKind, EntryKind, FileId, RootError, Span};
use crate::name::{ModuleId, Named};
use crate::path;
use crate::value::Str;

pub type Files = FxHashMap<(ModuleId, u8), Rc<File>>;

/// A JSON object from names to definitions.
pub struct File {
    id: FileId,
    pub module: ModuleId,
    pub root: JsonNode,
}

/// One target, rule or expression, as it is written.
#[derive(Clone)]
pub struct Definition {
    pub file: Rc<File>,
    index: usize,
}

impl Context {
    /// `wanted_at` is the name that leads to the file.
    pub fn file(
        &mut self,
        module: ModuleId,
        kind: DescriptionKind,
        wanted_at: Option<Span>,
    ) -> Result<Rc<File>> {
        if let Some(file) = self.files.get(&(module, kind as u8)) {
            return Ok(file.clone());
        }
        let place = self.names.module(module);
        if place.path.contains('\0') {
            return Err(
                Error::new("the name of a module cannot contain NUL").label(wanted_at, "here")
            );
        }
        let description = match self.host.read_description(place.repository, kind, &place.path) {
            Ok(description) => description,
            Err(RootError::Unusable(cause)) => {
                return Err(Error::new(cause).label(wanted_at, "needed here"));
            }
            Err(RootError::Missing(cause)) => {
                let error = Error::new(cause)
                    .label(wanted_at, format!("this refers to {}", self.module_label(module)));
                let similar =
                    self.neighbours(module, &place.path, |kind| kind == EntryKind::Directory);
                return Err(error.suggest(&place.path, similar.iter().map(String::as_str)));
            }
        };
        let file = Rc::new(self.parse(module, &description)?);
        self.files.insert((module, kind as u8), file.clone());
        Ok(file)
    }

    /// The definition of a rule or an expression, which must exist.
    pub fn definition(
        &mut self,
        name: &Named,
        kind: DescriptionKind,
        wanted_at: Option<Span>,
    ) -> Result<Definition> {
        let noun = if kind == DescriptionKind::Rules { "rule" } else { "expression" };
        if name.kind != crate::name::Kind::Plain {
            return Err(Error::new(format!("a reference to sources cannot name any {noun}"))
                .label(wanted_at, "expected a name"));
        }
        let file = self.file(name.module, kind, wanted_at)?;
        file.definition(&name.name).ok_or_else(|| {
            let module = self.module_label(name.module);
            Error::new(format!("there is no {noun} {} in {module}", quote(&name.name)))
                .label(wanted_at, format!("unknown {noun}"))
                .help(format!("it defines: {}", quote_all(file.names())))
                .suggest(&name.name, file.names())
        })
    }

    /// What the workspace has in place of `path`, as candidates for a misspelling: `path` with
    /// its first missing component replaced by each entry of that directory.
    pub fn neighbours(
        &self,
        module: ModuleId,
        path: &str,
        fits: fn(EntryKind) -> bool,
    ) -> Vec<String> {
        let repository = self.names.module(module).repository;
        let mut directories: Vec<_> = [""].into_iter().chain(path::ancestors(path)).collect();
        while let Some(directory) = directories.pop() {
            let Ok(entries) = self.host.list_directory(repository, directory) else { continue };
            let below = path[directory.len()..].trim_start_matches('/');
            let rest = below.find('/').map_or("", |slash| &below[slash..]);
            let fits =
                |kind| if rest.is_empty() { fits(kind) } else { kind == EntryKind::Directory };
            let entries = entries.iter().filter(|entry| fits(entry.kind));
            return entries.map(|entry| path::join(directory, &entry.name) + rest).collect();
        }
        Vec::new()
    }

    fn parse(&mut self, module: ModuleId, description: &Description) -> Result<File> {
        let text = SourceText::decode(&description.content);
        let span =
            |span: json::TextRange| Span { file: description.id, start: span.start, end: span.end };
        let document = json::parse(&text).map_err(|error| {
            let line = text.position(error.span.start).line;
            let invalid = Error::new(format!("invalid JSON on line {line}: {}", error.message))
                .label(span(error.span), "");
            error.help.into_iter().fold(invalid, Error::help)
        })?;
        for duplicate in &document.duplicates {
            self.warn(
                Error::new(format!("the key {} occurs twice", quote(&duplicate.key)))
                    .label(span(duplicate.kept), "this one counts")
                    .label(span(duplicate.dropped), "this one is ignored"),
            );
        }
        let file = File { id: description.id, module, root: document.root };
        file.object(&file.root, "a description file")?;
        Ok(file)
    }
}

impl File {
    pub fn span(&self, span: json::TextRange) -> Span {
        Span { file: self.id, start: span.start, end: span.end }
    }

    /// What to point at for `node`. A long call would fill the screen, so its function stands for it.
    pub fn focus(&self, node: &JsonNode) -> Span {
        const SHORT: u32 = 60;
        let whole = node.span;
        self.span(match &node.value {
            _ if whole.end - whole.start <= SHORT => whole,
            json::JsonValue::Object(_) if let Some(function) = node.get("type") => function.span,
            json::JsonValue::Object(_) | json::JsonValue::Array(_) => {
                json::TextRange { end: whole.start + 1, ..whole }
            }
            _ => whole,
        })
    }

    pub fn members(&self) -> &[JsonMember] {
        self.root.as_object().unwrap_or_default()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.members().iter().map(|member| &*member.key)
    }

    pub fn definition(self: &Rc<Self>, name: &str) -> Option<Definition> {
        let index = self.members().binary_search_by(|member| (*member.key).cmp(name)).ok()?;
        Some(Definition { file: self.clone(), index })
    }

    /// The error for a `node` that is not `expected`. `subject` says what it is for.
    pub fn mismatch(&self, node: &JsonNode, subject: &str, expected: &str) -> Error {
        Error::new(format!("{subject} must be {expected}, but it is {}", node.kind()))
            .label(self.focus(node), format!("expected {expected}"))
    }

    pub fn object<'a>(&self, node: &'a JsonNode, subject: &str) -> Result<&'a [JsonMember]> {
        node.as_object().ok_or_else(|| self.mismatch(node, subject, "a map"))
    }

    /// The literal list of strings at `key`, which is empty by default.
    pub fn strings(&self, object: &JsonNode, key: &str) -> Result<Vec<Str>> {
        let Some(node) = object.get(key) else { return Ok(Vec::new()) };
        let items = node
            .as_array()
            .ok_or_else(|| self.mismatch(node, &quote(key), "a literal list of strings"))?;
        let string = |item: &JsonNode| match item.as_str() {
            Some(text) => Ok(text.into()),
            None => {
                Err(self.mismatch(item, &format!("an entry of {}", quote(key)), "a literal string"))
            }
        };
        items.iter().map(string).collect()
    }
}

impl Definition {
    pub fn node(&self) -> &JsonNode {
        &self.member().value
    }

    pub fn get(&self, key: &str) -> Option<&JsonNode> {
        self.node().get(key)
    }

    pub fn name(&self) -> &str {
        &self.member().key
    }

    pub fn name_span(&self) -> Span {
        self.file.span(self.member().key_span)
    }

    pub fn contains(&self, span: Span) -> bool {
        let JsonMember { key_span, value, .. } = self.member();
        span.file == self.file.id && (key_span.start..value.span.end).contains(&span.start)
    }

    /// The value at `key`, which this definition of a `noun` must have.
    pub fn require(&self, key: &str, noun: &str) -> Result<&JsonNode> {
        let subject = || format!("the {noun} {}", quote(self.name()));
        self.get(key).ok_or_else(|| match self.node().as_object() {
            None => self.file.mismatch(self.node(), &subject(), "a map"),
            Some(members) => {
                let error = Error::new(format!("{} has no `{key}`", subject()))
                    .label(self.name_span(), format!("`{key}` is required"));
                point_at_misspelling(error, &self.file, members, key)
            }
        })
    }

    /// The literal list of strings at `key`, which is empty by default.
    pub fn strings(&self, key: &str) -> Result<Vec<Str>> {
        self.file.strings(self.node(), key)
    }

    /// The members of the literal map at `key`, which is empty by default.
    pub fn members(&self, key: &str) -> Result<&[JsonMember]> {
        self.get(key).map_or(Ok(&[]), |node| self.file.object(node, &quote(key)))
    }

    /// Warns of each key that is not `known` to `reader`, such as "the rule `library`".
    pub fn warn_of_unknown_keys<'a>(
        &self,
        cx: &mut Context,
        known: impl Iterator<Item = &'a str> + Clone,
        reader: impl Fn() -> String,
    ) {
        for member in self.node().as_object().unwrap_or_default() {
            if !known.clone().any(|key| key == &*member.key) {
                cx.warn(
                    Error::new(format!("{} has no field {}", reader(), quote(&member.key)))
                        .label(self.file.span(member.key_span), "this field is ignored")
                        .suggest(&member.key, known.clone()),
                );
            }
        }
    }

    fn member(&self) -> &JsonMember {
        &self.file.members()[self.index]
    }
}

/// Adds a label on the one of `members` that was probably meant to be the missing `key`.
pub fn point_at_misspelling(error: Error, file: &File, members: &[JsonMember], key: &str) -> Error {
    let nearest = json::nearest(key, members.iter().map(|member| &*member.key));
    // `$1` and `$2` differ by as little as a typing error does.
    let misspelt =
        members.iter().find(|member| Some(&*member.key) == nearest && !member.key.starts_with('$'));
    error.label(misspelt.map(|member| file.span(member.key_span)), format!("did you mean `{key}`?"))
}
