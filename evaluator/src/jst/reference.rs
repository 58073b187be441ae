//! Reads what stands in `@'...'`.

use belljar_json::SourceText;
use belljar_path as path;

/// Returns the parts of the name, as JSON would list them. A local name has only one.
pub fn parse_reference(text: &str) -> Option<Vec<String>> {
    let (mut parts, rest) = if let Some(name) = text.strip_prefix(':') {
        return Some(vec![last_segment(name)?]);
    } else if let Some(rest) = text.strip_prefix("./") {
        (vec!["./".into()], rest)
    } else if let Some(rest) = text.strip_prefix("//") {
        (vec![], rest)
    } else {
        let (repository, rest) = segment(text, "//")?;
        (vec!["@".into(), repository], rest.strip_prefix("//")?)
    };
    let (module, rest) = segment(rest, ":")?;
    let name = match rest {
        "" => path::basename(&module).into(),
        _ => last_segment(rest.strip_prefix(':')?)?,
    };
    parts.extend([module, name]);
    Some(parts)
}

/// Splits off a JSON string, or else all that comes before `end`.
fn segment<'a>(text: &'a str, end: &str) -> Option<(String, &'a str)> {
    if !text.starts_with('"') {
        let (bare, rest) = text.split_at(text.find(end).unwrap_or(text.len()));
        return Some((bare.into(), rest));
    }
    let mut length = 1;
    while *text.as_bytes().get(length)? != b'"' {
        length += if text.as_bytes()[length] == b'\\' { 2 } else { 1 };
    }
    let (quoted, rest) = text.split_at(length + 1);
    let string = belljar_json::parse(&SourceText::decode(quoted.as_bytes())).ok()?;
    Some((string.root.as_str()?.into(), rest))
}

fn last_segment(text: &str) -> Option<String> {
    if !text.starts_with('"') {
        return Some(text.into());
    }
    segment(text, "").filter(|(_, rest)| rest.is_empty()).map(|(name, _)| name)
}
