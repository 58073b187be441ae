//! Functions on lists and maps.

use belljar_path as path;
use rustc_hash::FxHashSet;

use super::Expr;
use super::function::DefaultValue::{EmptyList, Null, Text};
use super::function::{functions, optional, required};
use super::interpreter::Interpreter;
use crate::error::{EvalError, Result};
use crate::stage;
use crate::value::{Map, Str, Value};

/// `range` makes no longer list than this.
const MAX_RANGE: i64 = 10_000_000;

functions! {
    "++" [required("$1")] => concatenate;
    "+" [required("$1")] => sum;
    "*" [required("$1")] => product;
    "[]" [required("list"), required("index"), optional("default", Null)] => index;
    "length" [required("$1")] => length;
    "reverse" [required("$1")] => reverse;
    "range" [required("$1")] => range;
    "nub_left" [required("$1")] => nub_left;
    "nub_right" [required("$1")] => nub_right;
    "singleton_map" [required("key"), required("value")] => singleton_map;
    "lookup" [required("key"), required("map"), optional("default", Null)] => lookup;
    "keys" [required("$1")] => keys;
    "values" [required("$1")] => values;
    "set" [required("$1")] => set;
    "enumerate" [required("$1")] => enumerate;
    "zip_map" [optional("range_key", EmptyList), optional("range_val", EmptyList)] => zip_map;
    "map_union" [required("$1")] => map_union;
    "disjoint_map_union" [required("$1"), optional("msg", Null)] => disjoint_map_union;
    "to_subdir" [
        required("$1"), optional("subdir", Text(".")), optional("flat", Null), optional("msg", Null)
    ] => to_subdir;
    "from_subdir" [required("$1"), optional("subdir", Text("."))] => from_subdir;
}

fn concatenate(e: &mut Interpreter, [lists]: &[Expr; 1]) -> Result<Value> {
    let operand = e.operand(lists)?;
    let mut lists = operand.items(e.cx, "a list of lists", Value::as_list)?;
    lists.retain(|list| !list.is_empty());
    Ok(match lists[..] {
        [] => EmptyList.value(),
        [only] => Value::List(only.clone()),
        _ => {
            let mut items = Vec::with_capacity(capacity(lists.iter().map(|list| list.len())));
            for list in lists {
                items.extend_from_slice(list);
            }
            items.into()
        }
    })
}

/// Returns how much to reserve for parts of these lengths. Shared parts may add up to more than any
/// address space; growing step by step then ends at the memory limit, which is reported.
pub(super) fn capacity(lengths: impl Iterator<Item = usize>) -> usize {
    lengths.fold(0, usize::saturating_add).min(1 << 20)
}

fn sum(e: &mut Interpreter, [operands]: &[Expr; 1]) -> Result<Value> {
    Ok(Value::Number(numbers(e, operands)?.into_iter().fold(0.0, |sum, number| sum + number)))
}

fn product(e: &mut Interpreter, [operands]: &[Expr; 1]) -> Result<Value> {
    Ok(Value::Number(numbers(e, operands)?.into_iter().product()))
}

fn numbers(e: &mut Interpreter, list: &Expr) -> Result<Vec<f64>> {
    e.operand(list)?.items(e.cx, "a list of numbers", |item| match item {
        Value::Number(number) => Some(*number),
        _ => None,
    })
}

fn index(e: &mut Interpreter, [list, index, default]: &[Expr; 3]) -> Result<Value> {
    let list = e.list(list)?;
    let index = match e.value(index)? {
        Value::Number(number) if number.is_nan() => i64::MIN,
        other => integer(&other),
    };
    let from_start = if index < 0 { index + list.len() as i64 } else { index };
    match usize::try_from(from_start).ok().and_then(|index| list.get(index)) {
        Some(item) => Ok(item.clone()),
        None => e.value(default),
    }
}

/// Rounds a number, reads a string as C's `atol` does, and takes all else for zero.
pub fn integer(value: &Value) -> i64 {
    match value {
        Value::Number(number) => number.round() as i64,
        Value::String(text) => {
            let text = text.trim_start_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
            let digits = text
                .strip_prefix(['+', '-'])
                .unwrap_or(text)
                .bytes()
                .take_while(u8::is_ascii_digit);
            let size = digits.fold(0_i64, |size, digit| {
                size.saturating_mul(10).saturating_add((digit - b'0').into())
            });
            if text.starts_with('-') { -size } else { size }
        }
        _ => 0,
    }
}

fn length(e: &mut Interpreter, [list]: &[Expr; 1]) -> Result<Value> {
    Ok(Value::Number(e.list(list)?.len() as f64))
}

fn reverse(e: &mut Interpreter, [list]: &[Expr; 1]) -> Result<Value> {
    Ok(e.list(list)?.iter().rev().cloned().collect())
}

fn range(e: &mut Interpreter, [length]: &[Expr; 1]) -> Result<Value> {
    let operand = e.operand(length)?;
    match integer(&operand.value) {
        ..0 if operand.value.as_str().is_some() => Err(operand.error(e.cx, "must not be negative")),
        length @ ..=MAX_RANGE => Ok((0..length).map(|index| index.to_string().into()).collect()),
        _ => Err(operand.error(e.cx, &format!("exceeds the limit of {MAX_RANGE}"))),
    }
}

fn nub_left(e: &mut Interpreter, [list]: &[Expr; 1]) -> Result<Value> {
    let operand = e.operand(list)?;
    operand.comparable(e.cx)?;
    Ok(first_occurrences(operand.list(e.cx, "a list")?.iter()).into())
}

fn nub_right(e: &mut Interpreter, [list]: &[Expr; 1]) -> Result<Value> {
    let operand = e.operand(list)?;
    operand.comparable(e.cx)?;
    let mut kept = first_occurrences(operand.list(e.cx, "a list")?.iter().rev());
    kept.reverse();
    Ok(kept.into())
}

fn first_occurrences<'a>(items: impl ExactSizeIterator<Item = &'a Value>) -> Vec<Value> {
    let mut seen = FxHashSet::with_capacity_and_hasher(items.len(), Default::default());
    items.filter(|item| seen.insert(*item)).cloned().collect()
}

fn singleton_map(e: &mut Interpreter, [key, value]: &[Expr; 2]) -> Result<Value> {
    Ok(Map::singleton(e.string(key)?, e.value(value)?).into())
}

fn lookup(e: &mut Interpreter, [key, map, default]: &[Expr; 3]) -> Result<Value> {
    let (key, map) = (e.string(key)?, e.map(map)?);
    match map.get(&key) {
        None | Some(Value::Null) => e.value(default),
        Some(value) => Ok(value.clone()),
    }
}

fn keys(e: &mut Interpreter, [map]: &[Expr; 1]) -> Result<Value> {
    Ok(e.map(map)?.keys().cloned().map(Value::String).collect())
}

fn values(e: &mut Interpreter, [map]: &[Expr; 1]) -> Result<Value> {
    Ok(e.map(map)?.values().cloned().collect())
}

fn set(e: &mut Interpreter, [list]: &[Expr; 1]) -> Result<Value> {
    Ok(Map::set(e.operand(list)?.strings(e.cx)?.into_iter().cloned()).into())
}

fn enumerate(e: &mut Interpreter, [list]: &[Expr; 1]) -> Result<Value> {
    let entry = |(index, item): (usize, &Value)| (format!("{index:010}").into(), item.clone());
    Ok(Map::from_sorted(e.list(list)?.iter().enumerate().map(entry).collect()).into())
}

fn zip_map(e: &mut Interpreter, [range_key, range_val]: &[Expr; 2]) -> Result<Value> {
    let keys = e.list(range_key)?;
    let values = if keys.is_empty() { keys.clone() } else { e.list(range_val)? };
    let entries = keys.iter().zip(values.iter()).map(|(key, value)| match key {
        Value::String(key) => Ok((key.clone(), value.clone())),
        other => Err(range_key.site.wrong_item(e.cx, other, "a list of strings")),
    });
    Ok(entries.collect::<Result<Map, EvalError>>()?.into())
}

fn map_union(e: &mut Interpreter, [maps]: &[Expr; 1]) -> Result<Value> {
    Ok(Map::union(&e.operand(maps)?.items(e.cx, "a list of maps", Value::as_map)?).into())
}

fn disjoint_map_union(e: &mut Interpreter, [maps, msg]: &[Expr; 2]) -> Result<Value> {
    let operand = e.operand(maps)?;
    let maps = operand.items(e.cx, "a list of maps", Value::as_map)?;
    operand.comparable(e.cx)?;
    Map::disjoint_union(&maps)
        .map(Value::Map)
        .map_err(|clash| e.explain(stage::conflict(e.cx, &operand.site, &clash), msg))
}

fn to_subdir(e: &mut Interpreter, [map, subdir, flat, msg]: &[Expr; 4]) -> Result<Value> {
    let (entries, subdir, flat) = (e.map(map)?, e.string(subdir)?, e.value(flat)?.is_true());
    entries
        .to_subdir(&subdir, flat)
        .map(Value::Map)
        .map_err(|clash| e.explain(stage::conflict(e.cx, &map.site, &clash), msg))
}

fn from_subdir(e: &mut Interpreter, [map, subdir]: &[Expr; 2]) -> Result<Value> {
    let (entries, subdir) = (e.map(map)?, e.string(subdir)?);
    let kept = entries.entries().iter().filter_map(|(key, value)| {
        let path = path::relative(key, &subdir);
        (!path::is_outside(&path)).then(|| (Str::from(path), value.clone()))
    });
    Map::from_disjoint(kept.collect())
        .map(Value::Map)
        .map_err(|clash| stage::conflict(e.cx, &map.site, &clash))
}
