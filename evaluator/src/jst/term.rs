//! What an expression comes to before there is a configuration.

use std::ops::Deref;
use std::rc::Rc;

use belljar_json::TextRange;

use super::library::LibraryFunction;
use super::parser::FunctionSyntax;
use crate::value::{Str, Value};

/// So many bytes of a string count as much as one value.
const BYTES_PER_UNIT: usize = 32;

/// Terms are shared, so one may stand for a tree that is exponentially larger.
#[derive(Clone)]
pub struct Term(Rc<TermData>);

pub struct TermData {
    pub span: TextRange,
    pub form: Form,
    /// This counts the values in the unfolded tree.
    pub size: usize,
    pub depth: usize,
    /// A constant has no function and no deferred call in it.
    pub is_constant: bool,
    /// The term reads the configuration here, and perhaps in other places.
    pub setting: Option<TextRange>,
}

pub enum Form {
    /// Null, a boolean, a number or a string.
    Scalar(Value),
    List(Vec<Term>),
    /// The entries are sorted by key.
    Map(Vec<TermEntry>),
    Function(Function),
    /// The object `jst`.
    Library,
    Deferred(DeferredCall),
}

#[derive(Clone)]
pub struct TermEntry {
    pub key: Str,
    pub key_span: TextRange,
    pub value: Term,
}

pub enum Function {
    Closure(Rc<FunctionSyntax>, LocalScope),
    Library(&'static LibraryFunction),
}

/// The position of the innermost local, among all that a lowering has bound.
pub type LocalScope = Option<usize>;

/// A call of one of the usual expressions, which is left to the analysis of a target.
pub struct DeferredCall {
    pub function: &'static str,
    pub arguments: Vec<(&'static str, Term)>,
    /// The result is probably of this kind, which decides what `+` and `[]` do with it.
    pub kind: Option<TermKind>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum TermKind {
    Number,
    String,
    List,
    Map,
}

impl Term {
    pub fn new(span: TextRange, form: Form) -> Self {
        let (own_size, is_constant) = match &form {
            Form::Scalar(Value::String(text)) => (text.len() / BYTES_PER_UNIT, true),
            Form::Map(entries) => {
                (entries.iter().map(|entry| entry.key.len() / BYTES_PER_UNIT).sum(), true)
            }
            Form::Scalar(_) | Form::List(_) => (0, true),
            Form::Function(_) | Form::Library | Form::Deferred(_) => (0, false),
        };
        let (mut size, mut depth, mut is_constant, mut setting) =
            (own_size + 1, 1, is_constant, None);
        for part in form.parts() {
            size = size.saturating_add(part.size);
            depth = depth.max(part.depth + 1);
            is_constant &= part.is_constant;
            setting = setting.or(part.setting);
        }
        Self(Rc::new(TermData { span, form, size, depth, is_constant, setting }))
    }

    /// Makes the term for a variable whose value comes from the configuration at `setting`.
    pub fn variable(
        span: TextRange,
        arguments: Vec<(&'static str, Term)>,
        kind: Option<TermKind>,
        setting: Option<TextRange>,
    ) -> Self {
        let call = DeferredCall { function: "var", arguments, kind };
        let mut term = Self::new(span, Form::Deferred(call));
        Rc::get_mut(&mut term.0).expect("the term is new").setting = setting;
        term
    }

    pub fn constant(span: TextRange, value: &Value) -> Self {
        let entry = |(key, value): &(Str, Value)| TermEntry {
            key: key.clone(),
            key_span: span,
            value: Self::constant(span, value),
        };
        let form = match value {
            Value::List(items) => {
                Form::List(items.iter().map(|item| Self::constant(span, item)).collect())
            }
            Value::Map(map) => Form::Map(map.entries().iter().map(entry).collect()),
            scalar => Form::Scalar(scalar.clone()),
        };
        Self::new(span, form)
    }

    pub fn string(span: TextRange, text: impl Into<Str>) -> Self {
        Self::new(span, Form::Scalar(Value::String(text.into())))
    }

    pub fn list(span: TextRange, items: impl Into<Vec<Term>>) -> Self {
        Self::new(span, Form::List(items.into()))
    }

    pub fn as_scalar(&self) -> Option<&Value> {
        if let Form::Scalar(value) = &self.form { Some(value) } else { None }
    }

    pub fn as_str(&self) -> Option<&Str> {
        self.as_scalar()?.as_str()
    }

    pub fn as_list(&self) -> Option<&[Term]> {
        if let Form::List(items) = &self.form { Some(items) } else { None }
    }

    pub fn as_map(&self) -> Option<&[TermEntry]> {
        if let Form::Map(entries) = &self.form { Some(entries) } else { None }
    }

    pub fn get(&self, key: &str) -> Option<&Term> {
        let entries = self.as_map()?;
        Some(&entries[entries.binary_search_by(|entry| (*entry.key).cmp(key)).ok()?].value)
    }

    pub fn is_null(&self) -> bool {
        self.as_scalar().is_some_and(Value::is_null)
    }

    pub fn is_deferred(&self) -> bool {
        matches!(self.form, Form::Deferred(_))
    }

    /// Returns whether the term is true, if that is known by now.
    pub fn truth(&self) -> Option<bool> {
        match &self.form {
            Form::Scalar(value) => Some(value.is_true()),
            Form::List(items) => Some(!items.is_empty()),
            Form::Map(entries) => Some(!entries.is_empty()),
            Form::Function(_) | Form::Library => Some(true),
            Form::Deferred(_) => None,
        }
    }

    pub fn kind(&self) -> Option<TermKind> {
        match &self.form {
            Form::Scalar(Value::Number(_)) => Some(TermKind::Number),
            Form::Scalar(Value::String(_)) => Some(TermKind::String),
            Form::List(_) => Some(TermKind::List),
            Form::Map(_) => Some(TermKind::Map),
            Form::Deferred(call) => call.kind,
            Form::Scalar(_) | Form::Function(_) | Form::Library => None,
        }
    }

    /// Names the kind of term, to complete "but it is ...".
    pub fn noun(&self) -> &'static str {
        match &self.form {
            Form::Scalar(value) => value.kind(),
            Form::List(_) => "a list",
            Form::Map(_) => "a map",
            Form::Function(_) => "a function",
            Form::Library => "the standard library",
            Form::Deferred(_) => "not known before the configuration is",
        }
    }
}

impl Deref for Term {
    type Target = TermData;

    fn deref(&self) -> &TermData {
        &self.0
    }
}

impl Form {
    pub fn parts(&self) -> impl Iterator<Item = &Term> {
        let (items, entries, arguments): (&[_], &[_], &[_]) = match self {
            Self::List(items) => (items, &[], &[]),
            Self::Map(entries) => (&[], entries, &[]),
            Self::Deferred(call) => (&[], &[], &call.arguments),
            Self::Scalar(_) | Self::Function(_) | Self::Library => (&[], &[], &[]),
        };
        let values = entries.iter().map(|entry: &TermEntry| &entry.value);
        items.iter().chain(values).chain(arguments.iter().map(|(_, argument)| argument))
    }
}
