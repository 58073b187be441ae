//! The built-in rules. `install` and `export` have modules of their own.

use std::rc::Rc;
use std::task::Poll;

use super::fields::TargetFields;
use super::{Continuation, DepKind, Polled, Suspended, TargetGraph, TargetJob, export, install};
use crate::action::ActionArguments;
use crate::context::EvalContext;
use crate::description::Definition;
use crate::error::Result;
use crate::expression::EvalScope;
use crate::host::Artifact;
use crate::operand::{Operand, ValueRole, ValueSite};
use crate::rule::RESERVED_FIELDS;
use crate::stage::{self, CheckedStage};
use crate::value::{Map, Str, TargetResult, Value};

pub struct BuiltInRule {
    name: &'static str,
    /// The rule has these fields besides those that every target has.
    fields: &'static [&'static str],
    kind: RuleKind,
}

/// Makes the result of a target from its fields and the results of its `deps`.
type ResultBuilder = fn(&mut EvalContext, &RuleInputs) -> Result<Rc<TargetResult>>;

#[derive(Clone, Copy)]
enum RuleKind {
    FromDeps(ResultBuilder),
    Configure,
    Install,
    Export,
}

const GENERIC_FIELDS: &[&str] = &[
    "deps",
    "cmds",
    "sh -c",
    "cwd",
    "env",
    "outs",
    "out_dirs",
    "timeout scaling",
    "execution properties",
    // jst shows this while the action runs. It is no part of the action.
    "label",
];
const EXPORT_FIELDS: &[&str] = &["target", "flexible_config", "fixed_config", "config_doc"];

static BUILT_IN: [BuiltInRule; 9] = [
    from_deps("generic", GENERIC_FIELDS, generic),
    from_deps("file_gen", &["deps", "name", "data"], file_gen),
    from_deps("symlink", &["deps", "name", "data"], symlink),
    from_deps("tree", &["deps", "name"], tree),
    from_deps("tree_overlay", &["deps", "name"], |cx, inputs| overlay(cx, inputs, false)),
    from_deps("disjoint_tree_overlay", &["deps", "name"], |cx, inputs| overlay(cx, inputs, true)),
    BuiltInRule { name: "configure", fields: &["target", "config"], kind: RuleKind::Configure },
    BuiltInRule { name: "install", fields: &["deps", "files", "dirs"], kind: RuleKind::Install },
    BuiltInRule { name: "export", fields: EXPORT_FIELDS, kind: RuleKind::Export },
];

const fn from_deps(
    name: &'static str,
    fields: &'static [&'static str],
    build: ResultBuilder,
) -> BuiltInRule {
    BuiltInRule { name, fields, kind: RuleKind::FromDeps(build) }
}

impl BuiltInRule {
    pub fn named(name: &str) -> Option<&'static Self> {
        BUILT_IN.iter().find(|rule| rule.name == name)
    }

    pub fn names<'a>() -> impl Iterator<Item = &'a str> {
        BUILT_IN.iter().map(|rule| rule.name)
    }

    pub(super) fn begin(
        &self,
        cx: &mut EvalContext,
        job: &mut TargetJob,
        definition: Definition,
    ) -> Result<Suspended> {
        let common =
            if matches!(self.kind, RuleKind::Export) { &["type"][..] } else { &RESERVED_FIELDS };
        let known = self.fields.iter().chain(common).copied().chain(["doc"]);
        definition.warn_of_unknown_keys(cx, known, || format!("the rule `{}`", self.name));
        match self.kind {
            RuleKind::FromDeps(build) => {
                let fields = TargetFields::new(definition, job)?;
                job.request(DepKind::Declared, fields.targets(cx, "deps")?, &Map::default());
                Ok(Box::new(SimpleTarget { fields, build }))
            }
            RuleKind::Configure => {
                ConfigureTarget::begin(cx, TargetFields::new(definition, job)?, job)
            }
            RuleKind::Install => install::begin(cx, TargetFields::new(definition, job)?, job),
            RuleKind::Export => export::begin(cx, job, &definition),
        }
    }
}

struct SimpleTarget {
    fields: TargetFields,
    build: ResultBuilder,
}

struct RuleInputs<'a> {
    fields: &'a TargetFields,
    deps: Vec<&'a TargetResult>,
    /// In this scope, `outs` and `runfiles` are available.
    late: EvalScope<'a>,
}

impl Continuation for SimpleTarget {
    fn resume(&mut self, cx: &mut EvalContext, graph: &TargetGraph, job: &mut TargetJob) -> Polled {
        let (fields, dependencies) = (&self.fields, job.dependencies(graph));
        let mut record = fields.make_record(cx, graph, job)?;
        job.declare_origin(cx, &mut record);
        let inputs =
            RuleInputs { fields, deps: job.results(graph), late: fields.late(&dependencies) };
        Ok(Poll::Ready(((self.build)(cx, &inputs)?, record)))
    }
}

impl RuleInputs<'_> {
    fn get<'k>(
        &self,
        cx: &mut EvalContext,
        key: &'k str,
        default: impl Into<Value>,
    ) -> Result<Operand<'k>> {
        self.fields.get(cx, key, default.into(), self.late)
    }

    /// Makes the result that has `artifact` at the path in the field `name`.
    fn staged(
        &self,
        cx: &mut EvalContext,
        artifact: Artifact,
        default: &str,
        scope: EvalScope,
    ) -> Result<Rc<TargetResult>> {
        let name = self.fields.get(cx, "name", default.into(), scope)?;
        Ok(TargetResult::of_artifact(name.string(cx)?.clone(), artifact))
    }
}

fn generic(cx: &mut EvalContext, inputs: &RuleInputs) -> Result<Rc<TargetResult>> {
    let runfiles = inputs.deps.iter().map(|dep| &dep.runfiles);
    let files =
        Map::union(&Vec::from_iter(runfiles.chain(inputs.deps.iter().map(|dep| &dep.artifacts))));
    let deps = inputs.fields.site("deps");
    let action = ActionArguments {
        command: shell_command(cx, inputs)?,
        inputs: (CheckedStage::new(cx, &files, &deps)?, deps),
        outs: inputs.get(cx, "outs", vec![])?,
        out_dirs: inputs.get(cx, "out_dirs", vec![])?,
        cwd: inputs.get(cx, "cwd", "")?,
        env: inputs.get(cx, "env", Map::default())?,
        timeout_scaling: inputs.get(cx, "timeout scaling", Value::Null)?,
        execution_properties: inputs.get(cx, "execution properties", Value::Null)?,
        may_fail: None,
        no_cache: false,
    };
    let site = ValueSite { role: ValueRole::Other("the list of outputs"), ..action.outs.site };
    let artifacts = CheckedStage::new(cx, &action.declare(cx)?, &site)?.into_map();
    Ok(Rc::new(TargetResult { artifacts, ..TargetResult::default() }))
}

fn shell_command(cx: &mut EvalContext, inputs: &RuleInputs) -> Result<Vec<String>> {
    let (lines, shell) = (inputs.get(cx, "cmds", vec![])?, inputs.get(cx, "sh -c", Value::Null)?);
    let script = lines.strings(cx)?.into_iter().flat_map(|line| [&**line, "\n"]).collect();
    let shell = if shell.value.is_null() { vec![] } else { shell.strings(cx)? };
    let shell = match shell.is_empty() {
        true => vec!["sh".into(), "-c".into()],
        false => shell.into_iter().map(Str::to_string).collect(),
    };
    Ok([shell, vec![script]].concat())
}

fn file_gen(cx: &mut EvalContext, inputs: &RuleInputs) -> Result<Rc<TargetResult>> {
    let data = inputs.get(cx, "data", "")?;
    let blob = cx.host.store_blob(data.string(cx)?);
    inputs.staged(cx, blob, "out.txt", inputs.late)
}

fn symlink(cx: &mut EvalContext, inputs: &RuleInputs) -> Result<Rc<TargetResult>> {
    let data = inputs.get(cx, "data", "")?;
    let link = stage::symlink(cx, &data)?;
    inputs.staged(cx, link, "out.txt", inputs.late)
}

fn tree(cx: &mut EvalContext, inputs: &RuleInputs) -> Result<Rc<TargetResult>> {
    let site = inputs.fields.site("deps");
    let stages: Vec<_> =
        inputs.deps.iter().map(|dep| Map::union(&[&dep.runfiles, &dep.artifacts])).collect();
    let content = Map::disjoint_union(&Vec::from_iter(&stages))
        .map_err(|clash| stage::conflict(cx, &site, &clash))?;
    let tree = CheckedStage::new(cx, &content, &site)?.declare_tree(cx, &site)?;
    inputs.staged(cx, tree, "", EvalScope::EarlyField)
}

fn overlay(cx: &mut EvalContext, inputs: &RuleInputs, disjoint: bool) -> Result<Rc<TargetResult>> {
    let stages: Vec<_> = inputs.deps.iter().map(|dep| &dep.artifacts).collect();
    let overlay = stage::overlay(cx, &stages, disjoint, &inputs.fields.site("deps"))?;
    inputs.staged(cx, overlay, "", EvalScope::EarlyField)
}

struct ConfigureTarget(TargetFields);

impl ConfigureTarget {
    fn begin(cx: &mut EvalContext, fields: TargetFields, job: &mut TargetJob) -> Result<Suspended> {
        let target = fields.single_target(cx, fields.definition.require("target", "target")?)?;
        let transition = fields.get(cx, "config", Map::default().into(), EvalScope::EarlyField)?;
        job.request(DepKind::Declared, [target], transition.map(cx, "a map")?);
        Ok(Box::new(Self(fields)))
    }
}

impl Continuation for ConfigureTarget {
    fn resume(&mut self, cx: &mut EvalContext, graph: &TargetGraph, job: &mut TargetJob) -> Polled {
        let record = self.0.make_record(cx, graph, job)?;
        Ok(Poll::Ready((graph.get(job.answers[0]).result.clone(), record)))
    }
}
