//! The host's own input files, with typed access that points at what is wrong.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use belljar_json::{JsonNode, JsonValue, SourceText, TextRange};

use crate::{Diagnostic, Level, Log, Place, SourceFile};

/// The limit on a description or configuration file.
pub const MAX_FILE_BYTES: u64 = 64 << 20;

/// Reads all of `file`, and fails if that is more than `limit` bytes.
pub fn read_limited(file: File, limit: u64) -> io::Result<Vec<u8>> {
    let size = file.metadata()?.len();
    let mut bytes = Vec::new();
    if size <= limit {
        // A pipe or a device has no size, and may have no end.
        bytes.reserve(size as usize + 1);
        file.take(limit + 1).read_to_end(&mut bytes)?;
    }
    if size.max(bytes.len() as u64) > limit {
        let message = format!("it is larger than the limit of {} MiB", limit >> 20);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    Ok(bytes)
}

#[derive(Debug)]
pub struct JsonFile {
    source: Arc<SourceFile>,
    root: JsonNode,
}

impl JsonFile {
    pub fn read(path: &Path, log: &dyn Log) -> anyhow::Result<Self> {
        Self::read_up_to(MAX_FILE_BYTES, path, log)
    }

    pub fn read_up_to(limit: u64, path: &Path, log: &dyn Log) -> anyhow::Result<Self> {
        let bytes = File::open(path).and_then(|file| read_limited(file, limit));
        let bytes = bytes.with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self::parse(path.display().to_string(), &bytes, log)?)
    }

    /// `name` is what errors call the text. Duplicate keys are reported to `log`.
    pub fn parse(name: impl Into<String>, bytes: &[u8], log: &dyn Log) -> Result<Self, Diagnostic> {
        let source = Arc::new(SourceFile { name: name.into(), text: SourceText::decode(bytes) });
        let place = |span| Place { source: source.clone(), span };
        let document = belljar_json::parse(&source.text).map_err(|error| {
            let line = source.text.position(error.span.start).line;
            let diagnostic =
                Diagnostic::new(format!("invalid JSON in line {line}: {}", error.message));
            Diagnostic { help: error.help.map(String::from), ..diagnostic.at(place(error.span)) }
        })?;
        for duplicate in document.duplicates.iter().take(MAX_DUPLICATES_SHOWN) {
            let warning = Diagnostic::new(format!("the key {:?} occurs twice", duplicate.key))
                .label(place(duplicate.kept), "this one is used")
                .label(place(duplicate.dropped), "this one is dropped");
            log.diagnostic(Level::Warning, &warning);
        }
        if let Some(more @ 1..) = document.duplicates.len().checked_sub(MAX_DUPLICATES_SHOWN) {
            log.warn(&format!("{} has {more} more duplicate keys", source.name));
        }
        Ok(Self { source, root: document.root })
    }

    pub fn root(&self) -> Field<'_> {
        Field { source: &self.source, node: &self.root }
    }
}

const MAX_DUPLICATES_SHOWN: usize = 20;

/// A value in a [`JsonFile`].
#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    source: &'a Arc<SourceFile>,
    pub node: &'a JsonNode,
}

impl<'a> Field<'a> {
    pub fn place(self) -> Place {
        self.place_of(self.node.span)
    }

    /// Returns the place of `key` in this map, or of the map itself if it has no such key.
    pub fn place_of_key(self, key: &str) -> Place {
        self.place_of(self.node.member(key).map_or(self.node.span, |member| member.key_span))
    }

    pub fn error(self, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(message).at(self.place())
    }

    pub fn expected(self, what: &str) -> Diagnostic {
        self.error(format!("expected {what}, found {}", self.node.kind()))
    }

    pub fn string(self) -> Result<&'a str, Diagnostic> {
        self.node.as_str().ok_or_else(|| self.expected("a string"))
    }

    pub fn boolean(self) -> Result<bool, Diagnostic> {
        match self.node.value {
            JsonValue::Bool(truth) => Ok(truth),
            _ => Err(self.expected("`true` or `false`")),
        }
    }

    pub fn number(self) -> Result<f64, Diagnostic> {
        match self.node.value {
            JsonValue::Number(number) => Ok(number),
            _ => Err(self.expected("a number")),
        }
    }

    pub fn items(self) -> Result<Vec<Field<'a>>, Diagnostic> {
        let items = self.node.as_array().ok_or_else(|| self.expected("a list"))?;
        Ok(items.iter().map(|node| Field { node, ..self }).collect())
    }

    pub fn strings(self) -> Result<Vec<String>, Diagnostic> {
        self.items()?.into_iter().map(|item| item.string().map(String::from)).collect()
    }

    pub fn string_map(self) -> Result<BTreeMap<String, String>, Diagnostic> {
        let entry = |(key, value): (&str, Self)| Ok((key.to_owned(), value.string()?.to_owned()));
        self.members()?.into_iter().map(entry).collect()
    }

    /// Returns the members of this map, sorted bytewise by key.
    pub fn members(self) -> Result<Vec<(&'a str, Field<'a>)>, Diagnostic> {
        let members = self.node.as_object().ok_or_else(|| self.expected("a map"))?;
        Ok(members.iter().map(|it| (&*it.key, Field { node: &it.value, ..self })).collect())
    }

    /// Returns the value at `key` of this map. `null` counts as absent.
    pub fn get(self, key: &str) -> Result<Option<Field<'a>>, Diagnostic> {
        self.node.as_object().ok_or_else(|| self.expected("a map"))?;
        Ok(self.node.get(key).filter(|node| !node.is_null()).map(|node| Field { node, ..self }))
    }

    /// Applies `read` to the value at `key`, if there is one.
    pub fn optional<T, E: From<Diagnostic>>(
        self,
        key: &str,
        read: impl FnOnce(Field<'a>) -> Result<T, E>,
    ) -> Result<Option<T>, E> {
        self.get(key)?.map(read).transpose()
    }

    /// Returns the list of strings at `key`, which is empty if the key is absent.
    pub fn strings_at(self, key: &str) -> Result<Vec<String>, Diagnostic> {
        Ok(self.optional(key, Field::strings)?.unwrap_or_default())
    }

    pub fn require(self, key: &str) -> Result<Field<'a>, Diagnostic> {
        self.get(key)?.ok_or_else(|| {
            let error = self.error(format!("the key {key:?} is missing"));
            let keys = self.node.as_object().into_iter().flatten().map(|member| &*member.key);
            match belljar_json::nearest(key, keys) {
                Some(similar) => error.label(self.place_of_key(similar), "is this misspelt?"),
                None => error,
            }
        })
    }

    /// Gives a warning with this `message` for each key of this map that is not `known`.
    pub fn warn_of_unknown_keys(
        self,
        known: &[&str],
        log: &dyn Log,
        message: impl Fn(&str) -> String,
    ) -> Result<(), Diagnostic> {
        for (key, _) in self.members()?.into_iter().filter(|(key, _)| !known.contains(key)) {
            let warning = Diagnostic::new(message(key)).at(self.place_of_key(key));
            log.diagnostic(Level::Warning, &warning.suggest(key, known.iter().copied()));
        }
        Ok(())
    }

    /// Converts the value to plain JSON. An integer stays an integer.
    pub fn to_json(self) -> serde_json::Value {
        let convert = |node| Field { node, ..self }.to_json();
        match &self.node.value {
            JsonValue::Null => serde_json::Value::Null,
            JsonValue::Bool(truth) => (*truth).into(),
            JsonValue::Number(number) => {
                let literal = &self.source.text.as_str()[self.node.span.range()];
                literal.parse::<i64>().map_or_else(|_| (*number).into(), Into::into)
            }
            JsonValue::String(text) => (**text).into(),
            JsonValue::Array(items) => items.iter().map(convert).collect(),
            JsonValue::Object(members) => {
                members.iter().map(|member| (&*member.key, convert(&member.value))).collect()
            }
        }
    }

    fn place_of(self, span: TextRange) -> Place {
        Place { source: self.source.clone(), span }
    }
}
