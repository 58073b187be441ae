//! Compiles JSON to [`Expr`]. Only this module knows each construct's syntax.

use std::rc::Rc;

use belljar_json::{self as json, JsonNode};
use rustc_hash::FxHashMap;

use super::function::{self, BuiltInFunction, DefaultValue, ParameterMode};
use super::{CompiledExpr, Expr, ExprKind, VariableSlot};
use crate::description::{SourceMap, point_at_misspelling};
use crate::error::{EvalError, Result, error, quote, quote_all};
use crate::operand::{ValueRole, ValueSite};
use crate::value::{Map, Str, Value};

/// What `CALL_EXPRESSION` can call, sorted by local name.
pub type ImportTable = [(Str, Rc<CompiledExpr>)];

/// The constructs that are not in the table of functions.
const FORMS: [&str; 11] =
    ["var", "empty_map", "'", "`", "let*", "env", "if", "cond", "case", "case*", "CALL_EXPRESSION"];

/// Returns whether an expression can have this `type`.
pub fn is_construct(name: &str) -> bool {
    FORMS.contains(&name) || function::find(name).is_some()
}

/// Compiles `node`. The keys of `variables` are what the expression sees of its environment.
pub fn compile(
    file: &SourceMap,
    node: &JsonNode,
    variables: &Map,
    imports: &ImportTable,
) -> CompiledExpr {
    let mut compiler = Compiler {
        file,
        imports,
        variables,
        scope: Vec::new(),
        innermost: FxHashMap::default(),
        depth: 0,
        deepest: 0,
    };
    let body = compiler.expression(node, ValueRole::Other("the expression"));
    CompiledExpr { variables: variables.clone(), body, depth: compiler.deepest }
}

struct Compiler<'a> {
    file: &'a SourceMap,
    imports: &'a ImportTable,
    variables: &'a Map,
    /// The variables bound inside the program, each with the slot of the one that it hides.
    scope: Vec<(&'a str, VariableSlot)>,
    innermost: FxHashMap<&'a str, VariableSlot>,
    depth: usize,
    deepest: usize,
}

/// A JSON object that stands for a construct.
#[derive(Clone, Copy)]
struct CallSyntax<'a> {
    node: &'a JsonNode,
    function: &'static str,
}

impl CallSyntax<'_> {
    fn role(self, key: &'static str) -> ValueRole<'static> {
        ValueRole::Argument { function: self.function, key }
    }

    fn subject(self, key: &str) -> String {
        format!("`{key}` of `{}`", self.function)
    }
}

impl<'a> Compiler<'a> {
    fn expression(&mut self, node: &'a JsonNode, role: ValueRole<'static>) -> Expr {
        self.nested(node, role, |compiler| match &node.value {
            json::JsonValue::Array(items) => {
                Ok(list(items.iter().map(|item| compiler.expression(item, role)).collect()))
            }
            json::JsonValue::Object(_) => compiler.construct(node),
            _ => Ok(ExprKind::Constant(node.into())),
        })
    }

    /// Keeps count of the depth, closes the scopes that `kind` opens, and defers its error.
    fn nested(
        &mut self,
        node: &JsonNode,
        role: ValueRole<'static>,
        kind: impl FnOnce(&mut Self) -> Result<ExprKind>,
    ) -> Expr {
        let outer_scope = self.scope.len();
        self.depth += 1;
        self.deepest = self.deepest.max(self.depth);
        let kind = kind(self);
        self.depth -= 1;
        for (name, hidden) in self.scope.drain(outer_scope..).rev() {
            self.innermost.insert(name, hidden);
        }
        self.at(node, role, kind)
    }

    fn at(&self, node: &JsonNode, role: ValueRole<'static>, kind: Result<ExprKind>) -> Expr {
        let role = match role {
            ValueRole::Argument { function, .. } if self.file.is_lowered => {
                ValueRole::Other(match function {
                    "join" | "++" | "+" | "*" | "map_union" => "what is put together here",
                    _ => "the argument",
                })
            }
            _ => role,
        };
        let site = ValueSite { span: self.file.focus(node), role };
        Expr { site, kind: kind.unwrap_or_else(ExprKind::Malformed) }
    }

    fn construct(&mut self, node: &'a JsonNode) -> Result<ExprKind> {
        let type_node = node.get("type").ok_or_else(|| self.untyped(node))?;
        let name = type_node
            .as_str()
            .ok_or_else(|| self.file.mismatch(type_node, "`type`", "a literal string"))?;
        let Some(function) = FORMS.into_iter().find(|form| *form == name) else {
            let function = function::find(name).ok_or_else(|| self.unknown(type_node, name))?;
            return self.call(node, function);
        };
        let call = CallSyntax { node, function };
        match function {
            "var" => Ok(ExprKind::Variable {
                slot: self.slot(self.literal_string(call, "name")?),
                default: self.argument(call, "default", Some(DefaultValue::Null)).into(),
            }),
            "'" => Ok(ExprKind::Constant(node.get("$1").map_or(Value::Null, Value::from))),
            "`" => Ok(node
                .get("$1")
                .map_or(ExprKind::Constant(Value::Null), |quoted| self.quasi_quote(quoted).kind)),
            "empty_map" => Ok(ExprKind::Constant(Map::default().into())),
            "let*" => self.sequential_binding(call),
            "env" => self.environment(call),
            "if" => Ok(ExprKind::Select {
                subject: None,
                arms: [(self.argument(call, "cond", None), self.branch(call, "then"))].into(),
                default: self.branch(call, "else").into(),
            }),
            "cond" => self.select(call, "cond", None),
            "case" | "case*" => self.case(call),
            _ => self.import(call),
        }
    }

    fn call(&mut self, node: &'a JsonNode, function: &'static BuiltInFunction) -> Result<ExprKind> {
        let call = CallSyntax { node, function: function.name };
        if let ("and" | "or", Some(operands)) =
            (function.name, node.get("$1").and_then(JsonNode::as_array))
        {
            let operands = operands.iter().map(|operand| self.expression(operand, call.role("$1")));
            return Ok(ExprKind::ShortCircuit {
                decisive: function.name == "or",
                operands: operands.collect(),
            });
        }
        let arguments = function.parameters.iter().map(|parameter| {
            let (key, given) = (parameter.key, node.get(parameter.key));
            let argument = match given {
                Some(given) if parameter.mode != ParameterMode::Evaluated => {
                    self.at(given, call.role(key), Ok(ExprKind::Constant(given.into())))
                }
                _ => self.argument(call, key, parameter.default),
            };
            if let (ParameterMode::Binder, Some(DefaultValue::Text(default))) =
                (parameter.mode, parameter.default)
            {
                self.bind(given.and_then(JsonNode::as_str).unwrap_or(default));
            }
            argument
        });
        Ok(ExprKind::Call { function, arguments: arguments.collect() })
    }

    fn sequential_binding(&mut self, call: CallSyntax<'a>) -> Result<ExprKind> {
        let mut bindings = Vec::new();
        for entry in self.literal_list(call, "bindings")? {
            let (name, value) = self.pair(call, "bindings", entry)?;
            let name = name.as_str().ok_or_else(|| {
                self.file.mismatch(name, "the name of a variable", "a literal string")
            })?;
            bindings.push((name.into(), self.expression(value, call.role("bindings"))));
            self.bind(name);
        }
        Ok(ExprKind::Let {
            bindings: bindings.into(),
            body: self.argument(call, "body", None).into(),
        })
    }

    fn environment(&mut self, call: CallSyntax<'a>) -> Result<ExprKind> {
        let names = Map::set(self.file.strings(call.node, "vars")?);
        let part = |kind| self.at(call.node, call.role("vars"), Ok(kind));
        let entry = |name: &Str| {
            let default = part(ExprKind::Constant(Value::Null)).into();
            (name.clone(), part(ExprKind::Variable { slot: self.slot(name), default }))
        };
        Ok(ExprKind::Map(names.keys().map(entry).collect()))
    }

    fn case(&mut self, call: CallSyntax<'a>) -> Result<ExprKind> {
        // Without cases, the subject is not even evaluated.
        let Some(cases) = call.node.get("case") else {
            return Ok(self.branch(call, "default").kind);
        };
        let subject = self.argument(call, "expr", None).into();
        if call.function == "case*" {
            return self.select(call, "case", Some(subject));
        }
        let cases = self.file.object(cases, &call.subject("case"))?.iter();
        let arms = cases
            .map(|case| (Str::from(&*case.key), self.expression(&case.value, call.role("case"))));
        Ok(ExprKind::Case {
            subject,
            arms: arms.collect(),
            default: self.branch(call, "default").into(),
        })
    }

    fn select(
        &mut self,
        call: CallSyntax<'a>,
        key: &'static str,
        subject: Option<Box<Expr>>,
    ) -> Result<ExprKind> {
        let role = call.role(key);
        let arms =
            self.literal_list(call, key)?.iter().map(|entry| match self.pair(call, key, entry) {
                Ok((test, result)) => (self.expression(test, role), self.expression(result, role)),
                // A malformed arm is an error only if no earlier arm is taken.
                Err(error) => {
                    (self.at(entry, role, Err(error.clone())), self.at(entry, role, Err(error)))
                }
            });
        Ok(ExprKind::Select {
            subject,
            arms: arms.collect(),
            default: self.branch(call, "default").into(),
        })
    }

    fn import(&mut self, call: CallSyntax<'a>) -> Result<ExprKind> {
        let name = self.literal_string(call, "name")?;
        let imported = || self.imports.iter().map(|(name, _)| &**name);
        let index =
            self.imports.binary_search_by(|(known, _)| (**known).cmp(name)).map_err(|_| {
                error!("no expression is imported as {}", quote(name))
                    .label(
                        call.node.get("name").map(|name| self.file.focus(name)),
                        "not in `imports`",
                    )
                    .help(format!("the imports here are: {}", quote_all(imported())))
                    .suggest(name, imported())
            })?;
        let (name, program) = self.imports[index].clone();
        self.deepest = self.deepest.max(self.depth + program.depth);
        let slots = program.variables.keys().map(|variable| self.slot(variable)).collect();
        Ok(ExprKind::Import { name, program, slots })
    }

    fn quasi_quote(&mut self, node: &'a JsonNode) -> Expr {
        self.nested(node, ValueRole::Other("the quoted expression"), |compiler| {
            match (&node.value, type_of(node)) {
                (_, Some(",")) => Ok(compiler
                    .argument(CallSyntax { node, function: "," }, "$1", Some(DefaultValue::Null))
                    .kind),
                (_, Some(",@")) => Err(EvalError::new("`,@` can stand only directly in a list")
                    .label(compiler.file.focus(node), "there is no list to splice this into")),
                (json::JsonValue::Object(members), _) => {
                    let entries = members.iter().map(|member| {
                        (Str::from(&*member.key), compiler.quasi_quote(&member.value))
                    });
                    Ok(ExprKind::Map(entries.collect()))
                }
                (json::JsonValue::Array(items), _) => Ok(compiler.quasi_quote_list(node, items)),
                _ => Ok(ExprKind::Constant(node.into())),
            }
        })
    }

    /// Compiles a call of `++` on what is spliced, and on a list around each other entry.
    fn quasi_quote_list(&mut self, node: &'a JsonNode, items: &'a [JsonNode]) -> ExprKind {
        let role = ValueRole::Other("what `,@` splices here, taken together,");
        let parts = items.iter().map(|item| match type_of(item) {
            Some(",@") => self.argument(
                CallSyntax { node: item, function: ",@" },
                "$1",
                Some(DefaultValue::EmptyList),
            ),
            _ => self.nested(item, role, |compiler| Ok(list(vec![compiler.quasi_quote(item)]))),
        });
        let parts = list(parts.collect());
        let function = function::find("++").expect("`++` is in the table");
        ExprKind::Call { function, arguments: [self.at(node, role, Ok(parts))].into() }
    }

    fn argument(
        &mut self,
        call: CallSyntax<'a>,
        key: &'static str,
        default: Option<DefaultValue>,
    ) -> Expr {
        match (call.node.get(key), default) {
            (Some(given), _) => self.expression(given, call.role(key)),
            (None, Some(default)) => {
                self.at(call.node, call.role(key), Ok(ExprKind::Constant(default.value())))
            }
            (None, None) => self.at(call.node, call.role(key), Err(self.missing(call, key))),
        }
    }

    fn branch(&mut self, call: CallSyntax<'a>, key: &'static str) -> Expr {
        self.argument(call, key, Some(DefaultValue::EmptyList))
    }

    fn literal_string(&self, call: CallSyntax<'a>, key: &str) -> Result<&'a str> {
        let node = call.node.get(key).ok_or_else(|| self.missing(call, key))?;
        node.as_str()
            .ok_or_else(|| self.file.mismatch(node, &call.subject(key), "a literal string"))
    }

    fn literal_list(&self, call: CallSyntax<'a>, key: &str) -> Result<&'a [JsonNode]> {
        let Some(node) = call.node.get(key) else { return Ok(&[]) };
        node.as_array()
            .ok_or_else(|| self.file.mismatch(node, &call.subject(key), "a literal list of pairs"))
    }

    fn pair(
        &self,
        call: CallSyntax,
        key: &str,
        entry: &'a JsonNode,
    ) -> Result<(&'a JsonNode, &'a JsonNode)> {
        match entry.as_array() {
            Some([first, second]) => Ok((first, second)),
            _ => Err(error!("each entry of {} must be a pair", call.subject(key))
                .label(self.file.focus(entry), "expected a list of two entries")),
        }
    }

    fn bind(&mut self, name: &'a str) {
        let slot = self.variables.len() + self.scope.len();
        self.scope.push((name, self.innermost.insert(name, Some(slot)).flatten()));
    }

    fn slot(&self, name: &str) -> VariableSlot {
        let inner = self.innermost.get(name).copied().flatten();
        inner.or_else(|| {
            self.variables.entries().binary_search_by(|(key, _)| (**key).cmp(name)).ok()
        })
    }

    fn missing(&self, call: CallSyntax, key: &str) -> EvalError {
        let error = error!("`{}` needs the argument `{key}`", call.function)
            .label(self.file.focus(call.node), format!("`{key}` is missing"));
        point_at_misspelling(error, self.file, call.node.as_object().unwrap_or_default(), key)
    }

    fn untyped(&self, node: &JsonNode) -> EvalError {
        let error = EvalError::new("a map in an expression needs a `type`")
            .label(self.file.focus(node), "this is evaluated, so it must name a function")
            .help(r#"to write a literal map, quote it: {"type": "'", "$1": {...}}"#);
        point_at_misspelling(error, self.file, node.as_object().unwrap_or_default(), "type")
    }

    fn unknown(&self, type_node: &JsonNode, name: &str) -> EvalError {
        let span = self.file.focus(type_node);
        if matches!(name, "," | ",@") {
            return error!("`{name}` can be used only inside a quasi-quote")
                .label(span, r#"there is no {"type": "`"} around this"#);
        }
        error!("there is no function {}", quote(name))
            .label(span, "unknown function")
            .suggest(name, function::all().map(|function| function.name).chain(FORMS))
    }
}

fn type_of(node: &JsonNode) -> Option<&str> {
    node.get("type")?.as_str()
}

/// A list of constants is a constant.
fn list(items: Vec<Expr>) -> ExprKind {
    let constant = |item: &Expr| match &item.kind {
        ExprKind::Constant(value) => Some(value.clone()),
        _ => None,
    };
    let constants: Option<Value> = items.iter().map(constant).collect();
    constants.map_or_else(|| ExprKind::List(items.into()), ExprKind::Constant)
}
