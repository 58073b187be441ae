//! Errors, and the steps of evaluation that they pass on their way out.
//!
//! Evaluation keeps no record of where it is. An error collects that as it unwinds, so a trace
//! costs nothing until something fails.

use crate::host::{Diagnostic, Label, Span};
use crate::value::{Str, Value};

pub type Result<T, E = EvalError> = std::result::Result<T, E>;

/// Makes an [`EvalError`] from the arguments of `format!`.
macro_rules! error {
    ($($arguments:tt)*) => { $crate::error::EvalError::new(format!($($arguments)*)) };
}
pub(crate) use error;

/// Without the full trace, an error shows so many `msg` texts.
const MESSAGES_SHOWN: usize = 3;

/// Without the full trace, an error shows so many steps of a cycle.
const EDGES_SHOWN: usize = 4;

#[derive(Clone)]
pub struct EvalError(Box<ErrorDetails>);

#[derive(Clone)]
struct ErrorDetails {
    diagnostic: Diagnostic,
    /// The innermost step comes first.
    trace: Vec<TraceStep>,
    /// These labels, and the last notes, follow those of the trace.
    requesters: Vec<Label>,
    last_notes: Vec<String>,
    conflicting: Vec<Value>,
}

#[derive(Clone)]
pub enum TraceStep {
    /// An expression that was being evaluated.
    Expression(Span),
    /// A variable that is in scope for the expressions before it, back to the last `Import`.
    Binding(Str, Value),
    /// The end of an imported expression; the next `Expression` is its call.
    Import(Str),
    /// What the author of the expression has to say about the failure.
    Message(String),
}

impl From<Diagnostic> for EvalError {
    fn from(diagnostic: Diagnostic) -> Self {
        let (trace, requesters, last_notes, conflicting) = Default::default();
        Self(Box::new(ErrorDetails { diagnostic, trace, requesters, last_notes, conflicting }))
    }
}

impl EvalError {
    #[cold]
    pub fn new(message: impl Into<String>) -> Self {
        Diagnostic { message: message.into(), labels: vec![], notes: vec![], help: None }.into()
    }

    /// Makes the error for a cycle. Each of `edges` is a member, with the place where the member
    /// before it refers to it. `verb` names that relation, as in "a needs b".
    pub fn cycle(subject: &str, verb: &str, edges: Vec<(String, Span)>, in_full: bool) -> Self {
        let shown = if in_full { edges.len() } else { EDGES_SHOWN };
        let mut error = Self::new(format!("{subject} form a cycle"));
        let sources = edges.last().into_iter().chain(&edges);
        for (index, ((from, _), (to, span))) in sources.zip(&edges).enumerate() {
            if index + 1 < shown || index + 1 == edges.len() {
                error = error.label(*span, format!("{from} {verb} {to}"));
            }
        }
        match edges.len() > shown {
            true => error
                .note(format!("the cycle has {} steps, of which {shown} are shown", edges.len())),
            false => error,
        }
    }

    /// Points at a place, if there is one. The first label is the offending text.
    pub fn label(mut self, span: impl Into<Option<Span>>, text: impl Into<String>) -> Self {
        let label = span.into().map(|span| Label { span, text: text.into() });
        self.0.diagnostic.labels.extend(label);
        self
    }

    pub fn note(mut self, note: impl Into<String>) -> Self {
        self.0.diagnostic.notes.push(note.into());
        self
    }

    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.0.diagnostic.help = Some(help.into());
        self
    }

    /// Offers the candidate that `name` is probably a misspelling of, in place of other help.
    pub fn suggest<'a>(self, name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Self {
        match belljar_json::nearest(name, candidates) {
            Some(nearest) => self.help(format!("did you mean {}?", quote(nearest))),
            None => self,
        }
    }

    /// Records two values that compete for one place, so that their origins can be named.
    pub fn between(mut self, first: &Value, second: &Value) -> Self {
        self.0.conflicting = vec![first.clone(), second.clone()];
        self
    }

    pub fn conflicting(&self) -> &[Value] {
        &self.0.conflicting
    }

    #[cold]
    pub fn through(mut self, step: TraceStep) -> Self {
        self.0.trace.push(step);
        self
    }

    /// Points at a target on whose behalf the failed work was done.
    pub fn requester(mut self, span: Span, text: impl Into<String>) -> Self {
        self.0.requesters.push(Label { span, text: text.into() });
        self
    }

    pub fn last_note(mut self, note: impl Into<String>) -> Self {
        self.0.last_notes.push(note.into());
        self
    }

    /// Returns what the labels point at, the offending text first.
    pub fn places(&self) -> impl Iterator<Item = Span> {
        self.0.diagnostic.labels.iter().map(|label| label.span)
    }

    /// Narrows the labels at `vague` to `exact`.
    pub fn narrow(mut self, vague: Span, exact: Span) -> Self {
        for label in self.0.diagnostic.labels.iter_mut().filter(|label| label.span == vague) {
            label.span = exact;
        }
        self
    }

    /// Writes the trace out as labels and notes. `show` prints the value of a variable.
    pub fn into_diagnostic(self, full_trace: bool, show: impl Fn(&Value) -> String) -> Diagnostic {
        let ErrorDetails { mut diagnostic, trace, requesters, last_notes, .. } = *self.0;
        if full_trace {
            add_full_trace(&mut diagnostic, &trace, show);
        } else {
            add_short_trace(&mut diagnostic, &trace);
        }
        diagnostic.labels.extend(requesters);
        diagnostic.notes.extend(last_notes);
        diagnostic
    }
}

/// Adds the authors' messages, and the call by which the rule left its own expression.
fn add_short_trace(diagnostic: &mut Diagnostic, trace: &[TraceStep]) {
    let messages = trace.iter().filter_map(|step| match step {
        TraceStep::Message(message) => Some(message.clone()),
        _ => None,
    });
    diagnostic.notes.splice(0..0, messages.take(MESSAGES_SHOWN));
    let outermost_call = trace.windows(2).rev().find_map(|steps| match steps {
        [TraceStep::Import(name), TraceStep::Expression(span)] => Some((name, *span)),
        _ => None,
    });
    if let Some((name, span)) = outermost_call {
        let text = format!("in this call of {}", quote(name));
        diagnostic.labels.push(Label { span, text });
    }
}

/// Adds a numbered label for each expression, and a note for each variable that it can see.
fn add_full_trace(
    diagnostic: &mut Diagnostic,
    trace: &[TraceStep],
    show: impl Fn(&Value) -> String,
) {
    let (mut first_frame, mut frames) = (1, 0);
    for step in trace {
        match step {
            TraceStep::Expression(span) => {
                frames += 1;
                diagnostic.labels.push(Label { span: *span, text: format!("frame {frames}") });
            }
            TraceStep::Binding(name, value) if first_frame <= frames => {
                let scope = match first_frame == frames {
                    true => format!("frame {frames}"),
                    false => format!("frames {first_frame} to {frames}"),
                };
                diagnostic.notes.push(format!("in {scope}, {} is {}", quote(name), show(value)));
            }
            TraceStep::Binding(..) => {}
            TraceStep::Import(_) => first_frame = frames + 1,
            TraceStep::Message(message) => diagnostic.notes.push(message.clone()),
        }
    }
}

/// Quotes a user's name or path for a message: on one line, and of bounded length.
pub fn quote(text: &str) -> String {
    const LONGEST: usize = 200;
    if text.is_empty() {
        return "`\"\"`".into();
    }
    let mut quoted = String::from('`');
    for character in text.chars().take(LONGEST) {
        match character.is_control() {
            true => quoted.extend(character.escape_default()),
            false => quoted.push(character),
        }
    }
    if text.chars().nth(LONGEST).is_some() {
        quoted.push_str("...");
    }
    quoted + "`"
}

/// Quotes as many of `names` as fit on a line or two.
pub fn quote_all<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    const MOST: usize = 16;
    let mut names = names.into_iter();
    let mut quoted: Vec<_> = names.by_ref().take(MOST).map(quote).collect();
    quoted.extend(names.next().map(|_| "...".into()));
    if quoted.is_empty() { "none".into() } else { quoted.join(", ") }
}
