//! Adds a member to a map in a JSON file that people keep, in the layout of its neighbours.
//!
//! Invariant: every other byte of the file stays, whatever its encoding, comments and line ends.

use std::ops::Range;

use belljar_report::{Diagnostic, Field, JsonFile, Silent};
use serde_json::Value;

/// A map is written on one line if it has no map in it and is no longer than this.
const SHORT_MAP: usize = 48;
/// These keys come first, in this order.
const KEY_ORDER: [&str; 7] =
    ["type", "repository", "fetch", "branch", "commit", "content", "target_root"];

/// Replaces a range of the decoded text.
type Edit = (Range<usize>, String);

enum MapLayout<'a> {
    OneLine,
    /// Each line starts with its brace or comma, as in justbuild's own files.
    CommaFirst,
    /// Each line ends with its comma, and each level is indented by this much more.
    CommaLast(&'a str),
}

/// Returns the file with `value` at `key` of the map that the keys of `path` lead to. That map must
/// lack the key, or have `null` there.
pub fn insert(
    bytes: &[u8],
    path: &[&str],
    key: &str,
    value: &Value,
) -> Result<Vec<u8>, Diagnostic> {
    let file = JsonFile::parse("the configuration", bytes, &Silent)?;
    let map = path.iter().try_fold(file.root(), |map, key| map.require(key))?;
    let source = map.place().source;
    let text = source.text.as_str();
    let newline = if text.contains("\r\n") { "\r\n" } else { "\n" };
    let mut edited = bytes.to_vec();
    for (range, new) in edits(text, map, key, value)?.into_iter().rev() {
        let [start, end] = [range.start, range.end].map(|at| offset(bytes, &text[..at]));
        edited.splice(start..end, encode(bytes, &new.replace('\n', newline)));
    }
    Ok(edited)
}

/// Returns the edits in the order of the text. Each starts and ends just after an ASCII character.
fn edits(text: &str, map: Field, key: &str, value: &Value) -> Result<Vec<Edit>, Diagnostic> {
    let insertion = |at: usize, new: String| (at..at, new);
    let on_one_line = member(key, value, &MapLayout::OneLine, "");
    let members = map.node.as_object().ok_or_else(|| map.expected("a map"))?;
    if let Some(null) = map.node.member(key) {
        return Ok(vec![(null.value.span.range(), render(value, &MapLayout::OneLine, ""))]);
    }
    let braces = map.node.span.range();
    let Some(last) = members.iter().max_by_key(|member| member.key_span.start) else {
        return Ok(vec![insertion(braces.start + 1, on_one_line)]);
    };
    let (end, close) = (last.value.span.range().end, braces.end - 1);
    let (before_key, before_close) =
        (line_up_to(text, last.key_span.range().start), line_up_to(text, close));
    if !before_close.trim().is_empty() {
        return Ok(vec![insertion(end, format!(", {on_one_line}"))]);
    }
    let new_line = close - before_close.len();
    let indent = &before_key[..before_key.len() - before_key.trim_start().len()];
    // Only the parser knows which commas are inside comments.
    let probe = format!("[[]{}[]]", &text[end..close]);
    let has_comma = JsonFile::parse("", probe.as_bytes(), &Silent).is_ok();
    if !has_comma && matches!(before_key.trim(), "{" | ",") {
        let new = member(key, value, &MapLayout::CommaFirst, indent);
        return Ok(vec![insertion(new_line, format!("{indent}, {new}\n"))]);
    }
    let step = indent.strip_prefix(before_close).filter(|step| !step.is_empty());
    let new = member(key, value, &MapLayout::CommaLast(step.unwrap_or("  ")), indent);
    Ok(match has_comma {
        true => vec![insertion(new_line, format!("{indent}{new},\n"))],
        false => vec![insertion(end, ",".into()), insertion(new_line, format!("{indent}{new}\n"))],
    })
}

fn line_up_to(text: &str, at: usize) -> &str {
    text[..at].rsplit('\n').next().unwrap_or_default()
}

/// Writes a member whose line starts with `indent`.
fn member(key: &str, value: &Value, layout: &MapLayout, indent: &str) -> String {
    let key = Value::from(key);
    match layout {
        MapLayout::CommaFirst if !is_short(value) => {
            let indent = format!("{indent}  ");
            format!("{key}:\n{indent}{}", render(value, layout, &indent))
        }
        _ => format!("{key}: {}", render(value, layout, indent)),
    }
}

fn render(value: &Value, layout: &MapLayout, indent: &str) -> String {
    let Value::Object(map) = value else { return value.to_string() };
    let mut entries: Vec<_> = map.iter().collect();
    let rank = |key: &str| KEY_ORDER.iter().position(|it| *it == key).unwrap_or(usize::MAX);
    entries.sort_by_key(|(key, _)| rank(key));
    let members = |indent: &str, separator: &str| {
        let all = entries.iter().map(|(key, value)| member(key, value, layout, indent));
        all.collect::<Vec<_>>().join(separator)
    };
    match if is_short(value) { &MapLayout::OneLine } else { layout } {
        MapLayout::OneLine => format!("{{{}}}", members("", ", ")),
        MapLayout::CommaFirst => {
            format!("{{ {}\n{indent}}}", members(indent, &format!("\n{indent}, ")))
        }
        MapLayout::CommaLast(step) => {
            let inner = format!("{indent}{step}");
            format!("{{\n{inner}{}\n{indent}}}", members(&inner, &format!(",\n{inner}")))
        }
    }
}

fn is_short(value: &Value) -> bool {
    let Value::Object(map) = value else { return true };
    !map.values().any(Value::is_object) && value.to_string().len() <= SHORT_MAP
}

/// Returns where the decoded text `before` ends in the file. Decoding may replace bytes, but it
/// turns each ASCII character into one, so those are counted.
fn offset(file: &[u8], before: &str) -> usize {
    let ends_of_ascii = |width: usize, low: usize| {
        let is_ascii = |unit: &[u8]| {
            unit.iter()
                .enumerate()
                .all(|(at, byte)| if at == low { byte.is_ascii() } else { *byte == 0 })
        };
        let units = file.chunks(width).enumerate().filter(|(_, unit)| is_ascii(unit));
        let count = before.bytes().filter(u8::is_ascii).count();
        units.take(count).last().map_or(0, |(index, _)| (index + 1) * width)
    };
    match file {
        [0xff, 0xfe, ..] => ends_of_ascii(2, 0),
        [0xfe, 0xff, ..] => ends_of_ascii(2, 1),
        _ => ends_of_ascii(1, 0),
    }
}

/// Encodes `text` as the file is encoded.
fn encode(file: &[u8], text: &str) -> Vec<u8> {
    match file {
        [0xff, 0xfe, ..] => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [0xfe, 0xff, ..] => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => text.into(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn with_new(file: &[u8]) -> Vec<u8> {
        insert(file, &[], "né", &json!({"a": {"b": 1}, "type": 2})).unwrap()
    }

    #[test]
    fn a_member_takes_the_layout_of_its_neighbours() {
        let one_line = r#""né": {"type": 2, "a": {"b": 1}}"#;
        let comma_first = ", \"né\":\n  { \"type\": 2\n  , \"a\": {\"b\": 1}\n  }\n";
        let tabs = "\t\"né\": {\n\t\t\"type\": 2,\n\t\t\"a\": {\"b\": 1}\n\t}";
        for (before, after) in [
            ("{ /* } */ }", format!("{{{one_line} /* }} */ }}")),
            (r#"{"z": 1, "a": 2,}"#, format!(r#"{{"z": 1, "a": 2, {one_line},}}"#)),
            (r#"{"né": null}"#, format!("{{{one_line}}}")),
            ("{ \"z\": 1 // a, b\n}\n", format!("{{ \"z\": 1 // a, b\n{comma_first}}}\n")),
            ("{\n\t\"z\": 1 // a, b\n}", format!("{{\n\t\"z\": 1, // a, b\n{tabs}\n}}")),
            ("{\n\t\"z\": 1 /**/,\n}", format!("{{\n\t\"z\": 1 /**/,\n{tabs},\n}}")),
        ] {
            assert_eq!(String::from_utf8(with_new(before.as_bytes())).unwrap(), after);
        }
    }

    #[test]
    fn the_encoding_and_the_line_ends_stay() {
        let before = "// Ā 😀 é\n{\n  \"z\": \"Ā\"\n}\n";
        let after = String::from_utf8(with_new(before.as_bytes())).unwrap();
        let marked = |text: &str| format!("\u{feff}{text}");
        let savers: [&dyn Fn(&str) -> _; 5] = [
            &|text| text.replace('\n', "\r\n").into_bytes(),
            &|text| marked(text).into(),
            &|text| marked(text).encode_utf16().flat_map(u16::to_le_bytes).collect(),
            &|text| marked(text).encode_utf16().flat_map(u16::to_be_bytes).collect(),
            &|text| [b"/* caf\xe9 \xe2\x82*/", text.as_bytes()].concat(),
        ];
        for save in savers {
            assert_eq!(with_new(&save(before)), save(&after));
        }
    }
}
