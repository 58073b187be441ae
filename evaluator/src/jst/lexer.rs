//! Splits a text into tokens, one at a time.

use belljar_json::{SourceText, SyntaxError, TextRange};

use crate::value::Str;

pub type Parsed<T> = Result<T, SyntaxError>;

/// A longer symbol comes before those that it starts with.
const SYMBOLS: [&str; 19] = [
    "==", "!=", "&&", "||", "{", "}", "[", "]", "(", ")", ",", ":", ";", ".", "=", "!", "+", "-",
    "*",
];
const BLOCK_MARK: &str = "|||";

#[derive(Clone, PartialEq)]
pub enum Token<'a> {
    Symbol(&'static str),
    /// A name or a keyword.
    Word(&'a str),
    Number(f64),
    String(Str),
    /// `$'NAME'`.
    Setting(Str),
    /// What stands between the quotes of `@'...'`.
    Reference(String),
    End,
}

pub struct JstLexer<'a> {
    text: &'a SourceText,
    source: &'a str,
    /// Positions count from here.
    base: u32,
    at: usize,
}

/// Finds the first token that JSON does not have. A text without one is meant as JSON: a comma
/// that is missing between two lists must stay a mistake, and not become an index.
pub fn departure_from_json(text: &SourceText) -> Option<TextRange> {
    let mut lexer = JstLexer::new(text, 0);
    loop {
        lexer.skip_space().ok()?;
        let (start, first) = (lexer.at, lexer.rest().chars().next()?);
        match lexer.next().map(|(token, _)| token) {
            Ok(Token::Symbol("{" | "}" | "[" | "]" | "," | ":" | "-") | Token::Number(_)) => {}
            Ok(Token::Word("null" | "true" | "false")) => {}
            Ok(Token::String(_)) if first == '"' => {}
            Err(_) if !matches!(first, '\'' | '@' | '$' | '|') => return None,
            _ => return Some(lexer.character_at(start)),
        }
    }
}

impl<'a> JstLexer<'a> {
    pub fn new(text: &'a SourceText, base: u32) -> Self {
        Self { text, source: text.as_str(), base, at: 0 }
    }

    pub fn next(&mut self) -> Parsed<(Token<'a>, TextRange)> {
        self.skip_space()?;
        let start = self.at;
        let token = match self.rest().as_bytes() {
            [] => Token::End,
            [b'\'' | b'"', ..] => Token::String(self.string()?),
            [b'$', b'\'' | b'"', ..] => {
                self.at += 1;
                Token::Setting(self.string()?)
            }
            [b'@', b'\'' | b'"', ..] => {
                self.at += 1;
                Token::Reference(self.verbatim()?)
            }
            [b'0'..=b'9', ..] => Token::Number(self.number()?),
            [b'a'..=b'z' | b'A'..=b'Z' | b'_', ..] => {
                Token::Word(self.take_while(|c| c.is_ascii_alphanumeric() || c == '_'))
            }
            _ if self.eat(BLOCK_MARK) => Token::String(self.block(start)?),
            _ => match SYMBOLS.into_iter().find(|symbol| self.eat(symbol)) {
                Some(symbol) => Token::Symbol(symbol),
                None => return Err(self.stray_character()),
            },
        };
        if let Some(at) = self.text.find_undecodable(start..self.at) {
            return Err(self.error(at, "this is not valid Unicode").help("save the file as UTF-8"));
        }
        Ok((token, self.range(start, self.at)))
    }

    fn skip_space(&mut self) -> Parsed<()> {
        loop {
            self.take_while(|c| matches!(c, ' ' | '\t' | '\r' | '\n'));
            if self.eat("//") {
                self.take_while(|c| c != '\n');
            } else if self.eat("/*") {
                let unclosed = || self.error(self.at - 2, "this comment is not closed");
                self.at += self.rest().find("*/").ok_or_else(unclosed)? + 2;
            } else {
                return Ok(());
            }
        }
    }

    fn string(&mut self) -> Parsed<Str> {
        let (open, quote) = self.open_quote();
        let mut content = String::new();
        loop {
            content += self.take_while(|c| !matches!(c, '\\' | '\n') && !quote.starts_with(c));
            if self.eat(quote) {
                return Ok(content.into());
            } else if self.eat("\\'") {
                content.push('\'');
            } else if self.rest().starts_with('\\') {
                let escape = belljar_json::parse_escape(self.text, self.at);
                let (character, end) = escape
                    .map_err(|error| SyntaxError { span: self.character_at(self.at), ..error })?;
                content.push(character);
                self.at = end;
            } else {
                let error = self.error(open, "this string is not closed");
                return Err(error.help("a text of several lines stands between `|||` and `|||`"));
            }
        }
    }

    /// Reads a string whose backslashes are its own. A quote in it is written twice.
    fn verbatim(&mut self) -> Parsed<String> {
        let (open, quote) = self.open_quote();
        let mut content = String::new();
        loop {
            content += self.take_while(|c| c != '\n' && !quote.starts_with(c));
            if !self.eat(quote) {
                return Err(self.error(open, "this reference is not closed"));
            } else if !self.eat(quote) {
                return Ok(content);
            }
            content += quote;
        }
    }

    fn open_quote(&mut self) -> (usize, &'a str) {
        self.at += 1;
        (self.at - 1, &self.source[self.at - 1..self.at])
    }

    /// Reads the lines after the `|||` at `open`, without the indentation that they share. Each ends
    /// in `\n`, however the file was saved.
    fn block(&mut self, open: usize) -> Parsed<Str> {
        let is_blank = |c| matches!(c, ' ' | '\t');
        self.take_while(|c| is_blank(c) || c == '\r');
        if !self.eat("\n") {
            return Err(self.error(open, "the text of a `|||` must start on the next line"));
        }
        let mut lines = Vec::new();
        loop {
            let indentation = self.take_while(is_blank);
            if self.eat(BLOCK_MARK) {
                break;
            }
            lines.push((indentation, self.take_while(|c| c != '\n').trim_end_matches('\r')));
            if !self.eat("\n") {
                let error = self.error(open, "this `|||` is not closed");
                return Err(error.help("the closing `|||` must come first on its line"));
            }
        }
        let indentations = lines.iter().filter(|(_, text)| !text.is_empty()).map(|line| line.0);
        let shared = indentations.reduce(|shared, next| {
            &shared[..shared.bytes().zip(next.bytes()).take_while(|(a, b)| a == b).count()]
        });
        let line = |(indentation, text): (&'a str, &'a str)| {
            [shared.and_then(|it| indentation.strip_prefix(it)).unwrap_or_default(), text, "\n"]
        };
        Ok(lines.into_iter().flat_map(line).collect::<String>().into())
    }

    fn number(&mut self) -> Parsed<f64> {
        let start = self.at;
        self.take_while(|c| c.is_ascii_digit() || c == '.');
        if self.eat("e") || self.eat("E") {
            let _sign = self.eat("+") || self.eat("-");
        }
        self.take_while(|c| c.is_ascii_alphanumeric() || c == '_');
        let message = match self.source[start..self.at].parse::<f64>() {
            Ok(number) if number.is_finite() => return Ok(number),
            Ok(_) => "this number is too large",
            Err(_) => "this is not a valid number",
        };
        Err(SyntaxError::new(self.range(start, self.at), message))
    }

    fn stray_character(&self) -> SyntaxError {
        let found = self.rest().chars().next().unwrap_or_default();
        let error = match found {
            '!'..='~' => self.error(self.at, format!("`{found}` has no meaning here")),
            _ => self.error(self.at, format!("U+{:04X} has no meaning here", u32::from(found))),
        };
        error.help(match found {
            _ if self.rest().starts_with("<<<<<<<") => {
                "this is a merge conflict that has not been resolved"
            }
            '‘' | '’' | '“' | '”' | '„' => "strings are written in straight quotes",
            '#' => "a comment starts with `//`",
            '$' => "a variable of the configuration is written `$'NAME'`",
            '@' => "a reference is written `@'//module:name'`",
            '\0' | char::REPLACEMENT_CHARACTER => "save the file as UTF-8",
            _ if found.is_whitespace() => "replace it with an ordinary space",
            _ if !found.is_ascii_graphic() => "only a string or a comment can have it",
            _ => "the operators are `+`, `-`, `*`, `==`, `!=`, `!`, `&&` and `||`",
        })
    }

    fn rest(&self) -> &'a str {
        &self.source[self.at..]
    }

    fn eat(&mut self, expected: &str) -> bool {
        let found = self.rest().starts_with(expected);
        if found {
            self.at += expected.len();
        }
        found
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let taken = &rest[..rest.find(|c| !wanted(c)).unwrap_or(rest.len())];
        self.at += taken.len();
        taken
    }

    fn range(&self, start: usize, end: usize) -> TextRange {
        TextRange { start: self.base + start as u32, end: self.base + end as u32 }
    }

    fn character_at(&self, at: usize) -> TextRange {
        self.range(at, self.source.ceil_char_boundary(at + 1))
    }

    fn error(&self, at: usize, message: impl Into<String>) -> SyntaxError {
        SyntaxError::new(self.character_at(at), message)
    }
}
