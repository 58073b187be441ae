//! Canonical JSON: no spaces, sorted keys, and every number as a double.
//!
//! Ids are hashes of this form, so it must not change by a byte.

use std::fmt::Write;

use crate::{JsonNode, JsonValue};

impl JsonNode {
    pub fn to_canonical(&self) -> String {
        let mut out = String::new();
        self.write_canonical(&mut out);
        out
    }

    pub fn write_canonical(&self, out: &mut String) {
        match &self.value {
            JsonValue::Null => out.push_str("null"),
            JsonValue::Bool(truth) => out.push_str(if *truth { "true" } else { "false" }),
            JsonValue::Number(number) => write_number(out, *number),
            JsonValue::String(text) => write_string(out, text),
            JsonValue::Array(items) => {
                write_all(out, ['[', ']'], items, |out, item| item.write_canonical(out))
            }
            JsonValue::Object(members) => write_all(out, ['{', '}'], members, |out, member| {
                write_string(out, &member.key);
                out.push(':');
                member.value.write_canonical(out);
            }),
        }
    }
}

fn write_all<T>(
    out: &mut String,
    [open, close]: [char; 2],
    items: &[T],
    write: impl Fn(&mut String, &T),
) {
    out.push(open);
    for (index, item) in items.iter().enumerate() {
        if index > 0 {
            out.push(',');
        }
        write(out, item);
    }
    out.push(close);
}

/// Appends `text` in quotes, escaping only what JSON demands.
pub fn write_string(out: &mut String, mut text: &str) {
    out.push('"');
    while let Some(at) = text.bytes().position(|byte| matches!(byte, b'"' | b'\\' | ..0x20)) {
        out.push_str(&text[..at]);
        match text.as_bytes()[at] {
            b'"' => out.push_str("\\\""),
            b'\\' => out.push_str("\\\\"),
            0x08 => out.push_str("\\b"),
            0x0c => out.push_str("\\f"),
            b'\n' => out.push_str("\\n"),
            b'\r' => out.push_str("\\r"),
            b'\t' => out.push_str("\\t"),
            control => _ = write!(out, "\\u{control:04x}"),
        }
        text = &text[at + 1..];
    }
    out.push_str(text);
    out.push('"');
}

/// Appends `1.0`, `2.5`, `0.0001`, `1e+15` or `1e-05`, and `null` for what is not finite.
pub fn write_number(out: &mut String, number: f64) {
    let scientific = format!("{number:e}");
    let parts = scientific
        .split_once('e')
        .and_then(|(digits, exponent)| Some((digits, exponent.parse::<i32>().ok()?)));
    _ = match parts {
        None => out.write_str("null"),
        Some((_, -4..15)) if number.fract() == 0.0 => write!(out, "{number}.0"),
        Some((_, -4..15)) => write!(out, "{number}"),
        Some((digits, exponent)) => write!(out, "{digits}e{exponent:+03}"),
    };
}
