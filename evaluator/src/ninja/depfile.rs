//! Parses the part of Make's syntax that compilers write. Only a step that runs unconfined needs
//! its depfile; what another one reads is watched.

use super::lexer::Source;
use super::{ReadFile, Result, mistake};

pub fn parse_depfile(path: &str, read: ReadFile) -> Result<Vec<String>> {
    let source = Source::new(read(path).map_err(|cause| mistake(cause, None))?);
    let text = source.text().replace("\r\n", "\n").replace("\\\n", " ");
    let mut prerequisites = Vec::new();
    for words in text.lines().map(words).filter(|words| !words.is_empty()) {
        let colon = words.iter().position(|word| word.ends_with(':'));
        let colon = colon.ok_or_else(|| mistake(format!("expected ':' in {path}"), None))?;
        prerequisites.extend(words.into_iter().skip(colon + 1));
    }
    Ok(prerequisites)
}

fn words(line: &str) -> Vec<String> {
    let (mut words, mut word, mut rest) = (Vec::new(), String::new(), line.chars().peekable());
    while let Some(character) = rest.next() {
        match character {
            ' ' | '\t' => words.push(std::mem::take(&mut word)),
            '\\' => word.push(rest.next_if(|it| matches!(it, ' ' | '#' | ':')).unwrap_or('\\')),
            '$' => word.push(rest.next_if_eq(&'$').unwrap_or('$')),
            other => word.push(other),
        }
    }
    words.push(word);
    words.retain(|word| !word.is_empty());
    words
}
