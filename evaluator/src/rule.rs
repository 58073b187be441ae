//! User-defined rules and the expressions that they import, each checked and compiled once.

use std::rc::Rc;

use belljar_json::{JsonMember, JsonNode};
use rustc_hash::FxHashMap;

use crate::context::EvalContext;
use crate::description::{Definition, DescriptionFile};
use crate::error::{EvalError, Result, error, quote};
use crate::expression::{CompiledExpr, MAX_DEPTH, compile};
use crate::files::FileCache;
use crate::host::{DescriptionKind, Span};
use crate::value::{Map, QualifiedName, RuleMap, Str, Target, TargetId};

/// The fields that every target has.
pub const RESERVED_FIELDS: [&str; 3] = ["type", "arguments_config", "tainted"];

const RULE_KEYS: [&str; 16] = [
    "expression",
    "config_fields",
    "string_fields",
    "target_fields",
    "implicit",
    "anonymous",
    "config_vars",
    "config_transitions",
    "imports",
    "tainted",
    "doc",
    "field_doc",
    "config_doc",
    "artifacts_doc",
    "runfiles_doc",
    "provides_doc",
];

const MAX_IMPORT_CHAIN: usize = 500;

/// Holds the files that have been read, and what has been compiled from them.
#[derive(Default)]
pub struct DefinitionLoader {
    pub files: FileCache,
    rules: FxHashMap<QualifiedName, Rc<UserRule>>,
    expressions: FxHashMap<QualifiedName, Rc<CompiledExpr>>,
}

pub struct UserRule {
    pub name: Str,
    pub config_fields: Vec<Str>,
    pub string_fields: Vec<Str>,
    pub target_fields: Vec<Str>,
    pub implicit: Vec<(Str, Vec<(TargetId, Span)>)>,
    pub anonymous: Vec<AnonymousField>,
    /// The keys are the variables that the rule reads.
    pub config_vars: Map,
    /// The keys are what the rule is tainted with.
    pub tainted: Map,
    pub transitions: FxHashMap<Str, CompiledExpr>,
    pub expression: CompiledExpr,
}

/// A field whose targets are made from the nodes that another field's targets provide.
pub struct AnonymousField {
    pub name: Str,
    pub target: Str,
    pub provider: Str,
    pub rules: Rc<RuleMap>,
    pub span: Span,
}

impl UserRule {
    /// Lists the fields that a target can set.
    pub fn settable_fields(&self) -> impl Iterator<Item = &str> + Clone {
        let fields =
            self.config_fields.iter().chain(&self.string_fields).chain(&self.target_fields);
        fields.map(|name| &**name)
    }
}

/// The expressions that are being loaded, each with the import that asked for it.
type ImportChain = Vec<(QualifiedName, Span)>;

impl DefinitionLoader {
    pub fn rule(
        &mut self,
        cx: &mut EvalContext,
        name: &QualifiedName,
        wanted_at: Span,
    ) -> Result<Rc<UserRule>> {
        if let Some(rule) = self.rules.get(name) {
            return Ok(rule.clone());
        }
        let definition =
            self.files.definition(cx, name, DescriptionKind::Rules, Some(wanted_at))?;
        let rule = Rc::new(self.compile_rule(cx, &definition)?);
        self.rules.insert(name.clone(), rule.clone());
        Ok(rule)
    }

    fn compile_rule(&mut self, cx: &mut EvalContext, definition: &Definition) -> Result<UserRule> {
        let body = definition.require("expression", "rule")?;
        definition
            .warn_of_unknown_keys(cx, RULE_KEYS.into_iter(), || "the definition of a rule".into());
        check_fields(definition)?;
        let config_vars = Map::set(definition.strings("config_vars")?);
        let imports = self.imports(cx, definition, &mut Vec::new())?;
        let program = |node| check_depth(compile(&definition.file, node, &config_vars, &imports));
        let transitions = definition.members("config_transitions")?.iter();
        let transitions =
            transitions.map(|member| Ok((Str::from(&*member.key), program(&member.value)?)));
        let fields = |key| definition.strings(key).map(distinct);
        let implicit = definition.members("implicit")?.iter();
        let anonymous = definition.members("anonymous")?.iter();
        let file = &definition.file;
        Ok(UserRule {
            name: definition.name().into(),
            config_fields: fields("config_fields")?,
            string_fields: fields("string_fields")?,
            target_fields: fields("target_fields")?,
            implicit: implicit
                .map(|field| implicit_field(cx, file, field))
                .collect::<Result<_>>()?,
            anonymous: anonymous
                .map(|field| anonymous_field(cx, file, field))
                .collect::<Result<_>>()?,
            tainted: Map::set(definition.strings("tainted")?),
            transitions: transitions.collect::<Result<_>>()?,
            expression: program(body)?,
            config_vars,
        })
    }

    fn imports(
        &mut self,
        cx: &mut EvalContext,
        definition: &Definition,
        chain: &mut ImportChain,
    ) -> Result<Vec<(Str, Rc<CompiledExpr>)>> {
        let import = |member: &JsonMember| {
            let name = definition.file.literal_name(cx, &member.value)?;
            let program = self.expression(cx, name, definition.file.focus(&member.value), chain)?;
            Ok((Str::from(&*member.key), program))
        };
        definition.members("imports")?.iter().map(import).collect()
    }

    fn expression(
        &mut self,
        cx: &mut EvalContext,
        name: QualifiedName,
        wanted_at: Span,
        chain: &mut ImportChain,
    ) -> Result<Rc<CompiledExpr>> {
        if let Some(program) = self.expressions.get(&name) {
            return Ok(program.clone());
        }
        if let Some(start) = chain.iter().position(|(loading, _)| *loading == name) {
            let edges = chain[start + 1..].iter().cloned().chain([(name, wanted_at)]);
            let edges = edges.map(|(name, span)| (cx.show(&cx.qualified(&name)), span));
            return Err(EvalError::cycle(
                "the imports",
                "imports",
                edges.collect(),
                cx.options.full_trace,
            ));
        }
        if chain.len() >= MAX_IMPORT_CHAIN {
            return Err(error!("a chain of imports is longer than {MAX_IMPORT_CHAIN}")
                .label(wanted_at, "this exceeds the limit"));
        }
        let definition =
            self.files.definition(cx, &name, DescriptionKind::Expressions, Some(wanted_at))?;
        let body = definition.require("expression", "expression")?;
        let variables = Map::set(definition.strings("vars")?);
        chain.push((name.clone(), wanted_at));
        let imports = self.imports(cx, &definition, chain)?;
        chain.pop();
        let program = Rc::new(check_depth(compile(&definition.file, body, &variables, &imports))?);
        self.expressions.insert(name, program.clone());
        Ok(program)
    }
}

fn distinct(mut names: Vec<Str>) -> Vec<Str> {
    let mut seen = rustc_hash::FxHashSet::default();
    names.retain(|name| seen.insert(name.clone()));
    names
}

/// Checks that each field is of one kind only, and that only targets have transitions.
fn check_fields(definition: &Definition) -> Result<()> {
    let file = &definition.file;
    let mut declared = std::collections::BTreeMap::new();
    for kind in ["config_fields", "string_fields", "target_fields", "implicit", "anonymous"] {
        for (name, span) in declared_fields(definition, kind) {
            if RESERVED_FIELDS.contains(&name) {
                return Err(error!("a rule cannot declare the field `{name}`")
                    .label(span, "every target has this field already"));
            }
            let (first_kind, first_span) = *declared.entry(name).or_insert((kind, span));
            if first_kind != kind {
                return Err(error!("the field {} is declared twice", quote(name))
                    .label(span, format!("in `{kind}`"))
                    .label(first_span, format!("and in `{first_kind}`")));
            }
        }
    }
    declared.retain(|_, (kind, _)| !matches!(*kind, "config_fields" | "string_fields"));
    let transitions = definition.members("config_transitions")?;
    match transitions.iter().find(|member| !declared.contains_key(&*member.key)) {
        Some(stray) => Err(error!("the rule has no target field {}", quote(&stray.key))
            .label(file.span(stray.key_span), "only targets can have a transition")
            .suggest(&stray.key, declared.keys().copied())),
        None => Ok(()),
    }
}

/// Lists the names that the list or map at `kind` declares.
fn declared_fields<'a>(
    definition: &'a Definition,
    kind: &str,
) -> impl Iterator<Item = (&'a str, Span)> {
    let node = definition.get(kind);
    let items = node.and_then(JsonNode::as_array).unwrap_or_default().iter();
    let members = node.and_then(JsonNode::as_object).unwrap_or_default().iter();
    items
        .filter_map(|item| Some((item.as_str()?, item.span)))
        .chain(members.map(|member| (&*member.key, member.key_span)))
        .map(|(name, span)| (name, definition.file.span(span)))
}

fn implicit_field(
    cx: &mut EvalContext,
    file: &DescriptionFile,
    field: &JsonMember,
) -> Result<(Str, Vec<(TargetId, Span)>)> {
    let names = field.value.as_array().ok_or_else(|| {
        file.mismatch(
            &field.value,
            &format!("the implicit field {}", quote(&field.key)),
            "a list of targets",
        )
    })?;
    let targets = names.iter().map(|name| {
        let target = Target::Named(file.literal_name(cx, name)?);
        Ok((cx.names.intern(target), file.focus(name)))
    });
    Ok((Str::from(&*field.key), targets.collect::<Result<_>>()?))
}

fn anonymous_field(
    cx: &mut EvalContext,
    file: &DescriptionFile,
    field: &JsonMember,
) -> Result<AnonymousField> {
    let (subject, span) =
        (format!("the anonymous field {}", quote(&field.key)), file.span(field.key_span));
    file.object(&field.value, &subject)?;
    let part = |key| {
        let missing =
            || error!("{subject} has no `{key}`").label(span, format!("`{key}` is required"));
        field.value.get(key).ok_or_else(missing)
    };
    let string = |key| {
        let node = part(key)?;
        node.as_str()
            .map(Str::from)
            .ok_or_else(|| file.mismatch(node, &quote(key), "a literal string"))
    };
    Ok(AnonymousField {
        name: Str::from(&*field.key),
        target: string("target")?,
        provider: string("provider")?,
        rules: Rc::new(rule_map(cx, file, part("rule_map")?)?),
        span,
    })
}

fn rule_map(cx: &mut EvalContext, file: &DescriptionFile, node: &JsonNode) -> Result<RuleMap> {
    let (mut rules, mut hashed) = (Vec::new(), b"{".to_vec());
    for JsonMember { key, value, .. } in file.object(node, "`rule_map`")? {
        let rule = file.literal_name(cx, value)?;
        hashed.extend(cx.host.sha256(key.as_bytes()));
        hashed.extend(cx.host.sha256(format!("${}", cx.json(&cx.qualified(&rule))).as_bytes()));
        rules.push((Str::from(&**key), rule, file.focus(value)));
    }
    Ok(RuleMap { hash: cx.hex_id(&hashed).into(), rules, span: file.focus(node) })
}

fn check_depth(program: CompiledExpr) -> Result<CompiledExpr> {
    if program.depth() > MAX_DEPTH {
        return Err(error!(
            "with its imports, an expression nests more than {MAX_DEPTH} levels deep"
        )
        .label(program.site().span, "this exceeds the limit"));
    }
    Ok(program)
}
