//! Splits the text of a manifest or a dyndep file into names, separators and templates.

use belljar_json::SourceText;

use super::{Result, mistake};
use crate::host::{Description, Diagnostic, FileId, Span};

/// A file, decoded as the host decodes it, so that both mean the same by a span.
pub struct Source {
    id: FileId,
    text: SourceText,
    is_utf8: bool,
}

impl Source {
    pub fn new(Description { id, content }: Description) -> Self {
        Self { id, text: SourceText::decode(&content), is_utf8: str::from_utf8(&content).is_ok() }
    }

    pub fn text(&self) -> &str {
        self.text.as_str()
    }
}

/// A value or a path whose escapes are resolved, and whose variables are not.
pub struct Template {
    pub pieces: Vec<Piece>,
    pub span: Span,
}

pub enum Piece {
    Text(String),
    Variable(String),
}

impl Template {
    fn push_text(&mut self, text: &str) {
        match self.pieces.last_mut() {
            Some(Piece::Text(last)) => last.push_str(text),
            _ if text.is_empty() => {}
            _ => self.pieces.push(Piece::Text(text.into())),
        }
    }

    pub fn unexpanded(&self) -> String {
        let piece = |piece: &Piece| match piece {
            Piece::Text(text) => text.clone(),
            Piece::Variable(name) => format!("${{{name}}}"),
        };
        self.pieces.iter().map(piece).collect()
    }
}

/// A line of the form `NAME = VALUE`.
pub struct Binding<'a> {
    pub name: &'a str,
    pub span: Span,
    pub value: Template,
}

pub struct Lexer<'a> {
    source: &'a Source,
    at: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(source: &'a Source) -> Self {
        Self { source, at: 0 }
    }

    /// Moves to the next statement, and returns its first word.
    pub fn statement(&mut self) -> Result<Option<(&'a str, Span)>> {
        loop {
            self.skip_comments();
            let start = self.at;
            self.take_while(|byte| byte == b' ');
            if self.rest().is_empty() {
                return Ok(None);
            }
            if self.take_newline() {
                continue;
            }
            if self.at > start {
                let help = "a blank line ends the variables of a rule, a pool or a build statement";
                return Err(Diagnostic {
                    help: Some(help.into()),
                    ..mistake("unexpected indent", self.span_from(start))
                });
            }
            return self.name("a statement").map(Some);
        }
    }

    /// Reads the next line if it is indented, and so belongs to the statement before it.
    pub fn indented_binding(&mut self) -> Result<Option<Binding<'a>>> {
        self.skip_comments();
        let line = self.rest().trim_start_matches(' ');
        if line.starts_with('\t') {
            return Err(self.expected("spaces"));
        }
        if line.len() == self.rest().len() || line.is_empty() || line.starts_with(['\n', '\r']) {
            return Ok(None);
        }
        self.skip_spaces();
        let (name, span) = self.name("a variable name")?;
        Ok(Some(Binding { name, span, value: self.assigned_value()? }))
    }

    /// Reads `= VALUE` and the end of the line.
    pub fn assigned_value(&mut self) -> Result<Template> {
        self.expect("=")?;
        let value = self.template(b"")?;
        self.end_line().map(|()| value)
    }

    pub fn name(&mut self, what: &str) -> Result<(&'a str, Span)> {
        let start = self.at;
        let name = self.take_while(is_in_name);
        if name.is_empty() {
            return Err(self.expected(what));
        }
        let span = self.span_from(start);
        self.skip_spaces();
        Ok((name, span))
    }

    /// Reads paths up to a separator or the end of the line.
    pub fn paths(&mut self) -> Result<Vec<Template>> {
        let mut paths = Vec::new();
        loop {
            let path = self.template(b" :|")?;
            self.skip_spaces();
            if path.pieces.is_empty() {
                return Ok(paths);
            }
            paths.push(path);
        }
    }

    /// Reads the paths after `separator`, if that comes next.
    pub fn paths_after(&mut self, separator: &str) -> Result<Vec<Template>> {
        if self.take_separator(separator) { self.paths() } else { Ok(Vec::new()) }
    }

    pub fn expect(&mut self, separator: &str) -> Result<()> {
        let is_there = self.take_separator(separator);
        if is_there { Ok(()) } else { Err(self.expected(&format!("'{separator}'"))) }
    }

    pub fn end_line(&mut self) -> Result<()> {
        if self.take_newline() { Ok(()) } else { Err(self.expected("the end of the line")) }
    }

    pub fn expected(&self, what: &str) -> Diagnostic {
        let next = self.rest().chars().next();
        let found = match next {
            None => "the end of the file".into(),
            Some('\n' | '\r') => "the end of the line".into(),
            Some('\t') => "a tab".into(),
            Some(other) => format!("{other:?}"),
        };
        let (start, end) = (self.at as u32, (self.at + next.map_or(0, char::len_utf8)) as u32);
        mistake(format!("expected {what}, got {found}"), Span { file: self.source.id, start, end })
    }

    /// Reads up to the end of the line, or to one of the `stops` that is not escaped.
    fn template(&mut self, stops: &[u8]) -> Result<Template> {
        let start = self.at;
        let mut template = Template { pieces: Vec::new(), span: self.span_from(start) };
        loop {
            let text = self
                .take_while(|it| !matches!(it, b'$' | b'\n' | b'\r' | 0) && !stops.contains(&it));
            if !self.source.is_utf8 && text.contains(char::REPLACEMENT_CHARACTER) {
                return Err(mistake("this text is not UTF-8", self.span_from(start)));
            }
            template.push_text(text);
            if !self.rest().starts_with('$') {
                return Ok(Template { span: self.span_from(start), ..template });
            }
            self.escape(&mut template)?;
        }
    }

    fn escape(&mut self, template: &mut Template) -> Result<()> {
        let start = self.at;
        self.at += 1;
        if self.take_newline() {
            self.take_while(|byte| byte == b' ');
            return Ok(());
        }
        if let Some(literal) = ["$", " ", ":"].into_iter().find(|it| self.take(it)) {
            template.push_text(literal);
            return Ok(());
        }
        let name = if self.take("{") {
            Some(self.take_while(is_in_name)).filter(|_| self.take("}"))
        } else {
            Some(self.take_while(|byte| byte != b'.' && is_in_name(byte)))
        };
        let name = name.filter(|name| !name.is_empty()).ok_or_else(|| {
            mistake("bad $-escape (literal $ must be written as $$)", self.span_from(start))
        })?;
        template.pieces.push(Piece::Variable(name.into()));
        Ok(())
    }

    fn take_separator(&mut self, separator: &str) -> bool {
        let is_longer =
            separator == "|" && ["||", "|@"].iter().any(|it| self.rest().starts_with(it));
        let is_there = !is_longer && self.take(separator);
        self.skip_spaces();
        is_there
    }

    /// Skips whole lines that are comments, however they are indented.
    fn skip_comments(&mut self) {
        while self.rest().trim_start_matches(' ').starts_with('#') {
            self.take_while(|byte| byte != b'\n');
            self.take("\n");
        }
    }

    fn skip_spaces(&mut self) {
        while self.take(" ") || self.take("$\n") || self.take("$\r\n") {}
    }

    fn take_newline(&mut self) -> bool {
        self.take("\n") || self.take("\r\n")
    }

    fn take(&mut self, text: &str) -> bool {
        let is_there = self.rest().starts_with(text);
        self.at += if is_there { text.len() } else { 0 };
        is_there
    }

    /// `wanted` must treat all bytes beyond ASCII alike.
    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a str {
        let rest = self.rest();
        let length = rest.bytes().position(|byte| !wanted(byte)).unwrap_or(rest.len());
        self.at += length;
        &rest[..length]
    }

    fn rest(&self) -> &'a str {
        &self.source.text()[self.at..]
    }

    fn span_from(&self, start: usize) -> Span {
        Span { file: self.source.id, start: start as u32, end: self.at as u32 }
    }
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.')
}
