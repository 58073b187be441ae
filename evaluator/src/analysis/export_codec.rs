//! Encodes and decodes results for the target-level cache: flat, with each shared value once.

use std::rc::Rc;

use belljar_path as path;
use rustc_hash::FxHashMap;

use crate::context::EvalContext;
use crate::error::{EvalError, Result};
use crate::host::{ExportResult, Exported, ExportedNode, ExportedResult, Staged};
use crate::stage;
use crate::value::{MAX_DEPTH, Map, Str, TargetNode, TargetResult, Value};

/// Returns `None` if the result would not come back the same: it has a target name, or a path that
/// is not in normal form.
pub fn encode(cx: &EvalContext, result: &Rc<TargetResult>) -> Option<ExportResult> {
    let mut encoder = ResultEncoder { cx, values: Vec::new(), indices: FxHashMap::default() };
    let mut pending = vec![(Value::Result(result.clone()), false)];
    while let Some((value, has_parts_encoded)) = pending.pop() {
        if has_parts_encoded {
            let encoded = encoder.encode(&value)?;
            encoder.indices.insert(value, encoder.values.len() as u32);
            encoder.values.push(encoded);
        } else if !encoder.indices.contains_key(&value) {
            let parts = match &value {
                Value::Result(result) => vec![result.provides.clone().into()],
                _ => cx.nodes.children(&value),
            };
            pending.push((value, true));
            pending.extend(parts.into_iter().map(|part| (part, false)));
        }
    }
    Some(ExportResult { values: encoder.values })
}

struct ResultEncoder<'a> {
    cx: &'a EvalContext,
    values: Vec<Exported>,
    indices: FxHashMap<Value, u32>,
}

impl ResultEncoder<'_> {
    fn encode(&self, value: &Value) -> Option<Exported> {
        let index = |part: &Value| self.indices[part];
        let map = |map: &Map| index(&map.clone().into());
        Some(match value {
            Value::Null => Exported::Null,
            Value::Bool(truth) => Exported::Boolean(*truth),
            // A number that is not finite would share its index with `null`, which it equals.
            Value::Number(number) => {
                Exported::Number(Some(*number).filter(|number| number.is_finite())?)
            }
            Value::String(text) => Exported::Text(text.to_string()),
            Value::List(list) => Exported::Items(list.iter().map(index).collect()),
            Value::Map(map) => Exported::Entries(
                map.entries().iter().map(|(key, value)| (key.to_string(), index(value))).collect(),
            ),
            Value::Artifact(artifact) => Exported::Artifact(*artifact),
            Value::Result(result) => Exported::TargetResult(ExportedResult {
                artifacts: encode_stage(&result.artifacts)?,
                runfiles: encode_stage(&result.runfiles)?,
                provides: map(&result.provides),
            }),
            Value::Node(node) => match self.cx.nodes.get(*node) {
                TargetNode::Value(result) => {
                    Exported::ValueNode(index(&Value::Result(result.clone())))
                }
                TargetNode::Abstract { node_type, string_fields, target_fields } => {
                    Exported::AbstractNode(ExportedNode {
                        node_type: node_type.to_string(),
                        string_fields: map(string_fields),
                        target_fields: map(target_fields),
                    })
                }
            },
            Value::Name(_) => return None,
        })
    }
}

fn encode_stage(stage: &Map) -> Option<Vec<Staged>> {
    let is_normal =
        |key: &Str| key.is_empty() || path::inside(key).is_some_and(|normal| normal == **key);
    stage.keys().all(is_normal).then(|| stage::staged(stage.entries()))
}

pub fn decode(cx: &mut EvalContext, cached: ExportResult) -> Result<Rc<TargetResult>> {
    let values = cached.values.into_iter().try_fold(Vec::new(), |mut values, encoded| {
        let value =
            decode_value(cx, &values, encoded).filter(|value| value.depth() <= MAX_DEPTH)?;
        values.push(value);
        Some(values)
    });
    match values.and_then(|mut values| values.pop()) {
        Some(Value::Result(result)) => Ok(result),
        _ => Err(EvalError::new("the cached result of an export target is malformed")),
    }
}

fn decode_value(cx: &mut EvalContext, earlier: &[Value], encoded: Exported) -> Option<Value> {
    let value = |index: u32| earlier.get(index as usize).cloned();
    let map = |index| value(index)?.as_map().cloned();
    Some(match encoded {
        Exported::Null => Value::Null,
        Exported::Boolean(truth) => Value::Bool(truth),
        Exported::Number(number) => Value::Number(number),
        Exported::Text(text) => text.into(),
        Exported::Items(items) => items.into_iter().map(value).collect::<Option<_>>()?,
        Exported::Entries(entries) => {
            let entries = entries.into_iter().map(|(key, index)| Some((key.into(), value(index)?)));
            Value::Map(entries.collect::<Option<_>>()?)
        }
        Exported::Artifact(artifact) => Value::Artifact(artifact),
        Exported::TargetResult(result) => Value::Result(Rc::new(TargetResult {
            artifacts: decode_stage(result.artifacts),
            runfiles: decode_stage(result.runfiles),
            provides: map(result.provides)?,
        })),
        Exported::ValueNode(index) => match value(index)? {
            Value::Result(result) => Value::Node(cx.nodes.intern(TargetNode::Value(result))),
            _ => return None,
        },
        Exported::AbstractNode(node) => Value::Node(cx.nodes.intern(TargetNode::Abstract {
            node_type: node.node_type.into(),
            string_fields: map(node.string_fields)?,
            target_fields: map(node.target_fields)?,
        })),
    })
}

fn decode_stage(staged: Vec<Staged>) -> Map {
    let entry = |entry: Staged| (entry.path.into(), Value::Artifact(entry.artifact));
    staged.into_iter().map(entry).collect()
}
