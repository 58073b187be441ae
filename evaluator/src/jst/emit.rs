//! Writes terms out as the JSON of expressions and of targets.

use belljar_json::{JsonMember, JsonNode, JsonValue, TextRange};

use super::lower::{Lowering, defer};
use super::term::{Form, Term, TermEntry, TermKind};
use crate::error::{EvalError, Result, error, quote};
use crate::expression::{EvalScope, compile, is_construct};
use crate::value::{Map, Str, Value};

const SHELL: &str = "sh -c";

impl Lowering<'_> {
    pub fn targets(&mut self, file: &Term) -> Result<JsonNode> {
        self.object(file, "the map of targets", |this, target| {
            let rule = target.value.get("type").and_then(Term::as_str).map(|rule| &**rule);
            let subject = format!("the target {}", quote(&target.key));
            let fields = match rule {
                Some("generic") => this.with_shell(&target.value)?,
                _ => target.value.clone(),
            };
            this.object(&fields, &subject, |this, field| this.field(rule, field))
        })
    }

    /// Unlike justbuild, jst does not look for the shell of a `generic` target on its `PATH`.
    fn with_shell(&mut self, target: &Term) -> Result<Term> {
        let span = target.span;
        let usual = Term::list(span, ["/bin/sh", "-c"].map(|word| Term::string(span, word)));
        let value = match target.get(SHELL).map(|own| (own, own.truth())) {
            Some((_, Some(true))) => return Ok(target.clone()),
            Some((own, None)) => {
                let choice = [("cond", own.clone()), ("then", own.clone()), ("else", usual)];
                defer("if", choice, None, own.span)
            }
            Some((_, Some(false))) | None => usual,
        };
        let shell = TermEntry { key: SHELL.into(), key_span: span, value };
        self.map_of([target.as_map().unwrap_or_default(), &[shell]].concat(), span)
    }

    /// The analysis evaluates most fields, but reads some as they are written.
    fn field(
        &mut self,
        rule: Option<&str>,
        TermEntry { key, value, .. }: &TermEntry,
    ) -> Result<JsonNode> {
        self.spend(value.size, value.span)?;
        let subject = || format!("the field {}", quote(key));
        match (rule, &**key) {
            (Some("export"), _) | (_, "type" | "arguments_config") if !value.is_constant => {
                Err(self.not_known(value, &subject()))
            }
            (Some("export"), _) | (_, "type" | "arguments_config" | "doc") if value.is_constant => {
                Ok(literal(value))
            }
            (Some("install"), "files") => {
                self.object(value, &subject(), |this, file| this.expression(&file.value))
            }
            _ => self.expression(value),
        }
    }

    /// Writes a map whose keys must be known by now.
    fn object(
        &mut self,
        term: &Term,
        subject: &str,
        value: impl Fn(&mut Self, &TermEntry) -> Result<JsonNode>,
    ) -> Result<JsonNode> {
        self.require(term, TermKind::Map, subject)?;
        let entries = term.as_map().ok_or_else(|| self.not_known(term, subject))?;
        let members = entries.iter().map(|entry| Ok(member(entry, value(self, entry)?)));
        Ok(JsonNode { span: term.span, value: JsonValue::Object(members.collect::<Result<_>>()?) })
    }

    pub fn emit_expression(&mut self, term: &Term) -> Result<JsonNode> {
        self.spend(term.size, term.span)?;
        self.expression(term)
    }

    fn expression(&mut self, term: &Term) -> Result<JsonNode> {
        let span = term.span;
        Ok(match &term.form {
            Form::Scalar(_) => literal(term),
            Form::List(items) => {
                array(span, items.iter().map(|item| self.expression(item)).collect::<Result<_>>()?)
            }
            Form::Map(entries) => {
                self.warn_of_json_expression(term);
                if term.is_constant {
                    return Ok(call("'", vec![("$1", literal(term))], span));
                }
                let singleton = |entry: &TermEntry| {
                    let key = string(entry.key_span, &entry.key);
                    let arguments = vec![("key", key), ("value", self.expression(&entry.value)?)];
                    Ok(call("singleton_map", arguments, entry.key_span))
                };
                let maps = entries.iter().map(singleton).collect::<Result<_>>()?;
                call("map_union", vec![("$1", array(span, maps))], span)
            }
            Form::Deferred(deferred) => {
                let argument = |(key, term): &(_, Term)| Ok((*key, self.expression(term)?));
                let arguments = deferred.arguments.iter().map(argument).collect::<Result<_>>()?;
                call(deferred.function, arguments, span)
            }
            Form::Function(_) | Form::Library => {
                let error = error!("{} is used where a value is needed", term.noun());
                return Err(self.at(error, span, "this must be called"));
            }
        })
    }

    /// One stray token makes a JSON file one of jst's, in which its expressions are mere maps.
    fn warn_of_json_expression(&mut self, map: &Term) {
        let Some(function) = map.get("type").filter(|_| self.departure.is_some()) else { return };
        if function.as_str().is_some_and(|name| is_construct(name)) {
            let warning = EvalError::new("this map is not evaluated, because the file is not JSON");
            let warning = self.at(warning, function.span, "in jst's language, this is only data");
            self.cx.warn(warning.label(self.departure.take(), "JSON does not have this"));
        }
    }

    /// Evaluates an expression that needs no configuration.
    pub fn run(&mut self, expression: &JsonNode) -> Result<Value> {
        let nothing = Map::default();
        let compiled = compile(&self.sources, expression, &nothing, &[]);
        compiled.run(self.cx, &nothing, EvalScope::EarlyField)
    }

    pub fn known_string(&mut self, term: &Term, subject: &str) -> Result<Str> {
        self.require(term, TermKind::String, subject)?;
        term.as_str().cloned().ok_or_else(|| self.not_known(term, subject))
    }

    /// Says why `term`, which is needed by now, is not known: it reads the configuration, or fails.
    pub fn not_known(&mut self, term: &Term, subject: &str) -> EvalError {
        if term.setting.is_none()
            && let Err(cause) = self.emit_expression(term).and_then(|it| self.run(&it))
        {
            return cause;
        }
        let error = error!("{subject} cannot depend on the configuration");
        let error = self.at(error, term.span, "this is needed before there is one");
        let setting = term.setting.filter(|setting| *setting != term.span);
        error.label(setting.map(|it| self.sources.span(it)), "it is read here")
    }
}

/// Writes a constant as the JSON of its value.
fn literal(term: &Term) -> JsonNode {
    let value = match &term.form {
        Form::Scalar(Value::Null) => JsonValue::Null,
        Form::Scalar(Value::Bool(truth)) => JsonValue::Bool(*truth),
        Form::Scalar(Value::Number(number)) => JsonValue::Number(*number),
        Form::Scalar(Value::String(text)) => JsonValue::String((**text).into()),
        Form::List(items) => JsonValue::Array(items.iter().map(literal).collect()),
        Form::Map(entries) => {
            JsonValue::Object(entries.iter().map(|it| member(it, literal(&it.value))).collect())
        }
        _ => unreachable!("the term is constant"),
    };
    JsonNode { span: term.span, value }
}

fn call(function: &str, mut arguments: Vec<(&str, JsonNode)>, span: TextRange) -> JsonNode {
    arguments.push(("type", string(span, function)));
    arguments.sort_by_key(|(key, _)| *key);
    let member = |(key, value): (&str, _)| JsonMember { key: key.into(), key_span: span, value };
    JsonNode { span, value: JsonValue::Object(arguments.into_iter().map(member).collect()) }
}

fn member(entry: &TermEntry, value: JsonNode) -> JsonMember {
    JsonMember { key: (*entry.key).into(), key_span: entry.key_span, value }
}

fn array(span: TextRange, items: Box<[JsonNode]>) -> JsonNode {
    JsonNode { span, value: JsonValue::Array(items) }
}

fn string(span: TextRange, text: &str) -> JsonNode {
    JsonNode { span, value: JsonValue::String(text.into()) }
}
