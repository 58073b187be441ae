//! The operations on terms. Those that need only the shape of a list or a map are carried out at
//! once, even if its entries wait for the configuration. That is how targets come out of a loop.

use belljar_json::TextRange;

use super::lower::{Lowering, boolean, defer};
use super::term::{Form, Term, TermEntry, TermKind};
use crate::error::{EvalError, Result, error, quote};
use crate::expression::integer;
use crate::value::Value;

impl Lowering<'_> {
    /// Calls one of the usual expressions, at once if the arguments are constant. If that fails,
    /// the call is deferred, and so is a mistake only where a target evaluates it.
    pub fn call(
        &mut self,
        function: &'static str,
        arguments: impl Into<Vec<(&'static str, Term)>>,
        kind: Option<TermKind>,
        span: TextRange,
    ) -> Result<Term> {
        let call = defer(function, arguments, kind, span);
        if !call.form.parts().all(|argument| argument.is_constant) {
            return Ok(call);
        }
        let expression = self.emit_expression(&call)?;
        let Ok(value) = self.run(&expression) else { return Ok(call) };
        // The value is counted first, since its term takes more memory.
        self.spend(value.as_list().map_or(0, |items| items.len()), span)?;
        let term = Term::constant(span, &value);
        self.spend(term.size, span).map(|()| term)
    }

    pub fn not(&mut self, operand: Term, span: TextRange) -> Result<Term> {
        match operand.truth() {
            Some(truth) => Ok(boolean(!truth, span)),
            None => self.call("not", [("$1", operand)], None, span),
        }
    }

    pub fn negate(&mut self, operand: Term, span: TextRange) -> Result<Term> {
        self.require(&operand, TermKind::Number, "the operand of `-`")?;
        // Unlike a product, a difference is never a negative zero.
        if let Some(Value::Number(number)) = operand.as_scalar() {
            return Ok(Term::constant(span, &Value::Number(0.0 - number)));
        }
        let factors = Term::list(span, [Term::constant(span, &Value::Number(-1.0)), operand]);
        self.call("*", [("$1", factors)], Some(TermKind::Number), span)
    }

    pub fn equal(&mut self, left: Term, right: Term, span: TextRange) -> Result<Term> {
        if !left.is_deferred() && !right.is_deferred() && left.noun() != right.noun() {
            return Ok(boolean(false, span));
        }
        self.call("==", [("$1", left), ("$2", right)], None, span)
    }

    /// Lowers `operands` up to the first whose truth is known to be `decisive`.
    pub fn short_circuit<T>(
        &mut self,
        decisive: bool,
        operands: impl Iterator<Item = T>,
        span: TextRange,
        lower: impl Fn(&mut Self, T) -> Result<Term>,
    ) -> Result<Term> {
        let mut open = Vec::new();
        for operand in operands {
            self.spend(1, span)?;
            let operand = lower(self, operand)?;
            match operand.truth() {
                None => open.push(operand),
                Some(truth) if truth == decisive => {
                    open.push(boolean(truth, span));
                    break;
                }
                Some(_) => {}
            }
        }
        self.call(if decisive { "or" } else { "and" }, [("$1", Term::list(span, open))], None, span)
    }

    /// No expression adds values of any kind, so one of the `operands` has to show theirs.
    pub fn add(&mut self, operands: Vec<Term>, span: TextRange) -> Result<Term> {
        let known = || operands.iter().filter(|operand| !operand.is_deferred());
        if let Some(odd) = known().find(|operand| operand.kind().is_none()) {
            let error = self.at(error!("`+` cannot be applied to {}", odd.noun()), span, "");
            return Err(error.help("it takes numbers, strings, lists or maps"));
        }
        if let Some((first, odd)) = known()
            .next()
            .and_then(|first| Some((first, known().find(|it| it.kind() != first.kind())?)))
        {
            let error = error!("{} and {} cannot be added", first.noun(), odd.noun());
            return Err(self.at(error, span, ""));
        }
        let kind = known().chain(&operands).find_map(Term::kind).ok_or_else(|| {
            let error = error!("nothing shows whether this adds numbers, strings, lists or maps");
            self.at(error, span, "each operand comes from the configuration")
                .help("start the sum with `0`, `''`, `[]` or `{}`")
        })?;
        self.combine(kind, Term::list(span, operands), span)
    }

    /// Adds up a list of `parts` that are all of one kind.
    pub fn combine(&mut self, kind: TermKind, parts: Term, span: TextRange) -> Result<Term> {
        let known = parts
            .as_list()
            .filter(|all| all.iter().all(|part| !part.is_deferred() && part.kind() == Some(kind)));
        let function = match (kind, known) {
            (TermKind::List, Some(lists)) => {
                let lists = lists.iter().filter_map(Term::as_list);
                self.spend(steps_to_copy(lists.clone()), span)?;
                return Ok(Term::list(span, Vec::from_iter(lists.flatten().cloned())));
            }
            (TermKind::Map, Some(maps)) => {
                let maps = maps.iter().filter_map(Term::as_map);
                self.spend(steps_to_copy(maps.clone()), span)?;
                return self.map_of(maps.flatten().cloned().collect(), span);
            }
            (TermKind::Number, _) => "+",
            (TermKind::String, _) => "join",
            (TermKind::List, _) => "++",
            (TermKind::Map, _) => "map_union",
        };
        self.call(function, [("$1", parts)], Some(kind), span)
    }

    /// Of equal keys, the last one counts.
    pub fn map_of(&mut self, mut entries: Vec<TermEntry>, span: TextRange) -> Result<Term> {
        self.spend(entries.len(), span)?;
        entries.reverse();
        entries.sort_by(|a, b| a.key.cmp(&b.key));
        entries.dedup_by(|a, b| a.key == b.key);
        Ok(Term::new(span, Form::Map(entries)))
    }

    /// Lowers `subject[index]` and `subject.index`. `head` is where the subject is written.
    pub fn index(
        &mut self,
        subject: Term,
        head: TextRange,
        index: Term,
        span: TextRange,
    ) -> Result<Term> {
        let null = Term::constant(span, &Value::Null);
        match (&subject.form, subject.kind()) {
            (Form::Library, _) => self.library_function(&index, span),
            (Form::Deferred(_), None | Some(TermKind::Number | TermKind::String))
                if index.kind() == Some(TermKind::Number) =>
            {
                self.item(index, subject, null, span)
            }
            (_, Some(TermKind::List)) => self.item(index, subject, null, span),
            (Form::Map(entries), _) => {
                if let Some(key) = index.as_str().filter(|key| subject.get(key).is_none()) {
                    let warning = error!("the map has no key {}", quote(key));
                    let warning = self.at(warning, span, "this is null");
                    self.cx.warn(warning.suggest(key, entries.iter().map(|entry| &*entry.key)));
                }
                self.lookup(index, subject, null, span)
            }
            (Form::Deferred(_), _) => self.lookup(index, subject, null, span),
            _ => {
                let error = EvalError::new("only a list or a map has entries");
                Err(self.at(error, head, format!("this is {}", subject.noun())))
            }
        }
    }

    pub fn item(
        &mut self,
        index: Term,
        list: Term,
        default: Term,
        span: TextRange,
    ) -> Result<Term> {
        if let (Some(index), Some(items)) = (index.as_scalar(), list.as_list()) {
            let index = integer(index);
            let index = usize::try_from(if index < 0 { index + items.len() as i64 } else { index });
            return Ok(index.ok().and_then(|index| items.get(index)).unwrap_or(&default).clone());
        }
        let kind = kind_of_entries(&list).or(default.kind());
        self.call("[]", [("index", index), ("list", list), ("default", default)], kind, span)
    }

    /// A `map` that is false counts as empty.
    pub fn lookup(&mut self, key: Term, map: Term, default: Term, span: TextRange) -> Result<Term> {
        self.require(&key, TermKind::String, "a key")?;
        let mut kind = kind_of_entries(&map);
        let map = match (map.truth(), key.as_str().filter(|_| map.as_map().is_some())) {
            (Some(false), _) => return Ok(default),
            (_, Some(known)) => match map.get(known).filter(|value| !value.is_null()) {
                None => return Ok(default),
                Some(value) if !value.is_deferred() || default.is_null() => {
                    return Ok(value.clone());
                }
                // The value may yet turn out to be null.
                Some(value) => {
                    kind = value.kind();
                    let entry =
                        TermEntry { key: known.clone(), key_span: span, value: value.clone() };
                    self.map_of(vec![entry], span)?
                }
            },
            (Some(true), None) => map,
            (None, None) => {
                let ((name, variable), span) = (self.fresh_variable(&map, None), map.span);
                let empty = self.map_of(Vec::new(), span)?;
                let choice = [("cond", variable.clone()), ("then", variable), ("else", empty)];
                let bindings = Term::list(span, [Term::list(span, [name, map])]);
                let body = defer("if", choice, None, span);
                defer("let*", [("bindings", bindings), ("body", body)], None, span)
            }
        };
        let kind = kind.or(default.kind());
        self.call("lookup", [("key", key), ("map", map), ("default", default)], kind, span)
    }

    pub fn foreach(
        &mut self,
        range: &Term,
        span: TextRange,
        body: impl Fn(&mut Self, Term) -> Result<Term>,
    ) -> Result<Term> {
        self.require(range, TermKind::List, "the range of a loop")?;
        if let Some(items) = range.as_list() {
            let results = items.iter().map(|item| body(self, item.clone()));
            return Ok(Term::list(span, results.collect::<Result<Vec<_>>>()?));
        }
        let (name, item) = self.fresh_variable(range, kind_of_entries(range));
        let arguments = [("range", range.clone()), ("var", name), ("body", body(self, item)?)];
        Ok(defer("foreach", arguments, Some(TermKind::List), span))
    }
}

fn steps_to_copy<'a, T: 'a>(parts: impl Iterator<Item = &'a [T]>) -> usize {
    parts.map(|part| part.len() + 1).fold(0, usize::saturating_add)
}

/// Guesses the kind of what a list or a map holds.
pub fn kind_of_entries(container: &Term) -> Option<TermKind> {
    match &container.form {
        Form::Deferred(call) if matches!(call.function, "keys" | "range") => Some(TermKind::String),
        Form::Deferred(_) => None,
        form => form.parts().next()?.kind(),
    }
}
