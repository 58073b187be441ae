//! The documentation of rules and targets. Nothing is evaluated, and what is malformed is left out.

use belljar_json::{JsonNode, write_string};

use crate::analysis::BuiltIn;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::file::Definition;
use crate::host::{DescriptionKind, Format, Span};
use crate::name::Named;
use crate::value::Value;

const FIELD_LISTS: [&str; 3] = ["string_fields", "target_fields", "config_fields"];

/// What the JSON form copies from a rule, in this order.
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

pub fn target(cx: &mut Context, name: &Named, format: Format) -> Result<String> {
    let subject = format!("[{},{{}}]", cx.json(&cx.qualified(name)));
    if cx.names.is_absent(name.module) {
        let text = cx.host.describe_export(&cx.names.export_name(name.module, &name.name))?;
        let document = belljar_json::parse(&belljar_json::SourceText::decode(text.as_bytes()))
            .map_err(|error| {
                Error::new(format!("the description is invalid: {}", error.message))
            })?;
        return Ok(built_in(&subject, "export", &document.root, format));
    }
    let file = cx.file(name.module, DescriptionKind::Targets, None)?;
    let Some(definition) = file.definition(&name.name) else {
        return Ok(format!("{subject} is implicitly a source file.\n"));
    };
    let written = definition.require("type", "target")?;
    if let Some(rule) = written.as_str().filter(|rule| BuiltIn::named(rule).is_some()) {
        return Ok(built_in(&subject, rule, definition.node(), format));
    }
    let name = cx.literal_name(&file, written)?;
    let description = rule(cx, &name, Some(file.focus(written)), format)?;
    Ok(match format {
        Format::Json => description,
        Format::Text => {
            format!(
                "{subject} is defined by user-defined rule {}.\n\n{description}",
                cx.json(&cx.qualified(&name))
            )
        }
    })
}

pub fn rule(
    cx: &mut Context,
    name: &Named,
    wanted_at: Option<Span>,
    format: Format,
) -> Result<String> {
    let definition = cx.definition(name, DescriptionKind::Rules, wanted_at)?;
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

/// What the JSON form has at `key`. It documents only the names that it lists.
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
    let mut page = Page(format!("{subject} is defined by built-in rule \"{rule}\".\n"));
    match (rule, target.get("target")) {
        ("export", _) => {
            page.doc(" ", target.get("doc"));
            page.list(
                "Flexible configuration variables",
                target.get("flexible_config"),
                target.get("config_doc"),
            );
        }
        ("configure", configured) => {
            page.doc(" ", target.get("doc"));
            if let Some(configured) = configured {
                page.line(format!(
                    "The target to be configured is defined as {}.",
                    configured.to_canonical()
                ));
            }
        }
        _ => {}
    }
    page.0
}

fn rule_text(cx: &mut Context, rule: &Definition) -> Result<String> {
    let (mut page, field_doc) = (Page::default(), rule.get("field_doc"));
    page.doc(" ", rule.get("doc"));
    page.list("String fields", rule.get("string_fields"), field_doc);
    page.list("Target fields", rule.get("target_fields"), field_doc);
    for field in rule.get("implicit").and_then(JsonNode::as_object).unwrap_or_default() {
        page.line(" - implicit dependency");
        page.doc("   ", field_doc.and_then(|docs| docs.get(&field.key)));
        for target in field.value.as_array().unwrap_or_default() {
            let name = cx.literal_name(&rule.file, target)?;
            page.line(format!("   - {}", cx.json(&cx.qualified(&name))));
        }
    }
    page.list("Config fields", rule.get("config_fields"), field_doc);
    page.list(
        "Variables taken from the configuration",
        rule.get("config_vars"),
        rule.get("config_doc"),
    );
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
struct Page(String);

impl Page {
    fn line(&mut self, line: impl AsRef<str>) {
        self.0.extend([line.as_ref(), "\n"]);
    }

    fn doc(&mut self, indent: &str, lines: Option<&JsonNode>) {
        for line in strings(lines) {
            self.line(format!("{indent}| {line}"));
        }
    }

    /// A section with each of `names` and what `docs` says of it, if there are any.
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
