//! The expression language: compiled once, evaluated for each target.
//!
//! Compiling cannot fail. A malformed expression is an error only if it is evaluated, so it
//! becomes a node that holds that error. Scopes are lexical, so each variable is compiled to a
//! position on a stack and no name is looked up at run time.

mod collections;
mod compile;
mod control;
mod function;
mod interpreter;
mod rule_functions;
mod strings;

use std::rc::Rc;

pub use collections::integer;
pub use compile::{compile, is_construct};
use function::BuiltInFunction;
pub use interpreter::{DepResults, EvalScope, RuleScope};

use crate::error::EvalError;
use crate::operand::ValueSite;
use crate::value::{Map, Str, Value};

/// Expressions may nest this deeply, counting those that they import. That bounds the stack.
pub const MAX_DEPTH: usize = 2000;

/// An expression with the variables that it takes from its environment.
pub struct CompiledExpr {
    /// The keys are the variables; in this order they are the first slots.
    variables: Map,
    body: Expr,
    depth: usize,
}

impl CompiledExpr {
    /// Returns how deeply the expression nests, counting all that it calls.
    pub fn depth(&self) -> usize {
        self.depth
    }

    pub fn site(&self) -> ValueSite<'static> {
        self.body.site
    }
}

struct Expr {
    site: ValueSite<'static>,
    kind: ExprKind,
}

/// The position of a variable in its frame, or `None` if the variable is not in scope.
type VariableSlot = Option<usize>;

enum ExprKind {
    Constant(Value),
    List(Box<[Expr]>),
    /// The entries are sorted by key.
    Map(Box<[(Str, Expr)]>),
    Variable {
        slot: VariableSlot,
        default: Box<Expr>,
    },
    Let {
        bindings: Box<[(Str, Expr)]>,
        body: Box<Expr>,
    },
    /// This takes the first arm whose test is true, or equal to the subject if there is one.
    Select {
        subject: Option<Box<Expr>>,
        arms: Box<[(Expr, Expr)]>,
        default: Box<Expr>,
    },
    /// The arms are sorted by key.
    Case {
        subject: Box<Expr>,
        arms: Box<[(Str, Expr)]>,
        default: Box<Expr>,
    },
    /// `and` and `or` on a literal list stop at the first operand whose truth is `decisive`.
    ShortCircuit {
        decisive: bool,
        operands: Box<[Expr]>,
    },
    /// A call has one argument for each of the function's parameters.
    Call {
        function: &'static BuiltInFunction,
        arguments: Box<[Expr]>,
    },
    /// An import has one of the caller's slots for each variable of the imported expression.
    Import {
        name: Str,
        program: Rc<CompiledExpr>,
        slots: Box<[VariableSlot]>,
    },
    Malformed(EvalError),
}
