//! Turns syntax into terms: resolves locals and imports, and inlines calls.

use belljar_json::{SourceText, TextRange};
use rustc_hash::FxHashMap;

use super::parser::{self, ArgumentSyntax, FunctionSyntax, Suffix, Syntax, SyntaxKind};
use super::term::{DeferredCall, Form, Function, LocalScope, Term, TermEntry, TermKind};
use super::{MAX_NESTING, between};
use crate::context::EvalContext;
use crate::description::SourceMap;
use crate::error::{EvalError, Result, error, quote, quote_all};
use crate::host::{FileId, Span};
use crate::value::{Str, Value};

/// A file and its imports may take so many steps. A step is an expression, or a value that is made.
const MAX_STEPS: usize = 5_000_000;

/// Expressions may nest this deeply, counting through calls and imports. That bounds the stack.
const MAX_DEPTH: usize = 1000;

pub struct Lowering<'a> {
    pub cx: &'a mut EvalContext,
    pub sources: SourceMap,
    /// A targets file ceases to be JSON here. This is taken by the one warning that shows it.
    pub departure: Option<Span>,
    locals: Vec<Local>,
    /// Each file is here from when it is opened, and has its term once that is finished.
    files: FxHashMap<FileId, Option<Term>>,
    /// This has what a path leads to from a file, so that the host is asked only once.
    imported: FxHashMap<(FileId, Str), Term>,
    /// These imports are under way: the file, its path as it is written, and where that is.
    importing: Vec<(FileId, Str, TextRange)>,
    steps: usize,
    depth: usize,
    calls: usize,
    variables: usize,
}

struct Local {
    name: Str,
    value: Term,
    outer: LocalScope,
}

pub struct Argument {
    pub name: Option<(Str, TextRange)>,
    pub value: Term,
}

impl<'a> Lowering<'a> {
    pub fn new(cx: &'a mut EvalContext) -> Self {
        Self {
            cx,
            sources: SourceMap::lowered(),
            departure: None,
            locals: Vec::new(),
            files: FxHashMap::default(),
            imported: FxHashMap::default(),
            importing: Vec::new(),
            steps: 0,
            depth: 0,
            calls: 0,
            variables: 0,
        }
    }

    pub fn file(&mut self, id: FileId, text: &SourceText) -> Result<Term> {
        let base = self.sources.add(id, text.as_str().len());
        let base = base.ok_or_else(|| error!("a file and its imports have more than 4 GiB"))?;
        let syntax =
            parser::parse(text, base).map_err(|error| self.sources.syntax_error("", error))?;
        self.files.insert(id, None);
        let term = self.lower(&syntax, None)?;
        self.files.insert(id, Some(term.clone()));
        Ok(term)
    }

    fn lower(&mut self, syntax: &Syntax, scope: LocalScope) -> Result<Term> {
        self.nested(syntax.span, |this| this.lower_kind(syntax, scope))
    }

    /// Holds the `work` at `span` and its result to the limits.
    pub fn nested(
        &mut self,
        span: TextRange,
        work: impl FnOnce(&mut Self) -> Result<Term>,
    ) -> Result<Term> {
        self.spend(1, span)?;
        if self.depth == MAX_DEPTH {
            let error = error!("calls and imports are nested more than {MAX_DEPTH} deep");
            return Err(self.at(error, span, "this exceeds the limit"));
        }
        self.depth += 1;
        let term = work(self);
        self.depth -= 1;
        self.within_nesting(term?)
    }

    fn lower_kind(
        &mut self,
        Syntax { span, kind }: &Syntax,
        mut scope: LocalScope,
    ) -> Result<Term> {
        let span = *span;
        match kind {
            SyntaxKind::Constant(value) => Ok(Term::constant(span, value)),
            SyntaxKind::Variable(name) => self.variable(name, scope, span),
            SyntaxKind::Setting(name) => {
                let name = vec![("name", Term::string(span, name.clone()))];
                Ok(Term::variable(span, name, None, Some(span)))
            }
            SyntaxKind::Import(path) => self.import(path, span),
            SyntaxKind::List(items) => {
                let items = items.iter().map(|item| self.lower(item, scope));
                Ok(Term::list(span, items.collect::<Result<Vec<_>>>()?))
            }
            SyntaxKind::Map(entries) => self.map(entries, scope, span),
            SyntaxKind::Comprehension { body, variable, range } => {
                let range = self.lower(range, scope)?;
                self.foreach(&range, span, |this, item| {
                    let scope = this.bind(variable, item, scope);
                    this.lower(body, scope)
                })
            }
            SyntaxKind::Union(maps) => {
                let maps = self.lower(maps, scope)?;
                self.combine(TermKind::Map, maps, span)
            }
            SyntaxKind::Function(function) => {
                Ok(Term::new(span, Form::Function(Function::Closure(function.clone(), scope))))
            }
            SyntaxKind::Locals { bindings, body } => {
                for (name, value) in bindings {
                    let value = self.lower(value, scope)?;
                    scope = self.bind(name, value, scope);
                }
                self.lower(body, scope)
            }
            SyntaxKind::If { arms, otherwise } => self.conditional(arms, otherwise, scope, span),
            SyntaxKind::Not(operand) => {
                let operand = self.lower(operand, scope)?;
                self.not(operand, span)
            }
            SyntaxKind::Negate(operand) => {
                let operand = self.lower(operand, scope)?;
                self.negate(operand, span)
            }
            SyntaxKind::Chain { first, rest } => self.chain(first, rest, scope, span),
            SyntaxKind::Postfix { operand, suffixes } => self.postfix(operand, suffixes, scope),
        }
    }

    fn bind(&mut self, name: &Str, value: Term, outer: LocalScope) -> LocalScope {
        self.locals.push(Local { name: name.clone(), value, outer });
        Some(self.locals.len() - 1)
    }

    fn variable(&self, name: &str, scope: LocalScope, span: TextRange) -> Result<Term> {
        let local = |scope: LocalScope| scope.map(|index| &self.locals[index]);
        let visible = || std::iter::successors(local(scope), |inner| local(inner.outer));
        match visible().find(|local| &*local.name == name) {
            Some(local) => Ok(local.value.clone()),
            None if name == "jst" => Ok(Term::new(span, Form::Library)),
            None => {
                let known = visible().map(|it| &*it.name).chain(["jst", "null", "true", "false"]);
                Err(self
                    .at(error!("there is no local {}", quote(name)), span, "unknown name")
                    .help("a string needs quotes, and a local must be defined before it is used")
                    .suggest(name, known))
            }
        }
    }

    fn import(&mut self, path: &Str, span: TextRange) -> Result<Term> {
        let key = (self.sources.span(span).file, path.clone());
        if let Some(term) = self.imported.get(&key) {
            return Ok(term.clone());
        }
        let file = self.cx.host.read_import(key.0, path);
        let file = file.map_err(|cause| self.at(EvalError::new(cause), span, "imported here"))?;
        self.importing.push((file.id, path.clone(), span));
        let term = match self.files.get(&file.id) {
            Some(Some(term)) => term.clone(),
            Some(None) => return Err(self.import_cycle(file.id)),
            None => self.file(file.id, &SourceText::decode(&file.content))?,
        };
        self.importing.pop();
        self.imported.insert(key, term.clone());
        Ok(term)
    }

    /// Makes the error for the last import, which leads to the unfinished file `id`.
    fn import_cycle(&self, id: FileId) -> EvalError {
        let earlier = &self.importing[..self.importing.len() - 1];
        let first = earlier.iter().position(|(file, ..)| *file == id).map_or(0, |index| index + 1);
        let edges = self.importing[first..].iter();
        let edges = edges.map(|(_, path, span)| (quote(path), self.sources.span(*span)));
        EvalError::cycle("the imports", "imports", edges.collect(), self.cx.options.full_trace)
    }

    fn map(
        &mut self,
        entries: &[(Syntax, Syntax)],
        scope: LocalScope,
        span: TextRange,
    ) -> Result<Term> {
        let mut pairs = Vec::new();
        for (key, value) in entries {
            let lowered = self.lower(key, scope)?;
            self.require(&lowered, TermKind::String, "a key")?;
            pairs.push((lowered, key.span, self.lower(value, scope)?));
        }
        let known = |(key, key_span, value): &(Term, TextRange, Term)| {
            Some(TermEntry {
                key: key.as_str()?.clone(),
                key_span: *key_span,
                value: value.clone(),
            })
        };
        let Some(mut entries) = pairs.iter().map(known).collect::<Option<Vec<_>>>() else {
            let singleton = |(key, _, value)| {
                defer("singleton_map", [("key", key), ("value", value)], Some(TermKind::Map), span)
            };
            let maps = Term::list(span, Vec::from_iter(pairs.into_iter().map(singleton)));
            return self.combine(TermKind::Map, maps, span);
        };
        entries.sort_by(|a, b| a.key.cmp(&b.key));
        for [dropped, kept] in entries.array_windows().filter(|[a, b]| a.key == b.key) {
            self.cx.warn(self.sources.duplicate_key(&kept.key, kept.key_span, dropped.key_span));
        }
        self.map_of(entries, span)
    }

    /// Only the arms that can be taken are lowered, so the others may hold what would be a mistake.
    fn conditional(
        &mut self,
        arms: &[(Syntax, Syntax)],
        otherwise: &Syntax,
        scope: LocalScope,
        span: TextRange,
    ) -> Result<Term> {
        let (mut open, mut last) = (Vec::new(), otherwise);
        for (condition, result) in arms {
            let condition = self.lower(condition, scope)?;
            match condition.truth() {
                Some(true) => {
                    last = result;
                    break;
                }
                Some(false) => {}
                None => open.push([condition, self.lower(result, scope)?]),
            }
        }
        let last = self.lower(last, scope)?;
        if open.is_empty() {
            return Ok(last);
        }
        let kind = open.iter().find_map(|[_, result]| result.kind()).or(last.kind());
        let open = Vec::from_iter(open.into_iter().map(|arm| Term::list(span, arm)));
        Ok(defer("cond", [("cond", Term::list(span, open)), ("default", last)], kind, span))
    }

    fn chain(
        &mut self,
        first: &Syntax,
        rest: &[(&'static str, Syntax)],
        scope: LocalScope,
        span: TextRange,
    ) -> Result<Term> {
        let operator = rest[0].0;
        let operands = [first].into_iter().chain(rest.iter().map(|(_, operand)| operand));
        if let "&&" | "||" = operator {
            return self.short_circuit(operator == "||", operands, span, |this, operand| {
                this.lower(operand, scope)
            });
        }
        let mut terms = operands.map(|it| self.lower(it, scope)).collect::<Result<Vec<_>>>()?;
        if let "==" | "!=" = operator {
            let mut result = terms.remove(0);
            for ((operator, syntax), operand) in rest.iter().zip(terms) {
                let span = between(span, syntax.span);
                let equal = self.equal(result, operand, span)?;
                result = if *operator == "==" { equal } else { self.not(equal, span)? };
                result = self.within_nesting(result)?;
            }
            return Ok(result);
        }
        if operator == "*" {
            terms.iter().try_for_each(|it| self.require(it, TermKind::Number, "a factor"))?;
            return self.call("*", [("$1", Term::list(span, terms))], Some(TermKind::Number), span);
        }
        for ((operator, syntax), term) in rest.iter().zip(&mut terms[1..]) {
            if *operator == "-" {
                *term = self.negate(term.clone(), syntax.span)?;
            }
        }
        self.add(terms, span)
    }

    fn postfix(
        &mut self,
        operand: &Syntax,
        suffixes: &[(Suffix, TextRange)],
        scope: LocalScope,
    ) -> Result<Term> {
        let (mut term, mut head) = (self.lower(operand, scope)?, operand.span);
        for (suffix, span) in suffixes {
            let next = match suffix {
                Suffix::Index(index) => {
                    let lowered = self.lower(index, scope)?;
                    self.index(term, head, lowered, *span)?
                }
                Suffix::Call(arguments) => {
                    let argument = |ArgumentSyntax { name, value }: &ArgumentSyntax| {
                        Ok(Argument { name: name.clone(), value: self.lower(value, scope)? })
                    };
                    let arguments = arguments.iter().map(argument).collect::<Result<_>>()?;
                    self.apply(&term, arguments, *span)?
                }
            };
            (term, head) = (self.within_nesting(next)?, *span);
        }
        Ok(term)
    }

    pub fn apply(
        &mut self,
        function: &Term,
        arguments: Vec<Argument>,
        span: TextRange,
    ) -> Result<Term> {
        let (syntax, scope) = match &function.form {
            Form::Function(Function::Closure(syntax, scope)) => (syntax, *scope),
            Form::Function(Function::Library(function)) => {
                return self.apply_library(function, arguments, span);
            }
            _ => {
                let error =
                    error!("only a function can be called, but this is {}", function.noun());
                return Err(self.at(error, span, "called here"));
            }
        };
        let parameters =
            syntax.parameters.iter().map(|(name, default)| (&**name, default.is_some()));
        let given =
            self.match_arguments(&syntax.name, &Vec::from_iter(parameters), arguments, span)?;
        self.calls += 1;
        let result = self.inline(syntax, given, scope);
        self.calls -= 1;
        result.map_err(|error| match self.calls {
            0 => self.at(error, span, format!("in this call of {}", quote(&syntax.name))),
            _ => error,
        })
    }

    fn inline(
        &mut self,
        function: &FunctionSyntax,
        given: Vec<Option<Term>>,
        mut scope: LocalScope,
    ) -> Result<Term> {
        for ((name, default), given) in function.parameters.iter().zip(given) {
            let value = match given {
                Some(given) => given,
                None => self.lower(default.as_ref().expect("the parameter is optional"), scope)?,
            };
            scope = self.bind(name, value, scope);
        }
        self.lower(&function.body, scope)
    }

    /// Returns the argument for each of the `parameters`, which say whether they are optional.
    pub fn match_arguments(
        &mut self,
        function: &str,
        parameters: &[(&str, bool)],
        arguments: Vec<Argument>,
        span: TextRange,
    ) -> Result<Vec<Option<Term>>> {
        self.spend(parameters.len(), span)?;
        let names = || parameters.iter().map(|(name, _)| *name);
        let mistake = |complaint: String, span| {
            self.at(error!("{} {complaint}", quote(function)), span, "")
                .help(format!("its parameters are: {}", quote_all(names())))
        };
        let mut given = vec![None; parameters.len()];
        for (position, Argument { name, value }) in arguments.into_iter().enumerate() {
            let index = match &name {
                Some((name, span)) => names().position(|it| it == &**name).ok_or_else(|| {
                    mistake(format!("has no parameter {}", quote(name)), *span)
                        .suggest(name, names())
                })?,
                None if position < given.len() => position,
                None => return Err(mistake("is given too many arguments".into(), span)),
            };
            if given[index].replace(value).is_some() {
                return Err(mistake(
                    format!("is given {} twice", quote(parameters[index].0)),
                    span,
                ));
            }
        }
        match parameters.iter().zip(&given).find(|((_, optional), it)| !optional && it.is_none()) {
            Some(((name, _), _)) => {
                Err(mistake(format!("needs the argument {}", quote(name)), span))
            }
            None => Ok(given),
        }
    }

    /// Returns the name and the use of a variable that takes its values from `source`.
    pub fn fresh_variable(&mut self, source: &Term, kind: Option<TermKind>) -> (Term, Term) {
        self.variables += 1;
        let name = Term::string(source.span, format!("local #{}", self.variables));
        (name.clone(), Term::variable(source.span, vec![("name", name)], kind, source.setting))
    }

    /// Checks that `term` is of this kind, unless that is not known yet.
    pub fn require(&self, term: &Term, kind: TermKind, subject: &str) -> Result<()> {
        if term.is_deferred() || term.kind() == Some(kind) {
            return Ok(());
        }
        let expected = ["a number", "a string", "a list", "a map"][kind as usize];
        let error = error!("{subject} must be {expected}, but it is {}", term.noun());
        Err(self.at(error, term.span, format!("expected {expected}")))
    }

    fn within_nesting(&self, term: Term) -> Result<Term> {
        if term.depth <= MAX_NESTING {
            return Ok(term);
        }
        let error = error!("a value is nested more than {MAX_NESTING} levels deep");
        Err(self.at(error, term.span, "this exceeds the limit"))
    }

    pub fn spend(&mut self, steps: usize, span: TextRange) -> Result<()> {
        self.steps = self.steps.saturating_add(steps);
        if self.steps <= MAX_STEPS {
            return Ok(());
        }
        let error = error!("the file takes more than {MAX_STEPS} steps to expand");
        Err(self
            .at(error, span, "this exceeds the limit")
            .help("each use of a local or a function is a copy of it; look for copies of copies"))
    }

    pub fn at(&self, error: EvalError, span: TextRange, label: impl Into<String>) -> EvalError {
        error.label(self.sources.span(span), label)
    }
}

pub fn defer(
    function: &'static str,
    arguments: impl Into<Vec<(&'static str, Term)>>,
    kind: Option<TermKind>,
    span: TextRange,
) -> Term {
    Term::new(span, Form::Deferred(DeferredCall { function, arguments: arguments.into(), kind }))
}

pub fn boolean(truth: bool, span: TextRange) -> Term {
    Term::constant(span, &Value::Bool(truth))
}
