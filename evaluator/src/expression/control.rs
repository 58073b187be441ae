//! Functions for logic, loops and reporting mistakes.

use super::Expr;
use super::function::DefaultValue::{EmptyList, EmptyMap, Null};
use super::function::{binder, functions, optional, required};
use super::interpreter::Interpreter;
use crate::error::{EvalError, Result, TraceStep};
use crate::value::Value;

functions! {
    "not" [required("$1")] => not;
    "and" [optional("$1", EmptyList)] => and;
    "or" [optional("$1", EmptyList)] => or;
    "==" [required("$1"), required("$2")] => equal;
    "foreach" [optional("range", EmptyList), binder("var", "_"), optional("body", EmptyList)] => foreach;
    "foreach_map" [
        optional("range", EmptyMap), binder("var_key", "_"), binder("var_val", "$_"),
        optional("body", EmptyList)
    ] => foreach_map;
    "zip_with" [
        optional("range_1", EmptyList), optional("range_2", EmptyList),
        binder("var_1", "$1"), binder("var_2", "$2"), optional("body", EmptyList)
    ] => zip_with;
    "foldl" [
        required("range"), optional("start", EmptyList),
        binder("accum_var", "$1"), binder("var", "_"), optional("body", EmptyList)
    ] => foldl;
    "fail" [optional("msg", Null)] => fail;
    "context" [optional("$1", Null), optional("msg", Null)] => context;
    "assert_non_empty" [required("$1"), optional("msg", Null)] => assert_non_empty;
    "assert" [required("$1"), binder("var", "_"), required("predicate"), optional("msg", Null)] => assert;
}

fn not(e: &mut Interpreter, [operand]: &[Expr; 1]) -> Result<Value> {
    Ok(Value::Bool(!e.value(operand)?.is_true()))
}

fn and(e: &mut Interpreter, [operands]: &[Expr; 1]) -> Result<Value> {
    Ok(Value::Bool(e.list(operands)?.iter().all(Value::is_true)))
}

fn or(e: &mut Interpreter, [operands]: &[Expr; 1]) -> Result<Value> {
    Ok(Value::Bool(e.list(operands)?.iter().any(Value::is_true)))
}

fn equal(e: &mut Interpreter, [left, right]: &[Expr; 2]) -> Result<Value> {
    let (left, right) = (e.operand(left)?, e.operand(right)?);
    left.comparable(e.cx)?;
    right.comparable(e.cx)?;
    Ok(Value::Bool(left.value == right.value))
}

// With an empty range, justbuild looks at no later argument of a loop.

fn foreach(e: &mut Interpreter, [range, var, body]: &[Expr; 3]) -> Result<Value> {
    let range = e.list(range)?;
    if range.is_empty() {
        return Ok(Value::List(range));
    }
    let var = e.string(var)?;
    collect_list(range.iter().map(|item| e.with([(&var, item.clone())], body)))
}

fn foreach_map(e: &mut Interpreter, [range, var_key, var_val, body]: &[Expr; 4]) -> Result<Value> {
    let range = e.map(range)?;
    if range.is_empty() {
        return Ok(EmptyList.value());
    }
    let (var_key, var_val) = (e.string(var_key)?, e.string(var_val)?);
    collect_list(range.entries().iter().map(|(key, value)| {
        e.with([(&var_key, Value::String(key.clone())), (&var_val, value.clone())], body)
    }))
}

fn zip_with(
    e: &mut Interpreter,
    [range_1, range_2, var_1, var_2, body]: &[Expr; 5],
) -> Result<Value> {
    let first = e.list(range_1)?;
    let second = if first.is_empty() { first.clone() } else { e.list(range_2)? };
    if second.is_empty() {
        return Ok(Value::List(second));
    }
    let (var_1, var_2) = (e.string(var_1)?, e.string(var_2)?);
    let pairs = first.iter().zip(second.iter());
    collect_list(pairs.map(|(a, b)| e.with([(&var_1, a.clone()), (&var_2, b.clone())], body)))
}

fn foldl(e: &mut Interpreter, [range, start, accum_var, var, body]: &[Expr; 5]) -> Result<Value> {
    let (range, start) = (e.list(range)?, e.value(start)?);
    if range.is_empty() {
        return Ok(start);
    }
    let (accum_var, var) = (e.string(accum_var)?, e.string(var)?);
    range
        .iter()
        .try_fold(start, |sum, item| e.with([(&accum_var, sum), (&var, item.clone())], body))
}

/// Unlike `collect`, this allocates once.
fn collect_list(results: impl ExactSizeIterator<Item = Result<Value>>) -> Result<Value> {
    let mut values = Vec::with_capacity(results.len());
    for result in results {
        values.push(result?);
    }
    Ok(values.into())
}

fn fail(e: &mut Interpreter, [msg]: &[Expr; 1]) -> Result<Value> {
    let message = e.message(msg).unwrap_or_else(|| "`fail` was reached".into());
    Err(EvalError::new(message).label(msg.site.span, "`fail` stops here"))
}

fn context(e: &mut Interpreter, [body, msg]: &[Expr; 2]) -> Result<Value> {
    e.value(body).map_err(|error| e.explain(error, msg))
}

fn assert_non_empty(e: &mut Interpreter, [operand, msg]: &[Expr; 2]) -> Result<Value> {
    let value = e.value(operand)?;
    if matches!(value, Value::String(_) | Value::List(_) | Value::Map(_)) && value.is_true() {
        return Ok(value);
    }
    let expected = "expected a string, list or map that is not empty";
    let message = e.message(msg).unwrap_or_else(|| expected.into());
    Err(EvalError::new(message)
        .label(operand.site.span, format!("this must not be empty, but is {}", e.cx.show(&value))))
}

fn assert(e: &mut Interpreter, [operand, var, predicate, msg]: &[Expr; 4]) -> Result<Value> {
    let (value, var) = (e.value(operand)?, e.string(var)?);
    if e.with([(&var, value.clone())], predicate)?.is_true() {
        return Ok(value);
    }
    let message = e.with([(&var, value.clone())], msg);
    let message = e.render_message(message).unwrap_or_else(|| "an assertion failed".into());
    Err(EvalError::new(message)
        .label(predicate.site.span, format!("this does not hold for {}", e.cx.show(&value))))
}

impl Interpreter<'_> {
    /// Adds the value of `msg` to the error's trace.
    pub(super) fn explain(&mut self, error: EvalError, msg: &Expr) -> EvalError {
        match self.message(msg) {
            Some(message) => error.through(TraceStep::Message(message)),
            None => error,
        }
    }

    fn message(&mut self, msg: &Expr) -> Option<String> {
        let value = self.value(msg);
        self.render_message(value)
    }

    /// A `msg` that fails must not hide the failure that it was to explain.
    fn render_message(&self, value: Result<Value>) -> Option<String> {
        value.ok().filter(|value| !value.is_null()).map(|value| self.cx.show_message(&value))
    }
}
