//! The documentation of rules and targets. Nothing is evaluated, and what is malformed is left out.

use belljar_json::{JsonNode, write_string};

use crate::analysis::BuiltInRule;
use crate::context::EvalContext;
use crate::description::Definition;
use crate::error::Result;
use crate::files::{FileCache, parse_json};
use crate::host::{DescriptionKind, Format, Span};
use crate::value::{QualifiedName, Value};

const FIELD_LISTS: [&str; 3] = ["string_fields", "target_fields", "config_fields"];

/// The JSON form copies these keys from a rule, in this order.
const DOCUMENTED: [&str; 10] = [
    "doc",
    "string_fields",
    "target_fields",
    "config_fields",
    "field_doc",
    "config_vars",
    "config_doc",
    "artifacts_doc",
    "runfiles_doc",
    "provides_doc",
];

pub fn target(
    cx: &mut EvalContext,
    files: &mut FileCache,
    name: &QualifiedName,
    format: Format,
) -> Result<String> {
    let subject = format!("[{},{{}}]", cx.json(&cx.qualified(name)));
    if cx.names.is_absent(name.module) {
        let text = cx.host.describe_export(&cx.names.export_name(name.module, &name.name))?;
        let description = parse_json(&text, "the description")?;
        return Ok(built_in(&subject, "export", &description, format));
    }
    let file = files.load(cx, name.module, DescriptionKind::Targets, None)?;
    let Some(definition) = file.definition(&name.name) else {
        return Ok(format!("{subject} is implicitly a source file.\n"));
    };
    let written = definition.require("type", "target")?;
    if let Some(rule) = written.as_str().filter(|rule| BuiltInRule::named(rule).is_some()) {
        return Ok(built_in(&subject, rule, definition.node(), format));
    }
    let name = file.literal_name(cx, written)?;
    let description = rule(cx, files, &name, Some(file.focus(written)), format)?;
    if format == Format::Json {
        return Ok(description);
    }
    let name = cx.json(&cx.qualified(&name));
    Ok(format!("{subject} is defined by user-defined rule {name}.\n\n{description}"))
}

pub fn rule(
    cx: &mut EvalContext,
    files: &mut FileCache,
    name: &QualifiedName,
    wanted_at: Option<Span>,
    format: Format,
) -> Result<String> {
    let definition = files.definition(cx, name, DescriptionKind::Rules, wanted_at)?;
    if format == Format::Text {
        return rule_text(cx, &definition);
    }
    let mut json = format!("{{\n  \"type\": {}", cx.json(&cx.qualified(name)));
    for key in DOCUMENTED {
        if let Some(value) = documented(&definition, key) {
            json += &format!(",\n  \"{key}\": {}", cx.json(&value));
        }
    }
    Ok(json + "\n}\n")
}

/// Returns what the JSON form has at `key`, which documents only the names that the rule lists.
fn documented(rule: &Definition, key: &str) -> Option<Value> {
    let written = Value::from(rule.get(key)?);
    let only = |lists: &[&str]| {
        let names = lists.iter().flat_map(|list| strings(rule.get(list)));
        let entries =
            names.filter_map(|name| Some((name.into(), written.as_map()?.get(name)?.clone())));
        Some(Value::Map(entries.collect())).filter(Value::is_true)
    };
    match key {
        "field_doc" => only(&FIELD_LISTS),
        "config_doc" => only(&["config_vars"]),
        _ if FIELD_LISTS.contains(&key) => Some(written).filter(Value::is_true),
        _ => Some(written),
    }
}

fn built_in(subject: &str, rule: &str, target: &JsonNode, format: Format) -> String {
    if format == Format::Json {
        return format!("{{\"type\": \"{rule}\"}}\n");
    }
    let mut page = DocPage(format!("{subject} is defined by built-in rule \"{rule}\".\n"));
    if matches!(rule, "export" | "configure") {
        page.doc(" ", target.get("doc"));
    }
    if rule == "export" {
        let (variables, docs) = (target.get("flexible_config"), target.get("config_doc"));
        page.list("Flexible configuration variables", variables, docs);
    } else if let ("configure", Some(configured)) = (rule, target.get("target")) {
        let configured = configured.to_canonical();
        page.line(format!("The target to be configured is defined as {configured}."));
    }
    page.0
}

fn rule_text(cx: &mut EvalContext, rule: &Definition) -> Result<String> {
    let (mut page, field_doc) = (DocPage::default(), rule.get("field_doc"));
    page.doc(" ", rule.get("doc"));
    page.list("String fields", rule.get("string_fields"), field_doc);
    page.list("Target fields", rule.get("target_fields"), field_doc);
    for field in rule.get("implicit").and_then(JsonNode::as_object).unwrap_or_default() {
        page.line(" - implicit dependency");
        page.doc("   ", field_doc.and_then(|docs| docs.get(&field.key)));
        for target in field.value.as_array().unwrap_or_default() {
            let name = rule.file.literal_name(cx, target)?;
            page.line(format!("   - {}", cx.json(&cx.qualified(&name))));
        }
    }
    page.list("Config fields", rule.get("config_fields"), field_doc);
    let (variables, docs) = (rule.get("config_vars"), rule.get("config_doc"));
    page.list("Variables taken from the configuration", variables, docs);
    page.line(" Result\n - Artifacts");
    page.doc("   ", rule.get("artifacts_doc"));
    page.line(" - Runfiles");
    page.doc("   ", rule.get("runfiles_doc"));
    if let Some(providers) = rule.get("provides_doc").and_then(JsonNode::as_object) {
        page.line(" - Documented providers");
        for provider in providers {
            page.line(format!("   - {}", provider.key));
            page.doc("     ", Some(&provider.value));
        }
    }
    Ok(page.0)
}

#[derive(Default)]
struct DocPage(String);

impl DocPage {
    fn line(&mut self, line: impl AsRef<str>) {
        self.0.extend([line.as_ref(), "\n"]);
    }

    fn doc<'a>(&mut self, indent: &str, lines: Option<&'a JsonNode>) {
        // A text between `|||` is one string of many lines.
        let split = |text: &'a str| text.strip_suffix('\n').unwrap_or(text).split('\n');
        for line in strings(lines).flat_map(split) {
            self.line(format!("{indent}| {line}"));
        }
    }

    /// Adds a section with each of `names` and what `docs` says of it, unless there are none.
    fn list(&mut self, title: &str, names: Option<&JsonNode>, docs: Option<&JsonNode>) {
        for (index, name) in strings(names).enumerate() {
            if index == 0 {
                self.line(format!(" {title}"));
            }
            let mut item = String::from(" - ");
            write_string(&mut item, name);
            self.line(item);
            self.doc("   ", docs.and_then(|docs| docs.get(name)));
        }
    }
}

fn strings(list: Option<&JsonNode>) -> impl Iterator<Item = &str> {
    list.and_then(JsonNode::as_array).unwrap_or_default().iter().filter_map(JsonNode::as_str)
}
