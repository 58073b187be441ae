//! Holds the scopes of a manifest, and expands templates in them.

use std::borrow::Cow;

use indexmap::IndexMap;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::lexer::{Piece, Template};
use super::{Limits, Node, Result, Step, mistake};
use crate::host::Span;

pub type VariableTable = FxHashMap<String, String>;
pub type RuleVariables = FxHashMap<&'static str, Template>;

/// A `subninja` begins a scope, and an `include` does not.
#[derive(Default)]
pub struct FileScope {
    pub parent: Option<usize>,
    pub variables: VariableTable,
    /// Each rule has its position among those of the manifest.
    pub rules: IndexMap<String, u32, FxBuildHasher>,
}

/// A scope, seen together with those around it.
#[derive(Clone, Copy)]
pub struct ScopeChain<'a> {
    pub scopes: &'a [FileScope],
    pub innermost: usize,
}

impl<'a> ScopeChain<'a> {
    pub fn iter(self) -> impl Iterator<Item = &'a FileScope> {
        let outer = move |scope: &&FileScope| Some(&self.scopes[scope.parent?]);
        std::iter::successors(Some(&self.scopes[self.innermost]), outer)
    }

    pub fn variable(self, name: &str) -> &'a str {
        self.iter().find_map(|scope| scope.variables.get(name)).map_or("", String::as_str)
    }
}

/// Counts what has been read and expanded, because a few lines can stand for gigabytes.
pub struct Budget {
    pub limits: Limits,
    spent: usize,
}

impl Budget {
    pub fn new(limits: Limits) -> Self {
        Self { limits, spent: 0 }
    }

    pub fn spend(&mut self, bytes: usize, span: Option<Span>) -> Result<()> {
        self.spent = self.spent.saturating_add(bytes);
        if self.spent <= self.limits.total_bytes {
            return Ok(());
        }
        let limit = self.limits.total_bytes >> 20;
        Err(mistake(format!("the manifest expands to more than the limit of {limit} MiB"), span))
    }

    /// Expands a template in which no variable of a rule can occur.
    pub fn expand<'v>(
        &mut self,
        template: &Template,
        variable: impl Fn(&str) -> &'v str,
    ) -> Result<String> {
        let mut value = String::new();
        for piece in &template.pieces {
            let text = match piece {
                Piece::Text(text) => text,
                Piece::Variable(name) => variable(name),
            };
            self.append(&mut value, text, template.span)?;
        }
        Ok(value)
    }

    fn append(&mut self, value: &mut String, text: &str, span: Span) -> Result<()> {
        if value.len() + text.len() > self.limits.value_bytes {
            let limit = self.limits.value_bytes >> 20;
            return Err(mistake(
                format!("this expands to more than the limit of {limit} MiB"),
                span,
            ));
        }
        // An empty variable takes time too.
        self.spend(text.len() + 1, Some(span))?;
        value.push_str(text);
        Ok(())
    }
}

/// Whether `$in` and `$out` are to be words for a shell, or the names of files.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quoting {
    Shell,
    None,
}

/// All that the variables of one `build` statement can refer to.
pub struct StepScope<'a> {
    pub step: &'a Step,
    pub explicit_outputs: usize,
    pub paths: &'a IndexMap<String, Option<Span>, FxBuildHasher>,
    pub own: &'a VariableTable,
    pub rule: &'a RuleVariables,
    pub file: ScopeChain<'a>,
}

impl StepScope<'_> {
    pub fn get(&self, name: &str, quoting: Quoting, budget: &mut Budget) -> Result<String> {
        let mut value = String::new();
        self.append(&mut value, name, quoting, &mut Vec::new(), budget).map(|()| value)
    }

    /// `pending` has the variables of the rule whose expansion has led here.
    fn append(
        &self,
        value: &mut String,
        name: &str,
        quoting: Quoting,
        pending: &mut Vec<&'static str>,
        budget: &mut Budget,
    ) -> Result<()> {
        let (span, outputs) = (self.step.definition, &self.step.outputs[..self.explicit_outputs]);
        let known: Cow<str> = match (name, self.own.get(name), self.rule.get_key_value(name)) {
            ("in", ..) => self.list(&self.step.explicit_inputs, " ", quoting).into(),
            ("in_newline", ..) => self.list(&self.step.explicit_inputs, "\n", quoting).into(),
            ("out", ..) => self.list(outputs, " ", quoting).into(),
            (_, Some(own), _) => own.into(),
            (_, None, None) => self.file.variable(name).into(),
            (_, None, Some((name, template))) => {
                if let Some(first) = pending.iter().position(|other| other == name) {
                    let cycle = pending[first..].join(" -> ");
                    let message = format!("cycle in rule variables: {cycle} -> {name}");
                    return Err(mistake(message, template.span));
                }
                pending.push(name);
                budget.spend(1, Some(span))?;
                for piece in &template.pieces {
                    match piece {
                        Piece::Text(text) => budget.append(value, text, span)?,
                        Piece::Variable(name) => {
                            self.append(value, name, quoting, pending, budget)?
                        }
                    }
                }
                pending.pop();
                return Ok(());
            }
        };
        budget.append(value, &known, span)
    }

    fn list(&self, nodes: &[Node], separator: &str, quoting: Quoting) -> String {
        let word = |node: &Node| {
            let (path, _) = self.paths.get_index(*node as usize).expect("the parser issued it");
            let is_safe = |it: u8| it.is_ascii_alphanumeric() || b"_+-./".contains(&it);
            if quoting == Quoting::None || path.bytes().all(is_safe) {
                Cow::from(path.as_str())
            } else {
                format!("'{}'", path.replace('\'', r"'\''")).into()
            }
        };
        nodes.iter().map(word).collect::<Vec<_>>().join(separator)
    }
}
