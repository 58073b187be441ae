//! Reads JSON that belljar wrote itself. What users write is read by `belljar_report::JsonFile`.

use serde::Deserialize;
use serde_json::Value;

/// Returns the value of a text that the evaluator produced, however deeply its limits let it nest.
pub fn reparse(text: &str) -> Value {
    let mut parser = serde_json::Deserializer::from_str(text);
    parser.disable_recursion_limit();
    Value::deserialize(&mut parser).expect("the evaluator writes valid JSON")
}

/// Returns `[target, configuration]` as logs show it: without the variables that are not set.
pub fn configured_target(target: &str, configuration: &str) -> String {
    let text = belljar_json::SourceText::decode(configuration.as_bytes());
    let Ok(belljar_json::JsonDocument { mut root, .. }) = belljar_json::parse(&text) else {
        return format!("[{target},{configuration}]");
    };
    if let belljar_json::JsonValue::Object(members) = root.value {
        root.value = belljar_json::JsonValue::Object(
            members.into_iter().filter(|member| !member.value.is_null()).collect(),
        );
    }
    format!("[{target},{}]", root.to_canonical())
}
