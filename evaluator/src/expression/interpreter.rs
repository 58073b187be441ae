//! Runs compiled expressions.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{CompiledExpr, Expr, ExprKind, VariableSlot};
use crate::context::EvalContext;
use crate::error::{EvalError, Result, TraceStep, error};
use crate::operand::Operand;
use crate::value::{List, MAX_DEPTH, Map, ModuleId, Str, TargetId, TargetResult, Value};

/// The result of each dependency, by target and transition.
pub type DepResults = FxHashMap<(TargetId, Map), Rc<TargetResult>>;

/// Where an expression stands, which decides the functions that it may use.
#[derive(Clone, Copy)]
pub enum EvalScope<'a> {
    /// The expression is a field that is evaluated before the target's dependencies.
    EarlyField,
    LateField {
        module: ModuleId,
        dependencies: &'a DepResults,
    },
    Transition {
        fields: &'a Map,
    },
    Rule(&'a RuleScope<'a>),
}

/// What the expression of a rule can see of its target.
pub struct RuleScope<'a> {
    pub fields: &'a Map,
    pub dependencies: &'a DepResults,
    /// The keys are what the rule is tainted with.
    pub tainted: &'a Map,
}

pub struct Interpreter<'a> {
    pub cx: &'a mut EvalContext,
    pub scope: EvalScope<'a>,
    stack: Vec<Value>,
    /// The frame of the current [`CompiledExpr`] starts at this position of the stack.
    base: usize,
}

impl CompiledExpr {
    pub fn run(&self, cx: &mut EvalContext, environment: &Map, scope: EvalScope) -> Result<Value> {
        let value = |name: &Str| environment.get(name).cloned().unwrap_or_default();
        let stack = self.variables.keys().map(value).collect();
        Interpreter { cx, scope, stack, base: 0 }.program(self)
    }
}

impl Interpreter<'_> {
    #[inline]
    pub(super) fn value(&mut self, expr: &Expr) -> Result<Value> {
        match &expr.kind {
            ExprKind::Constant(value) => Ok(value.clone()),
            ExprKind::Variable { slot, default } => self.variable_or(*slot, default),
            _ => self.compound(expr),
        }
    }

    #[inline]
    pub(super) fn operand(&mut self, expr: &Expr) -> Result<Operand<'static>> {
        Ok(Operand { value: self.value(expr)?, site: expr.site })
    }

    pub(super) fn string(&mut self, expr: &Expr) -> Result<Str> {
        match self.value(expr)? {
            Value::String(text) => Ok(text),
            other => Err(expr.site.mismatch(self.cx, &other, "a string")),
        }
    }

    pub(super) fn list(&mut self, expr: &Expr) -> Result<List> {
        match self.value(expr)? {
            Value::List(list) => Ok(list),
            other => Err(expr.site.mismatch(self.cx, &other, "a list")),
        }
    }

    pub(super) fn map(&mut self, expr: &Expr) -> Result<Map> {
        match self.value(expr)? {
            Value::Map(map) => Ok(map),
            other => Err(expr.site.mismatch(self.cx, &other, "a map")),
        }
    }

    /// Evaluates `body` with a value for each of the variables that its call binds.
    pub(super) fn with<const N: usize>(
        &mut self,
        bindings: [(&Str, Value); N],
        body: &Expr,
    ) -> Result<Value> {
        let outer = self.stack.len();
        let names: [_; N] = std::array::from_fn(|index| bindings[index].0);
        for (_, value) in bindings {
            self.stack.push(value);
        }
        let result = self.value(body);
        self.unbind(outer, names.into_iter(), result)
    }

    #[inline(never)]
    fn compound(&mut self, expr: &Expr) -> Result<Value> {
        let result = match &expr.kind {
            ExprKind::Constant(_) | ExprKind::Variable { .. } => return self.value(expr),
            ExprKind::Malformed(error) => return Err(error.clone()),
            ExprKind::Call { function, arguments } => (function.apply)(self, arguments),
            ExprKind::List(items) => self.list_of(items),
            ExprKind::Map(entries) => self.map_of(entries),
            ExprKind::Let { bindings, body } => self.sequential_let(bindings, body),
            ExprKind::Select { subject, arms, default } => {
                self.select(subject.as_deref(), arms, default)
            }
            ExprKind::Case { subject, arms, default } => self.case(subject, arms, default),
            ExprKind::ShortCircuit { decisive, operands } => {
                self.short_circuit(*decisive, operands)
            }
            ExprKind::Import { name, program, slots } => self.import(name, program, slots),
        };
        match result {
            Ok(value) if value.depth() <= MAX_DEPTH => Ok(value),
            other => Err(failure(expr, other)),
        }
    }

    /// Most expressions are variables, so they stay clear of the large frame of `compound`.
    #[inline(never)]
    fn variable_or(&mut self, slot: VariableSlot, default: &Expr) -> Result<Value> {
        match self.variable(slot) {
            Value::Null => self.value(default),
            value => Ok(value),
        }
    }

    #[inline]
    fn variable(&self, slot: VariableSlot) -> Value {
        slot.map_or(Value::Null, |slot| self.stack[self.base + slot].clone())
    }

    fn list_of(&mut self, items: &[Expr]) -> Result<Value> {
        let mut values = Vec::with_capacity(items.len());
        for item in items {
            values.push(self.value(item)?);
        }
        Ok(values.into())
    }

    fn map_of(&mut self, entries: &[(Str, Expr)]) -> Result<Value> {
        let mut values = Vec::with_capacity(entries.len());
        for (key, expr) in entries {
            values.push((key.clone(), self.value(expr)?));
        }
        Ok(Map::from_sorted(values).into())
    }

    fn sequential_let(&mut self, bindings: &[(Str, Expr)], body: &Expr) -> Result<Value> {
        let outer = self.stack.len();
        let bound = bindings.iter().try_for_each(|(_, expr)| {
            let value = self.value(expr)?;
            self.stack.push(value);
            Ok(())
        });
        let result = bound.and_then(|()| self.value(body));
        self.unbind(outer, bindings.iter().map(|(name, _)| name), result)
    }

    fn select(
        &mut self,
        subject: Option<&Expr>,
        arms: &[(Expr, Expr)],
        default: &Expr,
    ) -> Result<Value> {
        let subject = subject.map(|subject| self.operand(subject)).transpose()?;
        if let Some(subject) = &subject {
            subject.comparable(self.cx)?;
        }
        for (test, result) in arms {
            let test = self.value(test)?;
            if subject.as_ref().map_or(test.is_true(), |subject| subject.value == test) {
                return self.value(result);
            }
        }
        self.value(default)
    }

    fn case(&mut self, subject: &Expr, arms: &[(Str, Expr)], default: &Expr) -> Result<Value> {
        let subject = self.string(subject)?;
        let arm = arms.binary_search_by(|(key, _)| key.cmp(&subject));
        self.value(arm.map_or(default, |index| &arms[index].1))
    }

    fn short_circuit(&mut self, decisive: bool, operands: &[Expr]) -> Result<Value> {
        for operand in operands {
            if self.value(operand)?.is_true() == decisive {
                return Ok(Value::Bool(decisive));
            }
        }
        Ok(Value::Bool(!decisive))
    }

    fn import(
        &mut self,
        name: &Str,
        program: &CompiledExpr,
        slots: &[VariableSlot],
    ) -> Result<Value> {
        let frame = self.stack.len();
        for slot in slots {
            self.stack.push(self.variable(*slot));
        }
        let caller = std::mem::replace(&mut self.base, frame);
        let result = self.program(program);
        self.base = caller;
        result.map_err(|error| error.through(TraceStep::Import(name.clone())))
    }

    fn program(&mut self, program: &CompiledExpr) -> Result<Value> {
        let result = self.value(&program.body);
        self.unbind(self.base, program.variables.keys(), result)
    }

    /// Pops the variables from `outer` on. An error takes them along, for the full trace.
    #[inline]
    fn unbind<'n>(
        &mut self,
        outer: usize,
        names: impl Iterator<Item = &'n Str>,
        result: Result<Value>,
    ) -> Result<Value> {
        let result = result.map_err(|error| {
            names.zip(&self.stack[outer..]).fold(error, |error, (name, value)| {
                error.through(TraceStep::Binding(name.clone(), value.clone()))
            })
        });
        self.stack.truncate(outer);
        result
    }
}

/// Makes the error for an expression that failed, or whose value nests too deeply.
#[cold]
fn failure(expr: &Expr, result: Result<Value>) -> EvalError {
    let error = result.err().unwrap_or_else(|| {
        error!("a value is nested more than {MAX_DEPTH} levels deep")
            .label(expr.site.span, "this exceeds the limit")
            .help("keep long sequences in a flat list, or chain them as nodes")
    });
    error.through(TraceStep::Expression(expr.site.span))
}
