//! The syntax tree, and the parser that makes it. It stops at the first mistake.

use std::rc::Rc;

use belljar_json::{SourceText, SyntaxError, TextRange};

use super::lexer::{JstLexer, Parsed, Token};
use super::reference::parse_reference;
use super::{MAX_NESTING, between};
use crate::error::quote;
use crate::value::{Str, Value};

/// The binary operators, from the loosest to the tightest.
const PRECEDENCE: [&[&str]; 5] = [&["||"], &["&&"], &["==", "!="], &["+", "-"], &["*"]];
const KEYWORDS: [&str; 10] =
    ["null", "true", "false", "local", "if", "then", "else", "for", "in", "import"];

pub struct Syntax {
    pub span: TextRange,
    pub kind: SyntaxKind,
}

/// Sequences are flat, so that a long one does not count as deep.
pub enum SyntaxKind {
    /// A reference is a constant too.
    Constant(Value),
    Variable(Str),
    /// `$'NAME'`.
    Setting(Str),
    Import(Str),
    List(Vec<Syntax>),
    /// Each entry is a key and a value.
    Map(Vec<(Syntax, Syntax)>),
    /// This gives a list. That of a map's comprehension is inside a `Union`.
    Comprehension {
        body: Box<Syntax>,
        variable: Str,
        range: Box<Syntax>,
    },
    Union(Box<Syntax>),
    Function(Rc<FunctionSyntax>),
    Locals {
        bindings: Vec<(Str, Syntax)>,
        body: Box<Syntax>,
    },
    /// The first arm whose condition holds is taken.
    If {
        arms: Vec<(Syntax, Syntax)>,
        otherwise: Box<Syntax>,
    },
    Not(Box<Syntax>),
    Negate(Box<Syntax>),
    /// The operators are all of one precedence.
    Chain {
        first: Box<Syntax>,
        rest: Vec<(&'static str, Syntax)>,
    },
    /// Each suffix comes with the text from the start of the operand to its own end.
    Postfix {
        operand: Box<Syntax>,
        suffixes: Vec<(Suffix, TextRange)>,
    },
}

pub enum Suffix {
    Index(Syntax),
    Call(Vec<ArgumentSyntax>),
}

pub struct ArgumentSyntax {
    pub name: Option<(Str, TextRange)>,
    pub value: Syntax,
}

pub struct FunctionSyntax {
    pub name: Str,
    /// Each parameter comes with its default.
    pub parameters: Vec<(Str, Option<Syntax>)>,
    pub body: Syntax,
}

/// Parses a file whose positions count from `base`.
pub fn parse(text: &SourceText, base: u32) -> Parsed<Syntax> {
    let mut lexer = JstLexer::new(text, base);
    let (token, span) = lexer.next()?;
    let mut parser = JstParser { lexer, token, span, previous: span, depth: 0 };
    let root = parser.expression()?;
    parser.eat(";")?;
    match parser.token {
        Token::End => Ok(root),
        _ => Err(parser.expected("the end of the text")),
    }
}

struct JstParser<'a> {
    lexer: JstLexer<'a>,
    /// This is the next token, and `span` is where it stands.
    token: Token<'a>,
    span: TextRange,
    previous: TextRange,
    depth: usize,
}

impl<'a> JstParser<'a> {
    fn expression(&mut self) -> Parsed<Syntax> {
        self.nested(|parser| parser.chain(0))
    }

    fn nested(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<Syntax>) -> Parsed<Syntax> {
        if self.depth == MAX_NESTING {
            let message =
                format!("expressions are nested more than {MAX_NESTING} deep, which is the limit");
            return Err(SyntaxError::new(self.span, message));
        }
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    fn chain(&mut self, level: usize) -> Parsed<Syntax> {
        let Some(operators) = PRECEDENCE.get(level) else { return self.unary() };
        let (start, first, mut rest) = (self.span, self.chain(level + 1)?, Vec::new());
        while let Token::Symbol(operator) = self.token
            && operators.contains(&operator)
        {
            self.advance()?;
            rest.push((operator, self.chain(level + 1)?));
        }
        Ok(match rest.is_empty() {
            true => first,
            false => self.since(start, SyntaxKind::Chain { first: first.into(), rest }),
        })
    }

    fn unary(&mut self) -> Parsed<Syntax> {
        let start = self.span;
        let kind = if self.eat("!")? {
            SyntaxKind::Not(self.nested(Self::unary)?.into())
        } else if self.eat("-")? {
            SyntaxKind::Negate(self.nested(Self::unary)?.into())
        } else {
            return self.postfix();
        };
        Ok(self.since(start, kind))
    }

    fn postfix(&mut self) -> Parsed<Syntax> {
        let (start, operand, mut suffixes) = (self.span, self.primary()?, Vec::new());
        loop {
            let open = self.span;
            let suffix = if self.eat(".")? {
                let Token::Word(key) = self.token else { return Err(self.expected("a key")) };
                self.advance()?;
                Suffix::Index(self.since(self.previous, SyntaxKind::Constant(key.into())))
            } else if self.eat("[")? {
                Suffix::Index(self.enclosed(open, "]")?)
            } else if self.eat("(")? {
                Suffix::Call(self.sequence(open, ")", Vec::new(), Self::argument)?)
            } else if suffixes.is_empty() {
                return Ok(operand);
            } else {
                let operand = operand.into();
                return Ok(self.since(start, SyntaxKind::Postfix { operand, suffixes }));
            };
            suffixes.push((suffix, between(start, self.previous)));
        }
    }

    fn argument(&mut self) -> Parsed<ArgumentSyntax> {
        let value = self.expression()?;
        match value.kind {
            SyntaxKind::Variable(name) if self.eat("=")? => {
                Ok(ArgumentSyntax { name: Some((name, value.span)), value: self.expression()? })
            }
            _ => Ok(ArgumentSyntax { name: None, value }),
        }
    }

    fn primary(&mut self) -> Parsed<Syntax> {
        let start = self.span;
        let kind = if self.eat("(")? {
            return self.enclosed(start, ")");
        } else if self.eat("[")? {
            self.list(start)?
        } else if self.eat("{")? {
            self.map(start)?
        } else if self.eat("if")? {
            self.conditional()?
        } else if self.is_at("local") {
            self.locals()?
        } else if self.eat("import")? {
            let Token::String(path) = self.token.clone() else {
                return Err(self.expected("a path in quotes"));
            };
            self.advance()?;
            SyntaxKind::Import(path)
        } else {
            let atom = self.atom()?;
            self.advance()?;
            atom
        };
        Ok(self.since(start, kind))
    }

    fn atom(&self) -> Parsed<SyntaxKind> {
        Ok(SyntaxKind::Constant(match &self.token {
            Token::Word("null") => Value::Null,
            Token::Word(word @ ("true" | "false")) => Value::Bool(*word == "true"),
            Token::Word(name) if !KEYWORDS.contains(name) => {
                return Ok(SyntaxKind::Variable((*name).into()));
            }
            Token::Setting(name) => return Ok(SyntaxKind::Setting(name.clone())),
            Token::Number(number) => Value::Number(*number),
            Token::String(text) => Value::String(text.clone()),
            Token::Reference(text) => match parse_reference(text) {
                Some(mut parts) if parts.len() == 1 => parts.remove(0).into(),
                Some(parts) => parts.into_iter().map(Value::from).collect(),
                None => {
                    let error = SyntaxError::new(self.span, "this is not a reference");
                    return Err(error.help(
                        "write `:name`, `./module:name`, `//module:name` or `repository//module:name`",
                    ));
                }
            },
            _ => return Err(self.expected("a value")),
        }))
    }

    fn list(&mut self, open: TextRange) -> Parsed<SyntaxKind> {
        if self.closes(open, "]")? {
            return Ok(SyntaxKind::List(Vec::new()));
        }
        let first = self.expression()?;
        if self.eat("for")? {
            return self.comprehension(first, open, "]");
        }
        Ok(SyntaxKind::List(self.sequence(open, "]", vec![first], Self::expression)?))
    }

    fn map(&mut self, open: TextRange) -> Parsed<SyntaxKind> {
        if self.closes(open, "}")? {
            return Ok(SyntaxKind::Map(Vec::new()));
        }
        let (start, first) = (self.span, self.entry()?);
        let span = between(start, self.previous);
        if self.eat("for")? {
            let body = Syntax { span, kind: SyntaxKind::Map(vec![first]) };
            let maps = self.comprehension(body, open, "}")?;
            return Ok(SyntaxKind::Union(self.since(open, maps).into()));
        }
        Ok(SyntaxKind::Map(self.sequence(open, "}", vec![first], Self::entry)?))
    }

    fn entry(&mut self) -> Parsed<(Syntax, Syntax)> {
        let span = self.span;
        let name: Str = match self.token.clone() {
            Token::Word(word) => word.into(),
            Token::String(text) => text,
            Token::Symbol("[") => {
                self.advance()?;
                let key = self.enclosed(span, "]")?;
                self.expect(":")?;
                return Ok((key, self.expression()?));
            }
            _ => return Err(self.expected("a key")),
        };
        self.advance()?;
        if self.is_at("-") || self.is_at(".") {
            return Err(self.expected("`:`").help("a key with such a character needs quotes"));
        }
        let value = self.definition(&name, ":")?;
        Ok((Syntax { span, kind: SyntaxKind::Constant(Value::String(name)) }, value))
    }

    fn comprehension(&mut self, body: Syntax, open: TextRange, close: &str) -> Parsed<SyntaxKind> {
        let variable = self.name()?;
        self.expect("in")?;
        let range = self.enclosed(open, close)?.into();
        Ok(SyntaxKind::Comprehension { body: body.into(), variable, range })
    }

    fn conditional(&mut self) -> Parsed<SyntaxKind> {
        let (start, mut arms) = (self.previous, Vec::new());
        let otherwise = loop {
            let condition = self.expression()?;
            self.expect("then")?;
            arms.push((condition, self.expression()?));
            if !self.eat("else")? {
                break self.since(start, SyntaxKind::List(Vec::new()));
            } else if !self.eat("if")? {
                break self.expression()?;
            }
        };
        Ok(SyntaxKind::If { arms, otherwise: otherwise.into() })
    }

    fn locals(&mut self) -> Parsed<SyntaxKind> {
        let mut bindings = Vec::new();
        while self.eat("local")? {
            let name = self.name()?;
            bindings.push((name.clone(), self.definition(&name, "=")?));
            self.expect(";")?;
        }
        Ok(SyntaxKind::Locals { bindings, body: self.expression()?.into() })
    }

    /// Parses what follows the `name` of a local or a key: any parameters, `sign`, and the value.
    fn definition(&mut self, name: &Str, sign: &str) -> Parsed<Syntax> {
        let (start, open) = (self.previous, self.span);
        if !self.eat("(")? {
            self.expect(sign)?;
            return self.expression();
        }
        let parameters = self.sequence(open, ")", Vec::new(), |parser| {
            Ok((parser.name()?, parser.eat("=")?.then(|| parser.expression()).transpose()?))
        })?;
        let span = between(start, self.previous);
        self.expect(sign)?;
        let function = FunctionSyntax { name: name.clone(), parameters, body: self.expression()? };
        Ok(Syntax { span, kind: SyntaxKind::Function(function.into()) })
    }

    fn name(&mut self) -> Parsed<Str> {
        match self.token {
            Token::Word(name) if !KEYWORDS.contains(&name) => self.advance().map(|()| name.into()),
            _ => Err(self.expected("a name")),
        }
    }

    /// Parses what follows `items` in the bracket at `open`.
    fn sequence<T>(
        &mut self,
        open: TextRange,
        close: &str,
        mut items: Vec<T>,
        item: impl Fn(&mut Self) -> Parsed<T>,
    ) -> Parsed<Vec<T>> {
        while !self.closes(open, close)? {
            if !items.is_empty() && !self.eat(",")? {
                return Err(self.expected(&format!("`,` or `{close}`")));
            } else if self.closes(open, close)? {
                break;
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn enclosed(&mut self, open: TextRange, close: &str) -> Parsed<Syntax> {
        let inner = self.expression()?;
        match self.closes(open, close)? {
            true => Ok(inner),
            false => Err(self.expected(&format!("`{close}`"))),
        }
    }

    fn closes(&mut self, open: TextRange, close: &str) -> Parsed<bool> {
        if self.token == Token::End {
            return Err(SyntaxError::new(open, "the text ends before this bracket is closed"));
        }
        self.eat(close)
    }

    fn is_at(&self, text: &str) -> bool {
        match self.token {
            Token::Symbol(symbol) => symbol == text,
            Token::Word(word) => word == text,
            _ => false,
        }
    }

    fn eat(&mut self, text: &str) -> Parsed<bool> {
        if self.is_at(text) { self.advance().map(|()| true) } else { Ok(false) }
    }

    fn expect(&mut self, text: &str) -> Parsed<()> {
        if self.eat(text)? { Ok(()) } else { Err(self.expected(&format!("`{text}`"))) }
    }

    fn advance(&mut self) -> Parsed<()> {
        self.previous = self.span;
        (self.token, self.span) = self.lexer.next()?;
        Ok(())
    }

    fn since(&self, start: TextRange, kind: SyntaxKind) -> Syntax {
        Syntax { span: between(start, self.previous), kind }
    }

    fn expected(&self, what: &str) -> SyntaxError {
        let found = match self.token {
            Token::Symbol(text) => quote(text),
            Token::Word(text) => quote(text),
            Token::Number(_) => "a number".into(),
            Token::String(_) => "a string".into(),
            Token::Setting(_) => "a variable".into(),
            Token::Reference(_) => "a reference".into(),
            Token::End => "the end of the text".into(),
        };
        let span = if self.token == Token::End { self.previous } else { self.span };
        SyntaxError::new(span, format!("expected {what}, found {found}"))
    }
}
