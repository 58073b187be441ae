//! Functions that see a target's fields and dependencies, or declare work. Each exists only in
//! certain [scopes](EvalScope).

use std::rc::Rc;

use super::Expr;
use super::function::DefaultValue::{EmptyList, EmptyMap, Null, Text};
use super::function::{functions, literal, optional, required};
use super::interpreter::{DepResults, EvalScope, Interpreter, RuleScope};
use crate::action::ActionArguments;
use crate::description::parse_name;
use crate::error::{EvalError, Result, error, quote, quote_all};
use crate::operand::{Operand, ValueRole};
use crate::stage::{self, CheckedStage};
use crate::value::{Map, Target, TargetId, TargetNode, TargetResult, Value};

functions! {
    "outs" [required("dep"), optional("transition", EmptyMap)] => outs;
    "runfiles" [required("dep"), optional("transition", EmptyMap)] => runfiles;
    "FIELD" [required("name")] => field;
    "DEP_ARTIFACTS" [required("dep"), optional("transition", EmptyMap)] => dep_artifacts;
    "DEP_RUNFILES" [required("dep"), optional("transition", EmptyMap)] => dep_runfiles;
    "DEP_PROVIDES" [
        required("dep"), optional("transition", EmptyMap), required("provider"),
        optional("default", EmptyList)
    ] => dep_provides;
    "BLOB" [optional("data", Text(""))] => blob;
    "SYMLINK" [optional("data", Text(""))] => symlink;
    "TREE" [optional("$1", EmptyMap)] => tree;
    "TREE_OVERLAY" [optional("$1", EmptyList)] => |e, [stages]: &[Expr; 1]| overlay(e, stages, false);
    "DISJOINT_TREE_OVERLAY" [optional("$1", EmptyList)] => |e, [stages]: &[Expr; 1]| overlay(e, stages, true);
    "ACTION" [
        optional("inputs", EmptyMap), optional("outs", EmptyList), optional("out_dirs", EmptyList),
        optional("cmd", EmptyList), optional("cwd", Text("")), optional("env", EmptyMap),
        literal("may_fail", EmptyList), optional("fail_message", Text("action failed")),
        literal("no_cache", EmptyList), optional("timeout scaling", Null),
        optional("execution properties", Null)
    ] => action;
    "RESULT" [
        optional("artifacts", EmptyMap), optional("runfiles", EmptyMap), optional("provides", EmptyMap)
    ] => result;
    "VALUE_NODE" [required("$1")] => value_node;
    "ABSTRACT_NODE" [
        required("node_type"), optional("string_fields", EmptyMap), optional("target_fields", EmptyMap)
    ] => abstract_node;
}

impl<'a> Interpreter<'a> {
    /// Returns the rule that is being evaluated. Outside one, the call with `argument` is
    /// misplaced.
    fn rule(&self, argument: &Expr) -> Result<&'a RuleScope<'a>> {
        match self.scope {
            EvalScope::Rule(rule_scope) => Ok(rule_scope),
            _ => Err(misplaced(argument, "the expression of a rule")),
        }
    }
}

fn misplaced(argument: &Expr, place: &str) -> EvalError {
    let function = match argument.site.role {
        ValueRole::Argument { function, .. } => function,
        ValueRole::Field(other) | ValueRole::Other(other) => other,
    };
    error!("`{function}` can be used only in {place}")
        .label(argument.site.span, "not available here")
}

fn outs(e: &mut Interpreter, arguments: &[Expr; 2]) -> Result<Value> {
    Ok(named_dependency(e, arguments)?.artifacts.keys().cloned().map(Value::String).collect())
}

fn runfiles(e: &mut Interpreter, arguments: &[Expr; 2]) -> Result<Value> {
    Ok(named_dependency(e, arguments)?.runfiles.keys().cloned().map(Value::String).collect())
}

/// Finds the dependency that a target refers to by spelling its name.
fn named_dependency<'a>(
    e: &mut Interpreter<'a>,
    [dep, transition]: &[Expr; 2],
) -> Result<&'a TargetResult> {
    let EvalScope::LateField { module, dependencies } = e.scope else {
        return Err(misplaced(dep, "a string field of a target"));
    };
    let name = e.value(dep)?;
    let target = Target::Named(parse_name(e.cx, module, &name, dep.site.span)?);
    let target = e.cx.names.intern(target);
    find_dependency(e, dependencies, target, dep, transition)
}

/// Finds the dependency that a rule refers to by a name from `FIELD`.
fn dependency<'a>(
    e: &mut Interpreter<'a>,
    dep: &Expr,
    transition: &Expr,
) -> Result<&'a TargetResult> {
    let dependencies = e.rule(dep)?.dependencies;
    match e.value(dep)? {
        Value::Name(target) => find_dependency(e, dependencies, target, dep, transition),
        other => Err(dep.site.mismatch(e.cx, &other, "a target name from `FIELD`")),
    }
}

fn find_dependency<'a>(
    e: &mut Interpreter,
    dependencies: &'a DepResults,
    target: TargetId,
    dep: &Expr,
    transition: &Expr,
) -> Result<&'a TargetResult> {
    let key = (target, e.map(transition)?);
    dependencies.get(&key).map(|result| &**result).ok_or_else(|| {
        let show = |transition: &Map| e.cx.show(&transition.clone().into());
        let label = e.cx.label(target);
        let others = dependencies.keys().filter(|(other, _)| *other == target);
        match others.map(|(_, transition)| show(transition)).min() {
            Some(other) => error!("{label} is not a dependency in the transition {}", show(&key.1))
                .label(transition.site.span, "no field asked for this transition")
                .help(format!("it is one with the `transition` {other}")),
            None => error!("{label} is not a dependency of this target")
                .label(dep.site.span, "no target field has this"),
        }
    })
}

fn field(e: &mut Interpreter, [name]: &[Expr; 1]) -> Result<Value> {
    let (fields, noun) = match e.scope {
        EvalScope::Rule(rule_scope) => (rule_scope.fields, "field"),
        EvalScope::Transition { fields } => (fields, "config field"),
        _ => return Err(misplaced(name, "a rule")),
    };
    let key = e.string(name)?;
    fields.get(&key).cloned().ok_or_else(|| {
        let names = || fields.keys().map(|name| &**name);
        error!("the rule has no {noun} {}", quote(&key))
            .label(name.site.span, format!("unknown {noun}"))
            .help(format!("its {noun}s are: {}", quote_all(names())))
            .suggest(&key, names())
    })
}

fn dep_artifacts(e: &mut Interpreter, [dep, transition]: &[Expr; 2]) -> Result<Value> {
    Ok(dependency(e, dep, transition)?.artifacts.clone().into())
}

fn dep_runfiles(e: &mut Interpreter, [dep, transition]: &[Expr; 2]) -> Result<Value> {
    Ok(dependency(e, dep, transition)?.runfiles.clone().into())
}

fn dep_provides(
    e: &mut Interpreter,
    [dep, transition, provider, default]: &[Expr; 4],
) -> Result<Value> {
    // Unlike `lookup`, this gives a `null` that is there.
    let provided = dependency(e, dep, transition)?.provides.get(&e.string(provider)?);
    provided.map_or_else(|| e.value(default), |value| Ok(value.clone()))
}

fn blob(e: &mut Interpreter, [data]: &[Expr; 1]) -> Result<Value> {
    e.rule(data)?;
    let content = e.string(data)?;
    Ok(Value::Artifact(e.cx.host.store_blob(&content)))
}

fn symlink(e: &mut Interpreter, [data]: &[Expr; 1]) -> Result<Value> {
    e.rule(data)?;
    let target = e.operand(data)?;
    Ok(Value::Artifact(stage::symlink(e.cx, &target)?))
}

fn tree(e: &mut Interpreter, [content]: &[Expr; 1]) -> Result<Value> {
    e.rule(content)?;
    let stage = e.operand(content)?.stage(e.cx)?;
    Ok(Value::Artifact(stage.declare_tree(e.cx, &content.site)?))
}

fn overlay(e: &mut Interpreter, stages: &Expr, disjoint: bool) -> Result<Value> {
    e.rule(stages)?;
    let operand = e.operand(stages)?;
    let maps = operand.items(e.cx, "a list of maps of artifacts", Value::as_map)?;
    Ok(Value::Artifact(stage::overlay(e.cx, &maps, disjoint, &stages.site)?))
}

fn action(e: &mut Interpreter, arguments: &[Expr; 11]) -> Result<Value> {
    let [inputs, outs, out_dirs, cmd, cwd, env, options @ ..] = arguments;
    let [may_fail, fail_message, no_cache, timeout, properties] = options;
    let tainted = e.rule(inputs)?.tainted;
    let action = ActionArguments {
        inputs: (e.operand(inputs)?.stage(e.cx)?, inputs.site),
        outs: e.operand(outs)?,
        out_dirs: e.operand(out_dirs)?,
        command: command(e, cmd)?,
        cwd: e.operand(cwd)?,
        env: e.operand(env)?,
        may_fail: match pragma(e, may_fail, tainted)? {
            true => Some(e.string(fail_message)?.to_string()),
            false => None,
        },
        no_cache: pragma(e, no_cache, tainted)?,
        timeout_scaling: e.operand(timeout)?,
        execution_properties: e.operand(properties)?,
    };
    Ok(action.declare(e.cx)?.into())
}

fn command(e: &mut Interpreter, cmd: &Expr) -> Result<Vec<String>> {
    let operand = e.operand(cmd)?;
    let words =
        operand.items(e.cx, "a list of strings", |word| Some(String::from(&**word.as_str()?)))?;
    if words.is_empty() {
        return Err(operand.error(e.cx, "must not be empty"));
    }
    Ok(words)
}

/// Whether `may_fail` or `no_cache` is set. It has to name taints of the rule as its reasons.
fn pragma(e: &mut Interpreter, reasons: &Expr, tainted: &Map) -> Result<bool> {
    let operand = e.operand(reasons)?;
    let reasons = operand.items(e.cx, "a literal list of strings", Value::as_str)?;
    match reasons.iter().find(|reason| tainted.get(reason).is_none()) {
        Some(reason) => Err(operand
            .error(e.cx, &format!("names {}, which the rule is not tainted with", quote(reason)))
            .help("add it to the rule's `tainted`")),
        None => Ok(!reasons.is_empty()),
    }
}

fn result(e: &mut Interpreter, [artifacts, runfiles, provides]: &[Expr; 3]) -> Result<Value> {
    e.rule(artifacts)?;
    let mut stage = |expr| e.operand(expr)?.stage(e.cx).map(CheckedStage::into_map);
    let (artifacts, runfiles) = (stage(artifacts)?, stage(runfiles)?);
    Ok(Value::Result(Rc::new(TargetResult { artifacts, runfiles, provides: e.map(provides)? })))
}

fn value_node(e: &mut Interpreter, [result]: &[Expr; 1]) -> Result<Value> {
    e.rule(result)?;
    match e.value(result)? {
        Value::Result(result) => Ok(Value::Node(e.cx.nodes.intern(TargetNode::Value(result)))),
        other => Err(result.site.mismatch(e.cx, &other, "a `RESULT`")),
    }
}

fn abstract_node(
    e: &mut Interpreter,
    [node_type, string_fields, target_fields]: &[Expr; 3],
) -> Result<Value> {
    e.rule(node_type)?;
    let node_type = e.string(node_type)?;
    let (strings, targets) = (e.operand(string_fields)?, e.operand(target_fields)?);
    let lists = |fields: &Operand, expected, valid: fn(&Value) -> bool| {
        let is_list = |value: &Value| value.as_list().is_some_and(|list| list.iter().all(valid));
        fields.map_of(e.cx, expected, is_list).cloned()
    };
    let string_fields =
        lists(&strings, "a map to lists of strings", |item| item.as_str().is_some())?;
    let target_fields =
        lists(&targets, "a map to lists of nodes", |item| item.as_node().is_some())?;
    if let Some(both) = string_fields.keys().find(|name| target_fields.get(name).is_some()) {
        return Err(error!("the node has the field {} twice", quote(both))
            .label(strings.site.span, "as a string field")
            .label(targets.site.span, "and as a target field"));
    }
    Ok(Value::Node(e.cx.nodes.intern(TargetNode::Abstract {
        node_type,
        string_fields,
        target_fields,
    })))
}
