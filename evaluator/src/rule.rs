//! User-defined rules and the expressions that they import, each checked and compiled once.

use std::rc::Rc;

use belljar_json::{JsonMember, JsonNode};
use rustc_hash::FxHashMap;

use crate::context::Context;
use crate::error::{Error, Result, quote};
use crate::expression::{MAX_DEPTH, Program, compile};
use crate::file::{Definition, File};
use crate::host::{DescriptionKind, Span};
use crate::name::{Named, RuleMap, Target, TargetId};
use crate::value::{Map, Str, Value};

/// The fields that every target has.
pub const RESERVED_FIELDS: [&str; 3] = ["type", "arguments_config", "tainted"];

const KEYS: [&str; 16] = [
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

/// How long a chain of imports may be.
const LONGEST_IMPORT_CHAIN: usize = 500;

#[derive(Default)]
pub struct Definitions {
    rules: FxHashMap<Named, Rc<Rule>>,
    expressions: FxHashMap<Named, Rc<Program>>,
}

pub struct Rule {
    pub name: Str,
    pub config_fields: Vec<Str>,
    pub string_fields: Vec<Str>,
    pub target_fields: Vec<Str>,
    pub implicit: Vec<(Str, Vec<(TargetId, Span)>)>,
    pub anonymous: Vec<AnonymousField>,
    /// A set.
    pub config_vars: Map,
    /// A set.
    pub tainted: Map,
    pub transitions: FxHashMap<Str, Program>,
    pub expression: Program,
}

/// A field whose targets are made from the nodes that another field's targets provide.
pub struct AnonymousField {
    pub name: Str,
    pub target: Str,
    pub provider: Str,
    pub rules: Rc<RuleMap>,
    pub span: Span,
}

impl Rule {
    /// The fields that a target can set.
    pub fn settable_fields(&self) -> impl Iterator<Item = &str> + Clone {
        let fields =
            self.config_fields.iter().chain(&self.string_fields).chain(&self.target_fields);
        fields.map(|name| &**name)
    }
}

impl Context {
    pub fn rule(&mut self, name: &Named, wanted_at: Span) -> Result<Rc<Rule>> {
        if let Some(rule) = self.definitions.rules.get(name) {
            return Ok(rule.clone());
        }
        let definition = self.definition(name, DescriptionKind::Rules, Some(wanted_at))?;
        let rule = Rc::new(load_rule(self, name, &definition)?);
        self.definitions.rules.insert(name.clone(), rule.clone());
        Ok(rule)
    }

    /// Reads a name that is written out in `file`.
    pub fn literal_name(&mut self, file: &File, node: &JsonNode) -> Result<Named> {
        self.parse_name(file.module, &node.into(), file.focus(node))
    }
}

fn load_rule(cx: &mut Context, name: &Named, definition: &Definition) -> Result<Rule> {
    let body = definition.require("expression", "rule")?;
    definition.warn_of_unknown_keys(cx, KEYS.into_iter(), || "the definition of a rule".into());
    check_fields(definition)?;
    let config_vars = Map::set(definition.strings("config_vars")?);
    let imports = load_imports(cx, definition, &mut Vec::new())?;
    let program = |node| checked(compile(&definition.file, node, &config_vars, &imports));
    let transitions = definition.members("config_transitions")?.iter();
    let transitions =
        transitions.map(|member| Ok((Str::from(&*member.key), program(&member.value)?)));
    let fields = |key| definition.strings(key).map(distinct);
    let (implicit, anonymous) = (definition.members("implicit")?, definition.members("anonymous")?);
    let file = &definition.file;
    Ok(Rule {
        name: name.name.clone(),
        config_fields: fields("config_fields")?,
        string_fields: fields("string_fields")?,
        target_fields: fields("target_fields")?,
        implicit: implicit
            .iter()
            .map(|field| implicit_field(cx, file, field))
            .collect::<Result<_>>()?,
        anonymous: anonymous
            .iter()
            .map(|field| anonymous_field(cx, file, field))
            .collect::<Result<_>>()?,
        tainted: Map::set(definition.strings("tainted")?),
        transitions: transitions.collect::<Result<_>>()?,
        expression: program(body)?,
        config_vars,
    })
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
                return Err(Error::new(format!("a rule cannot declare the field `{name}`"))
                    .label(span, "every target has this field already"));
            }
            let (first_kind, first_span) = *declared.entry(name).or_insert((kind, span));
            if first_kind != kind {
                return Err(Error::new(format!("the field {} is declared twice", quote(name)))
                    .label(span, format!("in `{kind}`"))
                    .label(first_span, format!("and in `{first_kind}`")));
            }
        }
    }
    declared.retain(|_, (kind, _)| !matches!(*kind, "config_fields" | "string_fields"));
    let transitions = definition.members("config_transitions")?;
    match transitions.iter().find(|member| !declared.contains_key(&*member.key)) {
        Some(stray) => {
            Err(Error::new(format!("the rule has no target field {}", quote(&stray.key)))
                .label(file.span(stray.key_span), "only targets can have a transition")
                .suggest(&stray.key, declared.keys().copied()))
        }
        None => Ok(()),
    }
}

/// The strings of the list, or the keys of the map, at `kind`.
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
    cx: &mut Context,
    file: &File,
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
        let target = Target::Named(cx.literal_name(file, name)?);
        Ok((cx.names.intern(target), file.focus(name)))
    });
    Ok((Str::from(&*field.key), targets.collect::<Result<_>>()?))
}

fn anonymous_field(cx: &mut Context, file: &File, field: &JsonMember) -> Result<AnonymousField> {
    let (subject, span) =
        (format!("the anonymous field {}", quote(&field.key)), file.span(field.key_span));
    file.object(&field.value, &subject)?;
    let part = |key| {
        let missing = || {
            Error::new(format!("{subject} has no `{key}`"))
                .label(span, format!("`{key}` is required"))
        };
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

fn rule_map(cx: &mut Context, file: &File, node: &JsonNode) -> Result<RuleMap> {
    let (mut rules, mut hashed) = (Vec::new(), b"{".to_vec());
    for JsonMember { key, value, .. } in file.object(node, "`rule_map`")? {
        let rule = cx.literal_name(file, value)?;
        hashed.extend(cx.host.sha256(key.as_bytes()));
        hashed.extend(cx.host.sha256(format!("${}", cx.json(&cx.qualified(&rule))).as_bytes()));
        rules.push((Str::from(&**key), rule, file.focus(value)));
    }
    Ok(RuleMap { hash: cx.hex_id(&hashed).into(), rules, span: file.focus(node) })
}

/// The expressions that are being loaded, each with the import that asked for it.
type Chain = Vec<(Named, Span)>;

fn load_imports(
    cx: &mut Context,
    definition: &Definition,
    chain: &mut Chain,
) -> Result<Vec<(Str, Rc<Program>)>> {
    let import = |member: &JsonMember| {
        let name = cx.literal_name(&definition.file, &member.value)?;
        let program = load_expression(cx, name, definition.file.focus(&member.value), chain)?;
        Ok((Str::from(&*member.key), program))
    };
    definition.members("imports")?.iter().map(import).collect()
}

fn load_expression(
    cx: &mut Context,
    name: Named,
    wanted_at: Span,
    chain: &mut Chain,
) -> Result<Rc<Program>> {
    if let Some(program) = cx.definitions.expressions.get(&name) {
        return Ok(program.clone());
    }
    if let Some(start) = chain.iter().position(|(loading, _)| *loading == name) {
        let edges = chain[start + 1..].iter().cloned().chain([(name, wanted_at)]);
        let edges = edges.map(|(name, span)| (cx.show(&cx.qualified(&name)), span));
        return Err(Error::cycle("the imports", "imports", edges.collect(), cx.options.full_trace));
    }
    if chain.len() >= LONGEST_IMPORT_CHAIN {
        return Err(Error::new(format!(
            "a chain of imports is longer than {LONGEST_IMPORT_CHAIN}"
        ))
        .label(wanted_at, "this exceeds the limit"));
    }
    let definition = cx.definition(&name, DescriptionKind::Expressions, Some(wanted_at))?;
    let body = definition.require("expression", "expression")?;
    let variables = Map::set(definition.strings("vars")?);
    chain.push((name.clone(), wanted_at));
    let imports = load_imports(cx, &definition, chain)?;
    chain.pop();
    let program = Rc::new(checked(compile(&definition.file, body, &variables, &imports))?);
    cx.definitions.expressions.insert(name, program.clone());
    Ok(program)
}

fn checked(program: Program) -> Result<Program> {
    if program.depth() > MAX_DEPTH {
        return Err(Error::new(format!(
            "with its imports, an expression nests more than {MAX_DEPTH} levels deep"
        ))
        .label(program.site().span, "this exceeds the limit"));
    }
    Ok(program)
}

impl RuleMap {
    /// The map as the dumps have it.
    pub fn description(&self, cx: &Context) -> Value {
        let rules =
            self.rules.iter().map(|(node_type, rule, _)| (node_type.clone(), cx.qualified(rule)));
        Map::from_sorted(rules.collect()).into()
    }
}
