//! The standard library, which a file knows as `jst`.

use belljar_json::TextRange;

use super::collections::kind_of_entries;
use super::lower::{Argument, Lowering, defer};
use super::term::{Form, Function, Term, TermEntry, TermKind};
use crate::error::{Result, error, quote};
use crate::value::Value;

pub struct LibraryFunction {
    name: &'static str,
    parameters: &'static [LibraryParameter],
    lowering: LowersTo,
}

enum LowersTo {
    /// One of the usual expressions, with its key for each parameter, and the kind of its result.
    Call(&'static str, &'static [&'static str], Option<TermKind>),
    /// A reference to sources, with this tag.
    Source(&'static str),
    /// This gets one argument for each parameter.
    Special(fn(&mut Lowering, Vec<Term>, TextRange) -> Result<Term>),
}

enum LibraryParameter {
    Required(&'static str),
    OrNull(&'static str),
    OrText(&'static str, &'static str),
}

use LibraryParameter::{OrNull, OrText, Required};
use LowersTo::{Call, Source, Special};

const NUMBER: Option<TermKind> = Some(TermKind::Number);
const STRING: Option<TermKind> = Some(TermKind::String);
const LIST: Option<TermKind> = Some(TermKind::List);
const MAP: Option<TermKind> = Some(TermKind::Map);

macro_rules! library {
    ($($name:literal [$($parameter:expr),*] => $lowering:expr;)*) => {
        static LIBRARY: &[LibraryFunction] =
            &[$(LibraryFunction { name: $name, parameters: &[$($parameter),*], lowering: $lowering }),*];
    };
}

/// Wraps a function that takes its arguments as an array.
macro_rules! special {
    ($lower:expr) => {
        Special(|this, arguments, span| $lower(this, unpack(arguments), span))
    };
}

library! {
    "env" [Required("name"), OrNull("default")] => special!(env);
    "at" [Required("index"), Required("list"), OrNull("default")] => special!(at);
    "get" [Required("key"), Required("map"), OrNull("default")] => special!(get);
    "join" [Required("items"), OrText("sep", "")] => Call("join", &["$1", "separator"], STRING);
    "flatten" [Required("lists")] => special!(flatten);
    "union" [Required("maps"), OrNull("disjoint")] => special!(union);
    "sum" [Required("numbers")] => Call("+", &["$1"], NUMBER);
    "prod" [Required("numbers")] => Call("*", &["$1"], NUMBER);
    "all" [Required("args")] => special!(|this, [args]: [Term; 1], span| junction(this, false, args, span));
    "any" [Required("args")] => special!(|this, [args]: [Term; 1], span| junction(this, true, args, span));
    "keys" [Required("map")] => special!(keys);
    "range" [Required("size")] => Call("range", &["$1"], LIST);
    "reverse" [Required("list")] => special!(reverse);
    "length" [Required("list")] => special!(length);
    "nub_left" [Required("list")] => Call("nub_left", &["$1"], LIST);
    "nub_right" [Required("list")] => Call("nub_right", &["$1"], LIST);
    "enumerate" [Required("list")] => special!(enumerate);
    "foreach" [Required("func"), Required("range")] => special!(foreach);
    "zip_with" [Required("func"), Required("range1"), Required("range2")] => special!(zip_with);
    "zip_map" [Required("range_key"), Required("range_val")] => special!(zip_map);
    "foldl" [Required("func"), Required("init"), Required("range")] => special!(foldl);
    "basename" [Required("path")] => Call("basename", &["$1"], STRING);
    "to_subdir" [Required("map"), OrText("subdir", "."), OrNull("flat"), OrNull("msg")]
        => Call("to_subdir", &["$1", "subdir", "flat", "msg"], MAP);
    "from_subdir" [Required("map"), OrText("subdir", ".")] => Call("from_subdir", &["$1", "subdir"], MAP);
    "join_cmd" [Required("args")] => Call("join_cmd", &["$1"], STRING);
    "json_encode" [Required("data")] => Call("json_encode", &["$1"], STRING);
    "change_ending" [Required("path"), Required("ending")] => Call("change_ending", &["$1", "ending"], STRING);
    "escape_chars" [Required("str"), Required("chars"), OrText("prefix", "\\")]
        => Call("escape_chars", &["$1", "chars", "escape_prefix"], STRING);
    "fail" [Required("msg")] => Call("fail", &["msg"], None);
    "file" [Required("path")] => Source("FILE");
    "symlink" [Required("path")] => Source("SYMLINK");
    "tree" [Required("path")] => Source("TREE");
    "glob" [Required("pattern")] => Source("GLOB");
}

impl Lowering<'_> {
    pub fn library_function(&mut self, name: &Term, span: TextRange) -> Result<Term> {
        let name = self.known_string(name, "the name of a function")?;
        match LIBRARY.iter().find(|function| function.name == &*name) {
            Some(function) => Ok(Term::new(span, Form::Function(Function::Library(function)))),
            None => {
                let error = error!("the standard library has no function {}", quote(&name));
                let error = self.at(error, span, "unknown function");
                Err(error.suggest(&name, LIBRARY.iter().map(|function| function.name)))
            }
        }
    }

    pub fn apply_library(
        &mut self,
        function: &LibraryFunction,
        arguments: Vec<Argument>,
        span: TextRange,
    ) -> Result<Term> {
        let parameters = function.parameters.iter().map(|parameter| match *parameter {
            Required(name) => (name, false),
            OrNull(name) | OrText(name, _) => (name, true),
        });
        let name = format!("jst.{}", function.name);
        let given = self.match_arguments(&name, &Vec::from_iter(parameters), arguments, span)?;
        let null = Term::constant(span, &Value::Null);
        let arguments = given.into_iter().zip(function.parameters).map(|pair| match pair {
            (Some(given), _) => given,
            (None, OrText(_, default)) => Term::string(span, *default),
            (None, _) => null.clone(),
        });
        let arguments = Vec::from_iter(arguments);
        match function.lowering {
            Call(function, keys, kind) => {
                self.call(function, Vec::from_iter(keys.iter().copied().zip(arguments)), kind, span)
            }
            Source(tag) => {
                let [path] = unpack(arguments);
                self.require(&path, TermKind::String, "a path")?;
                Ok(Term::list(span, [Term::string(span, tag), null, path]))
            }
            Special(lower) => lower(self, arguments, span),
        }
    }

    /// Calls a function that was passed to the library.
    fn call_back<const N: usize>(
        &mut self,
        function: &Term,
        arguments: [Term; N],
        span: TextRange,
    ) -> Result<Term> {
        let arguments = arguments.map(|value| Argument { name: None, value });
        self.nested(span, |this| this.apply(function, arguments.into(), span))
    }
}

fn unpack<const N: usize>(arguments: Vec<Term>) -> [Term; N] {
    arguments.try_into().ok().expect("a call has one argument for each parameter")
}

fn env(this: &mut Lowering, [name, default]: [Term; 2], span: TextRange) -> Result<Term> {
    this.known_string(&name, "the name of a variable")?;
    let kind = default.kind();
    Ok(Term::variable(span, vec![("name", name), ("default", default)], kind, Some(span)))
}

fn at(this: &mut Lowering, [index, list, default]: [Term; 3], span: TextRange) -> Result<Term> {
    this.item(index, list, default, span)
}

fn get(this: &mut Lowering, [key, map, default]: [Term; 3], span: TextRange) -> Result<Term> {
    this.lookup(key, map, default, span)
}

fn flatten(this: &mut Lowering, [lists]: [Term; 1], span: TextRange) -> Result<Term> {
    this.combine(TermKind::List, lists, span)
}

fn union(this: &mut Lowering, [maps, disjoint]: [Term; 2], span: TextRange) -> Result<Term> {
    let disjoint = disjoint.truth().ok_or_else(|| this.not_known(&disjoint, "`disjoint`"))?;
    let union = this.combine(TermKind::Map, maps.clone(), span)?;
    let entries = |map: &Term| map.as_map().map(<[_]>::len);
    let all = maps.as_list().and_then(|maps| maps.iter().map(entries).sum::<Option<usize>>());
    if !disjoint || all.is_some() && all == entries(&union) {
        return Ok(union);
    }
    this.call("disjoint_map_union", [("$1", maps)], MAP, span)
}

fn junction(this: &mut Lowering, any: bool, operands: Term, span: TextRange) -> Result<Term> {
    match operands.as_list() {
        Some(items) => this.short_circuit(any, items.iter(), span, |_, item| Ok(item.clone())),
        None => this.call(if any { "or" } else { "and" }, [("$1", operands)], None, span),
    }
}

fn keys(this: &mut Lowering, [map]: [Term; 1], span: TextRange) -> Result<Term> {
    let Some(entries) = map.as_map() else { return this.call("keys", [("$1", map)], LIST, span) };
    this.spend(entries.len(), span)?;
    let keys = entries.iter().map(|entry| Term::string(entry.key_span, entry.key.clone()));
    Ok(Term::list(span, Vec::from_iter(keys)))
}

fn reverse(this: &mut Lowering, [list]: [Term; 1], span: TextRange) -> Result<Term> {
    let Some(items) = list.as_list() else {
        return this.call("reverse", [("$1", list)], LIST, span);
    };
    this.spend(items.len(), span)?;
    Ok(Term::list(span, Vec::from_iter(items.iter().rev().cloned())))
}

fn length(this: &mut Lowering, [list]: [Term; 1], span: TextRange) -> Result<Term> {
    match list.as_list() {
        Some(items) => Ok(Term::constant(span, &Value::Number(items.len() as f64))),
        None => this.call("length", [("$1", list)], NUMBER, span),
    }
}

fn enumerate(this: &mut Lowering, [list]: [Term; 1], span: TextRange) -> Result<Term> {
    let Some(items) = list.as_list() else {
        return this.call("enumerate", [("$1", list)], MAP, span);
    };
    let entry = |(index, item): (usize, &Term)| TermEntry {
        key: format!("{index:010}").into(),
        key_span: span,
        value: item.clone(),
    };
    this.map_of(items.iter().enumerate().map(entry).collect(), span)
}

fn zip_map(this: &mut Lowering, [keys, values]: [Term; 2], span: TextRange) -> Result<Term> {
    let entry = |(key, value): (&Term, &Term)| {
        Some(TermEntry { key: key.as_str()?.clone(), key_span: key.span, value: value.clone() })
    };
    let lists = keys.as_list().zip(values.as_list());
    match lists.and_then(|(keys, values)| keys.iter().zip(values).map(entry).collect()) {
        Some(entries) => this.map_of(entries, span),
        None => this.call("zip_map", [("range_key", keys), ("range_val", values)], MAP, span),
    }
}

fn foreach(this: &mut Lowering, [function, range]: [Term; 2], span: TextRange) -> Result<Term> {
    this.foreach(&range, span, |this, item| this.call_back(&function, [item], span))
}

fn zip_with(
    this: &mut Lowering,
    [function, first, second]: [Term; 3],
    span: TextRange,
) -> Result<Term> {
    if let Some((first, second)) = first.as_list().zip(second.as_list()) {
        let pairs = first.iter().zip(second);
        let results = pairs.map(|(a, b)| this.call_back(&function, [a.clone(), b.clone()], span));
        return Ok(Term::list(span, results.collect::<Result<Vec<_>>>()?));
    }
    let [(var_1, a), (var_2, b)] =
        [&first, &second].map(|range| this.fresh_variable(range, kind_of_entries(range)));
    let body = this.call_back(&function, [a, b], span)?;
    let arguments = [
        ("range_1", first),
        ("range_2", second),
        ("var_1", var_1),
        ("var_2", var_2),
        ("body", body),
    ];
    Ok(defer("zip_with", arguments, LIST, span))
}

fn foldl(
    this: &mut Lowering,
    [function, start, range]: [Term; 3],
    span: TextRange,
) -> Result<Term> {
    if let Some(items) = range.as_list() {
        let step = |sum, item: &Term| this.call_back(&function, [item.clone(), sum], span);
        return items.iter().try_fold(start, step);
    }
    let (var, item) = this.fresh_variable(&range, kind_of_entries(&range));
    let (accum_var, sum) = this.fresh_variable(&range, start.kind());
    let body = this.call_back(&function, [item, sum], span)?;
    let kind = body.kind().or(start.kind());
    let arguments = [
        ("range", range),
        ("start", start),
        ("var", var),
        ("accum_var", accum_var),
        ("body", body),
    ];
    Ok(defer("foldl", arguments, kind, span))
}
