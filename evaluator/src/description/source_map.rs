//! Finds the file that a position is in, and makes the errors that point there.

use belljar_json::{JsonMember, JsonNode, JsonValue, SyntaxError, TextRange};

use crate::error::{EvalError, Result, error, quote};
use crate::host::{FileId, Span};
use crate::value::Str;

/// The positions in one tree run through all the files that it is made from, one after the other.
pub struct SourceMap {
    /// Each file comes with its first position.
    files: Vec<(u32, FileId)>,
    end: u32,
    /// If this is set, the tree was made from jst's language, and nobody has seen its keys.
    pub is_lowered: bool,
}

impl SourceMap {
    pub fn of_json(file: FileId) -> Self {
        Self { files: vec![(0, file)], end: u32::MAX, is_lowered: false }
    }

    pub fn lowered() -> Self {
        Self { files: Vec::new(), end: 0, is_lowered: true }
    }

    /// Makes room for a text of this length, and returns its first position.
    pub fn add(&mut self, file: FileId, length: usize) -> Option<u32> {
        let base = self.end;
        self.end = base.checked_add(length.try_into().ok()?)?.checked_add(1)?;
        self.files.push((base, file));
        Some(base)
    }

    pub fn span(&self, TextRange { start, end }: TextRange) -> Span {
        let (base, file) = self.files[self.files.partition_point(|(base, _)| *base <= start) - 1];
        Span { file, start: start - base, end: end - base }
    }

    /// Returns whether `place` starts in `range`.
    pub fn covers(&self, range: TextRange, place: Span) -> bool {
        let Span { file, start, end } = self.span(range);
        file == place.file && (start..end).contains(&place.start)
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

    pub fn syntax_error(&self, prefix: &str, error: SyntaxError) -> EvalError {
        let invalid = error!("{prefix}{}", error.message).label(self.span(error.span), "");
        if let Some(help) = error.help { invalid.help(help) } else { invalid }
    }

    pub fn duplicate_key(&self, key: &str, kept: TextRange, dropped: TextRange) -> EvalError {
        error!("the key {} occurs twice", quote(key))
            .label(self.span(kept), "this one counts")
            .label(self.span(dropped), "this one is ignored")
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
