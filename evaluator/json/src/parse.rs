//! The parser. It stops at the first mistake, and says what was probably meant.

use crate::{JsonMember, JsonNode, JsonValue, SourceText, TextRange};

/// Lists and maps may nest this deeply, which bounds the stack of whatever walks a [`JsonNode`].
pub const MAX_DEPTH: usize = 1000;

#[derive(Clone, Debug)]
pub struct JsonDocument {
    pub root: JsonNode,
    /// The repeated keys are in the order in which they were written.
    pub duplicates: Vec<DuplicateKey>,
}

/// A key that a map has twice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DuplicateKey {
    pub key: Box<str>,
    pub dropped: TextRange,
    pub kept: TextRange,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SyntaxError {
    pub message: String,
    pub span: TextRange,
    pub help: Option<&'static str>,
}

type ParseResult<T> = Result<T, SyntaxError>;

pub fn parse(text: &SourceText) -> Result<JsonDocument, SyntaxError> {
    let mut parser =
        JsonParser { text, source: text.as_str(), at: 0, depth: 0, duplicates: Vec::new() };
    if u32::try_from(parser.source.len()).is_err() {
        return Err(parser.error(0, "the text is larger than 4 GiB"));
    }
    let root = parser.node()?;
    if parser.next_token()?.is_some() {
        return Err(parser.expected("the end of the text"));
    }
    parser.duplicates.sort_by_key(|duplicate| duplicate.kept.start);
    Ok(JsonDocument { root, duplicates: parser.duplicates })
}

/// Reads the escape whose backslash is at `at`. Returns its character, and where it ends.
pub fn parse_escape(text: &SourceText, at: usize) -> Result<(char, usize), SyntaxError> {
    let mut parser =
        JsonParser { text, source: text.as_str(), at, depth: 0, duplicates: Vec::new() };
    Ok((parser.escape()?, parser.at))
}

struct JsonParser<'a> {
    text: &'a SourceText,
    source: &'a str,
    at: usize,
    depth: usize,
    duplicates: Vec<DuplicateKey>,
}

impl JsonParser<'_> {
    fn node(&mut self) -> ParseResult<JsonNode> {
        let token = self.next_token()?;
        let start = self.at;
        let value = match token {
            Some(b'"') => JsonValue::String(self.string()?),
            Some(b'[') => JsonValue::Array(self.sequence(b']', Self::node)?.into()),
            Some(b'{') => self.object()?,
            Some(b'-' | b'0'..=b'9') => JsonValue::Number(self.number()?),
            _ if self.eat("null") => JsonValue::Null,
            _ if self.eat("true") => JsonValue::Bool(true),
            _ if self.eat("false") => JsonValue::Bool(false),
            _ => return Err(self.expected("a value")),
        };
        Ok(JsonNode { span: self.span_from(start), value })
    }

    /// Parses the comma-separated items between the current bracket and `close`.
    fn sequence<T>(
        &mut self,
        close: u8,
        item: impl Fn(&mut Self) -> ParseResult<T>,
    ) -> ParseResult<Vec<T>> {
        let open = self.at;
        self.at += 1;
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            let message =
                format!("lists and maps are nested more than {MAX_DEPTH} deep, which is the limit");
            return Err(self.error(open, message));
        }
        let mut items = Vec::new();
        while self.token_inside(open)? != close {
            items.push(item(self)?);
            if self.token_inside(open)? != close && !self.eat(",") {
                return Err(self.expected(&format!("`,` or `{}`", close as char)));
            }
        }
        self.at += 1;
        self.depth -= 1;
        Ok(items)
    }

    fn object(&mut self) -> ParseResult<JsonValue> {
        let mut members = self.sequence(b'}', Self::member)?;
        members.sort_by(|a, b| a.key.cmp(&b.key));
        members.dedup_by(|later, earlier| {
            let repeated = later.key == earlier.key;
            if repeated {
                let key = later.key.clone();
                self.duplicates.push(DuplicateKey {
                    key,
                    dropped: earlier.key_span,
                    kept: later.key_span,
                });
                std::mem::swap(later, earlier);
            }
            repeated
        });
        Ok(JsonValue::Object(members.into()))
    }

    fn member(&mut self) -> ParseResult<JsonMember> {
        let start = self.at;
        if self.peek() != Some(b'"') {
            return Err(self.expected("a key in double quotes"));
        }
        let key = self.string()?;
        let key_span = self.span_from(start);
        self.next_token()?;
        if !self.eat(":") {
            return Err(self.expected("`:`"));
        }
        Ok(JsonMember { key, key_span, value: self.node()? })
    }

    fn string(&mut self) -> ParseResult<Box<str>> {
        let open = self.at;
        self.at += 1;
        let mut content = String::new();
        loop {
            let start = self.at;
            self.skip_while(|byte| !matches!(byte, b'"' | b'\\' | ..0x20));
            let plain = &self.source[start..self.at];
            if let Some(at) = self.text.find_undecodable(start..self.at) {
                return Err(self
                    .error(at, "this is not valid Unicode")
                    .help("save the file as UTF-8"));
            }
            match self.peek() {
                Some(b'"') => {
                    self.at += 1;
                    return Ok(if content.is_empty() {
                        plain.into()
                    } else {
                        (content + plain).into()
                    });
                }
                Some(b'\\') => content.extend([plain, self.escape()?.encode_utf8(&mut [0; 4])]),
                None | Some(b'\n' | b'\r') => {
                    let error = self.error(open, "this string is not closed");
                    return Err(error.help("a line break inside a string is written `\\n`"));
                }
                Some(byte) => {
                    let error = self.error(
                        self.at,
                        format!("the control character U+{byte:04X} must be escaped"),
                    );
                    return Err(
                        error.help("a tab is written `\\t`, and any character as `\\uXXXX`")
                    );
                }
            }
        }
    }

    fn escape(&mut self) -> ParseResult<char> {
        let start = self.at;
        self.at += 2;
        Ok(match self.source.as_bytes().get(start + 1) {
            Some(&byte @ (b'"' | b'\\' | b'/')) => byte as char,
            Some(b'b') => '\u{8}',
            Some(b'f') => '\u{c}',
            Some(b'n') => '\n',
            Some(b'r') => '\r',
            Some(b't') => '\t',
            Some(b'u') => self.code_point().ok_or_else(|| {
                self.error(
                    start,
                    "`\\u` needs four hex digits, and a surrogate needs its other half",
                )
            })?,
            _ => {
                return Err(self
                    .error(start, "unknown escape")
                    .help("a backslash is written `\\\\`"));
            }
        })
    }

    fn code_point(&mut self) -> Option<char> {
        let first = self.code_unit()?;
        char::from_u32(first.into()).or_else(|| {
            let second = self.eat("\\u").then(|| self.code_unit())??;
            char::decode_utf16([first, second]).next()?.ok()
        })
    }

    fn code_unit(&mut self) -> Option<u16> {
        let digits = self.source.get(self.at..self.at + 4)?;
        self.at += 4;
        digits.chars().try_fold(0, |unit, digit| Some(unit << 4 | digit.to_digit(16)? as u16))
    }

    fn number(&mut self) -> ParseResult<f64> {
        let start = self.at;
        self.eat("-");
        let mut valid = if self.eat("0") { !self.digits() } else { self.digits() };
        if self.eat(".") {
            valid &= self.digits();
        }
        if self.eat("e") || self.eat("E") {
            let _sign = self.eat("+") || self.eat("-");
            valid &= self.digits();
        }
        let literal = &self.source[start..self.at];
        let message = match literal.parse::<f64>() {
            // An integer has no negative zero; only `-0.0` is one.
            Ok(_) if literal == "-0" => return Ok(0.0),
            Ok(number) if valid && number.is_finite() => return Ok(number),
            Ok(_) if valid => "this number is too large",
            _ => "this is not a valid number",
        };
        Err(SyntaxError::new(self.span_from(start), message))
    }

    fn digits(&mut self) -> bool {
        let start = self.at;
        self.skip_while(|byte| byte.is_ascii_digit());
        self.at > start
    }

    /// Skips space and comments, and gives the byte after them.
    fn next_token(&mut self) -> ParseResult<Option<u8>> {
        loop {
            self.skip_while(|byte| matches!(byte, b' ' | b'\t' | b'\r' | b'\n'));
            if self.peek() != Some(b'/') {
                return Ok(self.peek());
            } else if self.eat("//") {
                self.skip_while(|byte| byte != b'\n');
            } else if self.eat("/*") {
                let length = self.source[self.at..].find("*/");
                self.at += length
                    .ok_or_else(|| self.error(self.at - 2, "this comment is not closed"))?
                    + 2;
            } else {
                return Ok(self.peek());
            }
        }
    }

    fn token_inside(&mut self, open: usize) -> ParseResult<u8> {
        self.next_token()?.ok_or_else(|| {
            let bracket = &self.source[open..=open];
            self.error(open, format!("the text ends before this `{bracket}` is closed"))
        })
    }

    fn peek(&self) -> Option<u8> {
        self.source.as_bytes().get(self.at).copied()
    }

    fn eat(&mut self, expected: &str) -> bool {
        let found = self.source.as_bytes()[self.at..].starts_with(expected.as_bytes());
        if found {
            self.at += expected.len();
        }
        found
    }

    fn skip_while(&mut self, skip: impl Fn(u8) -> bool) {
        let rest = &self.source.as_bytes()[self.at..];
        self.at += rest.iter().position(|byte| !skip(*byte)).unwrap_or(rest.len());
    }

    fn span_from(&self, start: usize) -> TextRange {
        TextRange { start: start as u32, end: self.at as u32 }
    }

    /// Makes an error that points at the character at `at`.
    fn error(&self, at: usize, message: impl Into<String>) -> SyntaxError {
        let end = self.source.ceil_char_boundary(at + 1);
        SyntaxError::new(TextRange { start: at as u32, end: end as u32 }, message)
    }

    fn expected(&self, what: &str) -> SyntaxError {
        let rest = &self.source[self.at..];
        let found = match rest.chars().next() {
            None => "the end of the text".to_owned(),
            Some(visible @ '!'..='~') => format!("`{visible}`"),
            Some(other) => format!("U+{:04X}", u32::from(other)),
        };
        SyntaxError {
            help: advice(rest),
            ..self.error(self.at, format!("expected {what}, found {found}"))
        }
    }
}

impl SyntaxError {
    pub fn new(span: TextRange, message: impl Into<String>) -> Self {
        Self { message: message.into(), span, help: None }
    }

    pub fn help(self, help: &'static str) -> Self {
        Self { help: Some(help), ..self }
    }
}

/// Suggests a correction for the unexpected text at the start of `rest`.
fn advice(rest: &str) -> Option<&'static str> {
    Some(match rest.chars().next()? {
        _ if rest.starts_with("<<<<<<<") => "this is a merge conflict that has not been resolved",
        '\'' | '‘' | '’' | '“' | '”' | '„' => {
            "strings are written in straight double quotes"
        }
        '#' => "a comment starts with `//`",
        '"' | '{' | '[' => "is a `,` or `:` missing before this?",
        '\0' | char::REPLACEMENT_CHARACTER => "save the file as UTF-8",
        space if space.is_whitespace() => "replace it with an ordinary space",
        letter if letter.is_alphabetic() => {
            "only `null`, `true` and `false` stand without double quotes"
        }
        _ => return None,
    })
}
