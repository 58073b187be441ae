//! Functions on strings.

use belljar_path as path;

use super::Expr;
use super::collections::capacity;
use super::function::DefaultValue::{EmptyList, Text};
use super::function::{functions, optional, required};
use super::interpreter::Interpreter;
use crate::error::Result;
use crate::value::{Str, Value};

functions! {
    "join" [optional("$1", EmptyList), optional("separator", Text(""))] => join;
    "join_cmd" [optional("$1", EmptyList)] => join_cmd;
    "json_encode" [optional("$1", EmptyList)] => json_encode;
    "escape_chars" [
        optional("$1", Text("")), optional("chars", Text("")), optional("escape_prefix", Text("\\"))
    ] => escape_chars;
    "basename" [required("$1")] => basename;
    "change_ending" [optional("$1", Text("")), optional("ending", Text(""))] => change_ending;
    "concat_target_name" [optional("$1", Text("")), optional("$2", Text(""))] => concat_target_name;
}

fn join(e: &mut Interpreter, [parts, separator]: &[Expr; 2]) -> Result<Value> {
    let (parts, separator) = (e.operand(parts)?, e.string(separator)?);
    Ok(match &parts.strings(e.cx)?[..] {
        [only] => Value::String(Str::clone(only)),
        parts => joined(parts, &separator).into(),
    })
}

fn joined(parts: &[&Str], separator: &str) -> String {
    let mut text =
        String::with_capacity(capacity(parts.iter().map(|part| part.len() + separator.len())));
    for (index, part) in parts.iter().enumerate() {
        if index > 0 {
            text.push_str(separator);
        }
        text.push_str(part);
    }
    text
}

fn join_cmd(e: &mut Interpreter, [words]: &[Expr; 1]) -> Result<Value> {
    let mut line = String::new();
    for word in e.operand(words)?.strings(e.cx)? {
        line.push_str(if line.is_empty() { "'" } else { " '" });
        match word.contains('\'') {
            true => line.push_str(&word.replace('\'', r"'\''")),
            false => line.push_str(word),
        }
        line.push('\'');
    }
    Ok(line.into())
}

fn json_encode(e: &mut Interpreter, [value]: &[Expr; 1]) -> Result<Value> {
    let value = e.value(value)?;
    Ok(e.cx.encode(&value).into())
}

fn escape_chars(e: &mut Interpreter, [text, chars, prefix]: &[Expr; 3]) -> Result<Value> {
    let (text, chars, prefix) = (e.string(text)?, e.operand(chars)?, e.operand(prefix)?);
    let mut escaped = String::with_capacity(text.len());
    // As in justbuild, the kind of an argument matters only once it is needed.
    for character in text.chars() {
        if chars.string(e.cx)?.contains(character) {
            escaped.push_str(prefix.string(e.cx)?);
        }
        escaped.push(character);
    }
    Ok(escaped.into())
}

fn basename(e: &mut Interpreter, [path]: &[Expr; 1]) -> Result<Value> {
    Ok(path::basename(&e.string(path)?).into())
}

fn change_ending(e: &mut Interpreter, [path, ending]: &[Expr; 2]) -> Result<Value> {
    Ok(path::change_ending(&e.string(path)?, &e.string(ending)?).into())
}

fn concat_target_name(e: &mut Interpreter, [name, suffix]: &[Expr; 2]) -> Result<Value> {
    const EXPECTED: &str = "a string or a list of strings";
    let (name, suffix) = (e.operand(name)?, e.operand(suffix)?);
    let suffix = match &suffix.value {
        Value::String(suffix) => suffix.to_string(),
        _ => joined(&suffix.items(e.cx, EXPECTED, Value::as_str)?, ""),
    };
    let extended = |text: &str| Value::from([text, &suffix].concat());
    if let Value::String(name) = &name.value {
        return Ok(extended(name));
    }
    let mut parts = name.items(e.cx, EXPECTED, Value::as_str)?;
    let last = parts.pop().map(|last| extended(last));
    Ok(parts.into_iter().cloned().map(Value::String).chain(last).collect())
}
