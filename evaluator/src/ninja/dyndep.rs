//! Parses a dyndep file. It has the lexical syntax of a manifest, and no variables.

use super::expansion::Budget;
use super::lexer::{Lexer, Source, Template};
use super::{Dyndep, Limits, ReadFile, Result, canonical, mistake, unknown};

const VERSION: &str = "ninja_dyndep_version";

pub fn parse_dyndep(path: &str, read: ReadFile, limits: Limits) -> Result<Vec<Dyndep>> {
    let source = Source::new(read(path).map_err(|cause| mistake(cause, None))?);
    let (lexer, budget) = (&mut Lexer::new(&source), &mut Budget::new(limits));
    match lexer.statement()? {
        Some((VERSION, _)) => check_version(&lexer.assigned_value()?, budget)?,
        Some((_, span)) => return Err(mistake(format!("expected '{VERSION} = 1'"), span)),
        None => return Err(lexer.expected(&format!("'{VERSION} = 1'"))),
    }
    let mut statements = Vec::new();
    while let Some((word, span)) = lexer.statement()? {
        if word != "build" {
            return Err(mistake("expected 'build'", span));
        }
        statements.push(statement(lexer, budget)?);
    }
    Ok(statements)
}

fn check_version(value: &Template, budget: &mut Budget) -> Result<()> {
    let version = budget.expand(value, |_| "")?;
    let number = version.split(|it: char| it != '.' && !it.is_ascii_digit()).next();
    let mut parts = number.unwrap_or_default().split('.');
    match (parts.next(), parts.next()) {
        (Some("1"), None | Some("" | "0")) => Ok(()),
        _ => Err(mistake(format!("unsupported '{VERSION} = {version}'"), value.span)),
    }
}

fn statement(lexer: &mut Lexer, budget: &mut Budget) -> Result<Dyndep> {
    let outputs = lexer.paths()?;
    let output = match &outputs[..] {
        [] => return Err(lexer.expected("a path")),
        [output] => output,
        [_, more, ..] => return Err(mistake("expected only one explicit output", more.span)),
    };
    let implicit_outputs = lexer.paths_after("|")?;
    lexer.expect(":")?;
    let (rule, span) = lexer.name("'dyndep'")?;
    if rule != "dyndep" {
        return Err(mistake("expected 'dyndep'", span));
    }
    let implicit_inputs = lexer.paths_after("|")?;
    lexer.end_line()?;
    // Every step is treated as if it had `restat`, so its value does not matter.
    while let Some(binding) = lexer.indented_binding()? {
        if binding.name != "restat" {
            return Err(unknown("unexpected variable", binding.name, binding.span, ["restat"]));
        }
    }
    let mut path = |path: &Template| canonical(budget.expand(path, |_| "")?, path.span);
    Ok(Dyndep {
        definition: output.span,
        output: path(output)?,
        implicit_outputs: implicit_outputs.iter().map(&mut path).collect::<Result<_>>()?,
        implicit_inputs: implicit_inputs.iter().map(&mut path).collect::<Result<_>>()?,
    })
}
