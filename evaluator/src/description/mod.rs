//! Description files (`TARGETS`, `RULES` and `EXPRESSIONS`) as trees with positions.

mod load;
mod name;

use std::rc::Rc;

use belljar_json::{JsonMember, JsonNode, JsonValue, TextRange};
pub use load::{FileCache, parse_json, similar_paths};
pub use name::parse_name;

use crate::context::EvalContext;
use crate::error::{EvalError, Result, error, quote};
use crate::host::{FileId, Span};
use crate::value::{ModuleId, QualifiedName, Str};

/// A JSON object from names to definitions.
pub struct DescriptionFile {
    id: FileId,
    pub module: ModuleId,
    pub root: JsonNode,
}

/// One target, rule or expression, as it is written.
#[derive(Clone)]
pub struct Definition {
    pub file: Rc<DescriptionFile>,
    index: usize,
}

impl DescriptionFile {
    pub fn span(&self, span: TextRange) -> Span {
        Span { file: self.id, start: span.start, end: span.end }
    }

    /// Returns what to point at for `node`. A long call would fill the screen, so its `type` stands
    /// for it.
    pub fn focus(&self, node: &JsonNode) -> Span {
        const SHORT: u32 = 60;
        let whole = node.span;
        self.span(match &node.value {
            _ if whole.end - whole.start <= SHORT => whole,
            JsonValue::Object(_) if let Some(function) = node.get("type") => function.span,
            JsonValue::Object(_) | JsonValue::Array(_) => {
                TextRange { end: whole.start + 1, ..whole }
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

    /// Reads a name that is written out in this file.
    pub fn literal_name(&self, cx: &mut EvalContext, node: &JsonNode) -> Result<QualifiedName> {
        parse_name(cx, self.module, &node.into(), self.focus(node))
    }

    /// Makes the error for a `node` that is not `expected`. `subject` says what the node is for.
    pub fn mismatch(&self, node: &JsonNode, subject: &str, expected: &str) -> EvalError {
        error!("{subject} must be {expected}, but it is {}", node.kind())
            .label(self.focus(node), format!("expected {expected}"))
    }

    pub fn object<'a>(&self, node: &'a JsonNode, subject: &str) -> Result<&'a [JsonMember]> {
        node.as_object().ok_or_else(|| self.mismatch(node, subject, "a map"))
    }

    /// Reads the literal list of strings at `key`, which is empty by default.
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

    /// Returns the value at `key`, which this definition of a `noun` must have.
    pub fn require(&self, key: &str, noun: &str) -> Result<&JsonNode> {
        let subject = || format!("the {noun} {}", quote(self.name()));
        self.get(key).ok_or_else(|| match self.node().as_object() {
            None => self.file.mismatch(self.node(), &subject(), "a map"),
            Some(members) => {
                let error = error!("{} has no `{key}`", subject())
                    .label(self.name_span(), format!("`{key}` is required"));
                point_at_misspelling(error, &self.file, members, key)
            }
        })
    }

    /// Reads the literal list of strings at `key`, which is empty by default.
    pub fn strings(&self, key: &str) -> Result<Vec<Str>> {
        self.file.strings(self.node(), key)
    }

    /// Reads the members of the literal map at `key`, which is empty by default.
    pub fn members(&self, key: &str) -> Result<&[JsonMember]> {
        self.get(key).map_or(Ok(&[]), |node| self.file.object(node, &quote(key)))
    }

    /// Warns of each key that is not `known` to `reader`, such as "the rule `library`".
    pub fn warn_of_unknown_keys<'a>(
        &self,
        cx: &mut EvalContext,
        known: impl Iterator<Item = &'a str> + Clone,
        reader: impl Fn() -> String,
    ) {
        for member in self.node().as_object().unwrap_or_default() {
            if !known.clone().any(|key| key == &*member.key) {
                cx.warn(
                    error!("{} has no field {}", reader(), quote(&member.key))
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
pub fn point_at_misspelling(
    error: EvalError,
    file: &DescriptionFile,
    members: &[JsonMember],
    key: &str,
) -> EvalError {
    let nearest = belljar_json::nearest(key, members.iter().map(|member| &*member.key));
    // `$1` and `$2` differ by as little as a typing error does.
    let misspelt =
        members.iter().find(|member| Some(&*member.key) == nearest && !member.key.starts_with('$'));
    error.label(misspelt.map(|member| file.span(member.key_span)), format!("did you mean `{key}`?"))
}
