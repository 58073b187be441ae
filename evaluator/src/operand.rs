//! Values together with the place that they came from, so that a wrong one can be blamed.

use crate::context::EvalContext;
use crate::error::{EvalError, Result, error, quote};
use crate::host::Span;
use crate::value::{List, Map, Str, Value};

/// Where an expression is, and what its value is for.
#[derive(Clone, Copy)]
pub struct ValueSite<'a> {
    pub span: Span,
    pub role: ValueRole<'a>,
}

#[derive(Clone, Copy)]
pub enum ValueRole<'a> {
    Argument { function: &'static str, key: &'static str },
    Field(&'a str),
    Other(&'a str),
}

pub struct Operand<'a> {
    pub site: ValueSite<'a>,
    pub value: Value,
}

impl ValueSite<'_> {
    /// Says what the value is for, as the subject of a sentence.
    pub fn subject(&self) -> String {
        match self.role {
            ValueRole::Argument { function, key } => format!("`{key}` of `{function}`"),
            ValueRole::Field(name) => format!("the field {}", quote(name)),
            ValueRole::Other(subject) => subject.into(),
        }
    }

    #[cold]
    pub fn mismatch(&self, cx: &EvalContext, value: &Value, expected: &str) -> EvalError {
        let (subject, shown) = (self.subject(), cx.show(value));
        let error = error!("{subject} must be {expected}, but it is {}", value.kind())
            .label(self.span, format!("this is {shown}"));
        match value {
            Value::String(_)
                if expected.starts_with("a list of")
                    && matches!(self.role, ValueRole::Field(_)) =>
            {
                error.help(format!("put it in a list: [{shown}]"))
            }
            _ => error,
        }
    }

    /// Makes the error for a container of the right kind that should not have `item` in it.
    #[cold]
    pub fn wrong_item(&self, cx: &EvalContext, item: &Value, expected: &str) -> EvalError {
        let (subject, kind) = (self.subject(), item.kind());
        error!("{subject} must be {expected}, but it contains {kind}")
            .label(self.span, format!("this contains {}", cx.show(item)))
    }

    #[cold]
    pub fn wrong_entry(
        &self,
        cx: &EvalContext,
        key: &str,
        value: &Value,
        expected: &str,
    ) -> EvalError {
        let (subject, key) = (self.subject(), quote(key));
        error!("{subject} must be {expected}, but it has {} at {key}", value.kind())
            .label(self.span, format!("at {key} this has {}", cx.show(value)))
    }
}

impl Operand<'_> {
    pub fn string(&self, cx: &EvalContext) -> Result<&Str> {
        self.value.as_str().ok_or_else(|| self.mismatch(cx, "a string"))
    }

    /// Returns the list. `expected` describes it for the error, as in "a list of targets".
    pub fn list(&self, cx: &EvalContext, expected: &str) -> Result<&List> {
        self.value.as_list().ok_or_else(|| self.mismatch(cx, expected))
    }

    /// Returns the map. `expected` describes it for the error, as in "a map of strings".
    pub fn map(&self, cx: &EvalContext, expected: &str) -> Result<&Map> {
        self.value.as_map().ok_or_else(|| self.mismatch(cx, expected))
    }

    /// Returns the entries of a list, each of which `pick` must accept.
    #[inline]
    pub fn items<'a, T>(
        &'a self,
        cx: &EvalContext,
        expected: &str,
        pick: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<Vec<T>> {
        let list = self.list(cx, expected)?;
        let mut items = Vec::with_capacity(list.len());
        for item in list.iter() {
            items.push(pick(item).ok_or_else(|| self.site.wrong_item(cx, item, expected))?);
        }
        Ok(items)
    }

    pub fn strings(&self, cx: &EvalContext) -> Result<Vec<&Str>> {
        self.items(cx, "a list of strings", Value::as_str)
    }

    /// Returns a map, each of whose values must be `valid`.
    pub fn map_of(
        &self,
        cx: &EvalContext,
        expected: &str,
        valid: impl Fn(&Value) -> bool,
    ) -> Result<&Map> {
        let map = self.map(cx, expected)?;
        match map.entries().iter().find(|(_, value)| !valid(value)) {
            Some((key, value)) => Err(self.site.wrong_entry(cx, key, value, expected)),
            None => Ok(map),
        }
    }

    /// Checks that the language allows the value to be compared.
    pub fn comparable(&self, cx: &EvalContext) -> Result<()> {
        if self.value.has_name() {
            return Err(self
                .error(cx, "contains a target name, and names cannot be compared")
                .help("compare what the targets provide instead"));
        }
        Ok(())
    }

    pub fn mismatch(&self, cx: &EvalContext, expected: &str) -> EvalError {
        self.site.mismatch(cx, &self.value, expected)
    }

    /// Makes an error. `complaint` completes a sentence whose subject is the operand.
    #[cold]
    pub fn error(&self, cx: &EvalContext, complaint: &str) -> EvalError {
        error!("{} {complaint}", self.site.subject())
            .label(self.site.span, format!("this is {}", cx.show(&self.value)))
    }
}
