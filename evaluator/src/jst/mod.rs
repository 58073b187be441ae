//! jst's language for targets files, lowered to the JSON that the rest of the evaluator reads.
//!
//! All that does not depend on the configuration is worked out when the file is read, so locals,
//! functions and imports leave no trace. What remains becomes calls of the usual expressions, and
//! each keeps the position of the text that it came from.
//!
//! Invariant: lowering ends. It counts its steps, and the size of a result before it is unfolded.

mod collections;
mod emit;
mod lexer;
mod library;
mod lower;
mod parser;
mod reference;
mod term;

use belljar_json::{JsonNode, SourceText, TextRange};

use crate::context::EvalContext;
use crate::description::SourceMap;
use crate::error::Result;
use crate::expression::{EvalScope, compile};
use crate::host::{Description, Span};
use crate::value::{Map, Value};
pub use lexer::departure_from_json;
use lower::Lowering;

/// Expressions and values may nest this deeply. That leaves their JSON within its own limit.
const MAX_NESTING: usize = 300;

/// Lowers a targets file, which ceases to be JSON at `departure`.
pub fn lower_targets(
    cx: &mut EvalContext,
    departure: Span,
    text: &SourceText,
) -> Result<(SourceMap, JsonNode)> {
    let mut lowering = Lowering::new(cx);
    let term = lowering.file(departure.file, text)?;
    lowering.departure = Some(departure);
    let root = lowering.targets(&term)?;
    Ok((lowering.sources, root))
}

/// Lowers a file to one expression.
pub fn lower_expression(cx: &mut EvalContext, file: &Description) -> Result<(SourceMap, JsonNode)> {
    let mut lowering = Lowering::new(cx);
    let term = lowering.file(file.id, &SourceText::decode(&file.content))?;
    let root = lowering.emit_expression(&term)?;
    Ok((lowering.sources, root))
}

/// Returns the value of a file that sees all of `configuration`.
pub fn evaluate(cx: &mut EvalContext, file: &Description, configuration: &Map) -> Result<Value> {
    let (sources, root) = lower_expression(cx, file)?;
    compile(&sources, &root, configuration, &[]).run(cx, configuration, EvalScope::EarlyField)
}

fn between(first: TextRange, last: TextRange) -> TextRange {
    TextRange { start: first.start, end: last.end }
}
