//! The table of functions: all constructs but the few with a syntax of their own.

use super::interpreter::Interpreter;
use super::{Expr, collections, control, rule_functions, strings};
use crate::error::Result;
use crate::value::{List, Map, Value};

pub struct BuiltInFunction {
    pub name: &'static str,
    pub parameters: &'static [Parameter],
    /// This gets the arguments unevaluated: some are needed only in certain cases, or many times.
    pub apply: fn(&mut Interpreter, &[Expr]) -> Result<Value>,
}

pub struct Parameter {
    pub key: &'static str,
    pub mode: ParameterMode,
    /// A required parameter has no default.
    pub default: Option<DefaultValue>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ParameterMode {
    Evaluated,
    /// The argument is taken as it is written.
    Literal,
    /// The argument is the literal name of a variable, which all later arguments can see.
    Binder,
}

#[derive(Clone, Copy)]
pub enum DefaultValue {
    Null,
    Text(&'static str),
    EmptyList,
    EmptyMap,
}

impl DefaultValue {
    pub fn value(self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Text(text) => text.into(),
            Self::EmptyList => Value::List(List::default()),
            Self::EmptyMap => Map::default().into(),
        }
    }
}

pub const fn required(key: &'static str) -> Parameter {
    Parameter { key, mode: ParameterMode::Evaluated, default: None }
}

pub const fn optional(key: &'static str, default: DefaultValue) -> Parameter {
    Parameter { key, mode: ParameterMode::Evaluated, default: Some(default) }
}

pub const fn literal(key: &'static str, default: DefaultValue) -> Parameter {
    Parameter { key, mode: ParameterMode::Literal, default: Some(default) }
}

pub const fn binder(key: &'static str, default: &'static str) -> Parameter {
    Parameter { key, mode: ParameterMode::Binder, default: Some(DefaultValue::Text(default)) }
}

/// Defines `FUNCTIONS`. A row gives the name, the parameters, and the Rust function that gets
/// one argument for each of them.
macro_rules! functions {
    ($($name:literal [$($parameter:expr),*] => $apply:expr;)*) => {
        pub static FUNCTIONS: &[$crate::expression::function::BuiltInFunction] = &[$(
            $crate::expression::function::BuiltInFunction {
                name: $name,
                parameters: &[$($parameter),*],
                apply: |interpreter, arguments| {
                    const COUNT: usize = <[&str]>::len(&[$($parameter.key),*]);
                    let arguments: &[Expr; COUNT] =
                        arguments.try_into().expect("a call has one argument for each parameter");
                    $apply(interpreter, arguments)
                },
            }
        ),*];
    };
}
pub(super) use functions;

pub fn all() -> impl Iterator<Item = &'static BuiltInFunction> {
    let tables =
        [collections::FUNCTIONS, control::FUNCTIONS, strings::FUNCTIONS, rule_functions::FUNCTIONS];
    tables.into_iter().flatten()
}

pub fn find(name: &str) -> Option<&'static BuiltInFunction> {
    all().find(|function| function.name == name)
}
