//! Description files (`TARGETS`, `RULES` and `EXPRESSIONS`) as trees with positions.

mod name;
mod source_map;

use std::ops::Deref;
use std::rc::Rc;

use belljar_json::{JsonMember, JsonNode};
pub use name::parse_name;
pub use source_map::SourceMap;

use crate::context::EvalContext;
use crate::error::{EvalError, Result, error, quote};
use crate::host::Span;
use crate::value::{ModuleId, QualifiedName, Str};

/// A JSON object from names to definitions.
pub struct DescriptionFile {
    pub sources: SourceMap,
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
}

impl Deref for DescriptionFile {
    type Target = SourceMap;

    fn deref(&self) -> &SourceMap {
        &self.sources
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
        // An imported function may have made the value, so it may be in another file.
        let is_in_value = span.file == self.name_span().file && self.file.covers(value.span, span);
        is_in_value || self.file.covers(*key_span, span)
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
    file: &SourceMap,
    members: &[JsonMember],
    key: &str,
) -> EvalError {
    let nearest = belljar_json::nearest(key, members.iter().map(|member| &*member.key));
    // `$1` and `$2` differ by as little as a typing error does.
    let misspelt =
        members.iter().find(|member| Some(&*member.key) == nearest && !member.key.starts_with('$'));
    error.label(misspelt.map(|member| file.span(member.key_span)), format!("did you mean `{key}`?"))
}
