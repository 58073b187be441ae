//! JSON as people write it, with the position of every value.
//!
//! Beyond strict JSON this reads `//` and `/* */` comments, trailing commas, any line ending, and
//! UTF-8 or UTF-16 with a byte-order mark. It writes the canonical form that ids are made from.
//!
//! The evaluator and the host share this crate, so every file that a user writes is read
//! in one way. It must keep to what the evaluator may use: no I/O and no hash order.

mod parse;
mod text;
mod write;

pub use parse::{DuplicateKey, JsonDocument, MAX_DEPTH, SyntaxError, parse, parse_escape};
pub use text::{LineColumn, SourceText};
pub use write::{write_number, write_string};

/// A range of bytes in a [`SourceText`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TextRange {
    pub start: u32,
    pub end: u32,
}

impl TextRange {
    pub fn range(self) -> std::ops::Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// A value and where it was written.
#[derive(Clone, Debug, PartialEq)]
pub struct JsonNode {
    pub span: TextRange,
    pub value: JsonValue,
}

#[derive(Clone, Debug, PartialEq)]
pub enum JsonValue {
    Null,
    Bool(bool),
    Number(f64),
    String(Box<str>),
    Array(Box<[JsonNode]>),
    /// The members are sorted bytewise by key. Of equal keys, the last one written is kept.
    Object(Box<[JsonMember]>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct JsonMember {
    pub key: Box<str>,
    pub key_span: TextRange,
    pub value: JsonNode,
}

impl JsonNode {
    pub fn is_null(&self) -> bool {
        self.value == JsonValue::Null
    }

    pub fn as_str(&self) -> Option<&str> {
        match &self.value {
            JsonValue::String(text) => Some(text),
            _ => None,
        }
    }

    pub fn as_array(&self) -> Option<&[JsonNode]> {
        match &self.value {
            JsonValue::Array(items) => Some(items),
            _ => None,
        }
    }

    pub fn as_object(&self) -> Option<&[JsonMember]> {
        match &self.value {
            JsonValue::Object(members) => Some(members),
            _ => None,
        }
    }

    /// Finds the member with this key, if this is an object.
    pub fn member(&self, key: &str) -> Option<&JsonMember> {
        let members = self.as_object()?;
        let index = members.binary_search_by(|m| (*m.key).cmp(key)).ok()?;
        Some(&members[index])
    }

    pub fn get(&self, key: &str) -> Option<&JsonNode> {
        self.member(key).map(|member| &member.value)
    }

    /// Names the kind of value, to complete "expected ..., found ...".
    pub fn kind(&self) -> &'static str {
        match self.value {
            JsonValue::Null => "null",
            JsonValue::Bool(_) => "a boolean",
            JsonValue::Number(_) => "a number",
            JsonValue::String(_) => "a string",
            JsonValue::Array(_) => "a list",
            JsonValue::Object(_) => "a map",
        }
    }
}

/// Finds the candidate that `name` is most likely a misspelling of, if any is close.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // The distance costs the product of two lengths, and nobody types a longer name.
    const LONGEST_NAME: usize = 256;
    if name.len() > LONGEST_NAME {
        return None;
    }
    let allowed = (name.chars().count() / 3).max(1);
    let folded = name.to_lowercase();
    candidates
        .into_iter()
        .filter(|candidate| {
            *candidate != name && candidate.len().abs_diff(name.len()) <= 4 * allowed
        })
        .map(|candidate| (strsim::osa_distance(&folded, &candidate.to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= allowed)
        .min()
        .map(|(_, candidate)| candidate)
}
