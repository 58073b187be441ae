//! An error or a warning: the cause, the places, and what to try.

use std::fmt;
use std::sync::Arc;

use belljar_json::{SourceText, TextRange};

/// A text that a user wrote.
#[derive(Debug)]
pub struct SourceFile {
    /// A path that an editor can open, if there is one.
    pub name: String,
    pub text: SourceText,
}

#[derive(Clone, Debug)]
pub struct Place {
    pub source: Arc<SourceFile>,
    pub span: TextRange,
}

/// Writes `FILE:LINE:COLUMN`.
impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let position = self.source.text.position(self.span.start);
        write!(f, "{}:{}:{}", self.source.name, position.line, position.column)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Diagnostic {
    pub message: String,
    /// The first label marks the offending text, and the others the places that led there.
    pub labels: Vec<(Place, String)>,
    pub notes: Vec<String>,
    pub help: Option<String>,
    /// What a program wrote. It is shown last and as it is, with its colours and its long lines.
    pub output: Option<String>,
}

impl Diagnostic {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), ..Self::default() }
    }

    pub fn at(self, place: Place) -> Self {
        self.label(Some(place), "")
    }

    /// Says `text` about `place`, if there is one.
    pub fn label(mut self, place: impl Into<Option<Place>>, text: impl Into<String>) -> Self {
        self.labels.extend(place.into().map(|place| (place, text.into())));
        self
    }

    pub fn note(mut self, note: impl Into<String>) -> Self {
        self.notes.push(note.into());
        self
    }

    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    /// Suggests the candidate that `name` is closest to, if one is close.
    pub fn suggest<'a>(self, name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Self {
        match belljar_json::nearest(name, candidates) {
            Some(nearest) => self.help(format!("did you mean {nearest:?}?")),
            None => self,
        }
    }

    /// Converts any error. The context that was added to a diagnostic becomes its notes.
    pub fn from_error(error: &anyhow::Error) -> Self {
        let mut context = Vec::new();
        for cause in error.chain() {
            if let Some(diagnostic) = cause.downcast_ref::<Self>() {
                return context.into_iter().rev().fold(diagnostic.clone(), Self::note);
            }
            context.push(cause.to_string());
        }
        Self::new(context.join(": "))
    }
}
