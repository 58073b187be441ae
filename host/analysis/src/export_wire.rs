//! Encodes and decodes an export target's result in the form that `serve` and its clients exchange,
//! which is that of an entry in justbuild's target-level cache.
//!
//! ```text
//! { "artifacts": {PATH: KNOWN, ..}, "runfiles": {PATH: KNOWN, ..}, "implied export targets": [KEY, ..]
//! , "provides": { "entry": ID, "nodes": {ID: NODE, ..}
//!               , "provided_artifacts": [ID, ..], "provided_nodes": [ID, ..], "provided_results": [ID, ..] } }
//! ```
//!
//! A node is a JSON value that has ids in place of its parts, so a shared value occurs once. The
//! three lists say which maps stand for something other than a map. An id is any string.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use belljar_base::path;
use belljar_store::{Kind, Object, Scheme};
use indexmap::IndexSet;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::export_values::ExportValue;

#[derive(Serialize, Deserialize)]
struct WireEntry {
    artifacts: BTreeMap<String, Value>,
    #[serde(rename = "implied export targets", default)]
    implied: Vec<String>,
    provides: WireProvides,
    runfiles: BTreeMap<String, Value>,
}

#[derive(Default, Serialize, Deserialize)]
struct WireProvides {
    entry: String,
    nodes: BTreeMap<String, Value>,
    provided_artifacts: BTreeSet<String>,
    provided_nodes: BTreeSet<String>,
    provided_results: BTreeSet<String>,
}

/// Encodes an entry. The last of `values` is the result, and `objects` are the artifacts that they
/// number.
pub fn encode(values: &[ExportValue], objects: &[Object], implied: Vec<String>) -> Result<String> {
    let Some((ExportValue::Result { artifacts, runfiles, provides }, parts)) = values.split_last()
    else {
        bail!("an export target's value is not a result");
    };
    let mut encoder = WireEncoder { objects, provides: WireProvides::default() };
    for (index, part) in parts.iter().enumerate() {
        encoder.add(index.to_string(), part)?;
    }
    let stage = |staged: &[(String, u32)]| -> Result<_> {
        staged.iter().map(|(path, number)| Ok((path.clone(), known(objects, *number)?))).collect()
    };
    Ok(serde_json::to_string(&WireEntry {
        artifacts: stage(artifacts)?,
        implied,
        provides: WireProvides { entry: provides.to_string(), ..encoder.provides },
        runfiles: stage(runfiles)?,
    })?)
}

struct WireEncoder<'a> {
    objects: &'a [Object],
    provides: WireProvides,
}

impl WireEncoder<'_> {
    fn add(&mut self, id: String, value: &ExportValue) -> Result<String> {
        let node = match value {
            ExportValue::Null => Value::Null,
            ExportValue::Boolean(truth) => json!(truth),
            ExportValue::Number(bits) => json!(f64::from_bits(*bits)),
            ExportValue::Text(text) => json!(text),
            ExportValue::Items(items) => items.iter().map(u32::to_string).collect(),
            ExportValue::Entries(entries) => {
                entries.iter().map(|(key, part)| (key, part.to_string())).collect()
            }
            ExportValue::Artifact(number) => known(self.objects, *number)?,
            ExportValue::Result { artifacts, runfiles, provides } => json!({
                "artifact_stage": self.add_stage(format!("{id} artifacts"), artifacts)?,
                "provides": provides.to_string(),
                "runfiles": self.add_stage(format!("{id} runfiles"), runfiles)?,
            }),
            ExportValue::ValueNode(result) => {
                json!({"type": "VALUE_NODE", "result": result.to_string()})
            }
            ExportValue::AbstractNode { node_type, string_fields, target_fields } => json!({
                "type": "ABSTRACT_NODE",
                "node_type": node_type,
                "string_fields": string_fields.to_string(),
                "target_fields": target_fields.to_string(),
            }),
        };
        let WireProvides { nodes, provided_artifacts, provided_nodes, provided_results, .. } =
            &mut self.provides;
        match value {
            ExportValue::Artifact(_) => provided_artifacts.insert(id.clone()),
            ExportValue::Result { .. } => provided_results.insert(id.clone()),
            ExportValue::ValueNode(_) | ExportValue::AbstractNode { .. } => {
                provided_nodes.insert(id.clone())
            }
            _ => false,
        };
        nodes.insert(id.clone(), node);
        Ok(id)
    }

    fn add_stage(&mut self, id: String, staged: &[(String, u32)]) -> Result<String> {
        let entries = staged.iter().map(|(path, number)| {
            Ok((path, self.add(format!("artifact {number}"), &ExportValue::Artifact(*number))?))
        });
        let node = entries.collect::<Result<Value>>()?;
        self.provides.nodes.insert(id.clone(), node);
        Ok(id)
    }
}

fn known(objects: &[Object], number: u32) -> Result<Value> {
    let Object { hash, size, kind } =
        objects.get(number as usize).context("a cache entry lacks an artifact")?;
    let data = json!({"file_type": kind.letter(), "id": hash.to_string(), "size": size});
    Ok(json!({"data": data, "type": "KNOWN"}))
}

/// Returns the values, of which the last is the result, and the artifacts that they number. The
/// text is another machine's, so it may be anything.
pub fn decode(text: &[u8], scheme: Scheme) -> Result<(Vec<ExportValue>, Vec<Object>)> {
    let wire: WireEntry = serde_json::from_slice(text)?;
    let (values, objects, indices) = Default::default();
    let mut decoder = WireDecoder { wire: &wire.provides, scheme, values, objects, indices };
    let result = ExportValue::Result {
        artifacts: decoder.stage(&wire.artifacts)?,
        runfiles: decoder.stage(&wire.runfiles)?,
        provides: decoder.add_with_parts(&wire.provides.entry)?,
    };
    decoder.values.push(result);
    Ok((decoder.values, decoder.objects.into_iter().collect()))
}

struct WireDecoder<'a> {
    wire: &'a WireProvides,
    scheme: Scheme,
    values: Vec<ExportValue>,
    objects: IndexSet<Object>,
    indices: FxHashMap<&'a str, u32>,
}

impl<'a> WireDecoder<'a> {
    /// Adds a value after its parts. It does not recurse, so no depth overflows the stack.
    fn add_with_parts(&mut self, root: &'a str) -> Result<u32> {
        let (mut pending, mut open) = (vec![root], FxHashSet::default());
        while let Some(id) = pending.pop() {
            if self.indices.contains_key(id) {
                continue;
            }
            let mut lacking = Vec::new();
            let value = self.value(id, &mut lacking).with_context(|| format!("in {id:?}"))?;
            if lacking.is_empty() {
                self.indices.insert(id, self.values.len() as u32);
                self.values.push(value);
            } else {
                ensure!(open.insert(id), "the value {id:?} contains itself");
                pending.push(id);
                pending.extend(lacking.into_iter().rev());
            }
        }
        Ok(self.indices[root])
    }

    /// Decodes one value, which counts only if no part of it has been added to `lacking`.
    fn value(&mut self, id: &str, lacking: &mut Vec<&'a str>) -> Result<ExportValue> {
        let node = self.node(id)?;
        let mut part = |id: &'a Value| {
            let id = string(id)?;
            anyhow::Ok(self.indices.get(id).copied().unwrap_or_else(|| {
                lacking.push(id);
                0
            }))
        };
        Ok(match node {
            _ if self.wire.provided_artifacts.contains(id) => {
                ExportValue::Artifact(self.number(node)?)
            }
            _ if self.wire.provided_results.contains(id) => ExportValue::Result {
                provides: part(&node["provides"])?,
                artifacts: self.stage_at(&node["artifact_stage"])?,
                runfiles: self.stage_at(&node["runfiles"])?,
            },
            _ if self.wire.provided_nodes.contains(id) => match string(&node["type"])? {
                "VALUE_NODE" => ExportValue::ValueNode(part(&node["result"])?),
                "ABSTRACT_NODE" => ExportValue::AbstractNode {
                    node_type: string(&node["node_type"])?.to_owned(),
                    string_fields: part(&node["string_fields"])?,
                    target_fields: part(&node["target_fields"])?,
                },
                other => bail!("there is no kind of node called {other:?}"),
            },
            Value::Null => ExportValue::Null,
            Value::Bool(truth) => ExportValue::Boolean(*truth),
            Value::Number(number) => {
                ExportValue::Number(number.as_f64().unwrap_or_default().to_bits())
            }
            Value::String(text) => ExportValue::Text(text.clone()),
            Value::Array(items) => {
                ExportValue::Items(items.iter().map(part).collect::<Result<_>>()?)
            }
            Value::Object(entries) => {
                let entries = entries.iter().map(|(key, id)| Ok((key.clone(), part(id)?)));
                ExportValue::Entries(entries.collect::<Result<_>>()?)
            }
        })
    }

    fn node(&self, id: &str) -> Result<&'a Value> {
        self.wire.nodes.get(id).with_context(|| format!("the value {id:?} is missing"))
    }

    fn stage_at(&mut self, id: &Value) -> Result<Vec<(String, u32)>> {
        let entries = self.node(string(id)?)?.as_object().context("a stage is not a map")?;
        let entries = entries.iter().map(|(path, id)| Ok((path, self.node(string(id)?)?)));
        self.stage(entries.collect::<Result<Vec<_>>>()?)
    }

    fn stage<'v>(
        &mut self,
        entries: impl IntoIterator<Item = (&'v String, &'v Value)>,
    ) -> Result<Vec<(String, u32)>> {
        let entries: BTreeMap<&str, _> = entries.into_iter().map(|(at, it)| (&**at, it)).collect();
        let entry = |(at, artifact): (&&str, &&Value)| {
            if let Some(flaw) = path::flaw(at) {
                bail!(flaw);
            }
            let is_below_another = path::ancestors(at).any(|above| entries.contains_key(above));
            let hides_others = path::is_top(at) && entries.len() > 1;
            ensure!(!is_below_another && !hides_others, "{at:?} conflicts with another path");
            Ok(((*at).to_owned(), self.number(artifact)?))
        };
        entries.iter().map(entry).collect()
    }

    fn number(&mut self, artifact: &Value) -> Result<u32> {
        ensure!(artifact["type"] == "KNOWN", "an artifact is not known by its content");
        let data = &artifact["data"];
        let kind = string(&data["file_type"])?.parse().ok().and_then(Kind::from_letter);
        let object = Object {
            hash: self.scheme.parse(string(&data["id"])?)?,
            size: data["size"].as_u64().context("an artifact has no size")?,
            kind: kind.context("an artifact is of an unknown type")?,
        };
        Ok(self.objects.insert_full(object).0 as u32)
    }
}

fn string(value: &Value) -> Result<&str> {
    value.as_str().context("a string is missing")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Value {
        let values = [
            ExportValue::Artifact(0),
            ExportValue::Number(1.5_f64.to_bits()),
            ExportValue::Items(vec![0, 1, 0]),
            ExportValue::Entries(vec![("list".into(), 2)]),
            ExportValue::Result {
                artifacts: vec![("a/b".into(), 1)],
                runfiles: vec![],
                provides: 3,
            },
            ExportValue::ValueNode(4),
            ExportValue::Entries(vec![("node".into(), 5)]),
            ExportValue::Result { artifacts: vec![("x".into(), 0)], runfiles: vec![], provides: 6 },
        ];
        let objects = [Object::of(Kind::Executable, b"x"), Object::of(Kind::Tree, b"")];
        serde_json::from_str(&encode(&values, &objects, Vec::new()).unwrap()).unwrap()
    }

    fn read(wire: &Value) -> Result<(Vec<ExportValue>, Vec<Object>)> {
        decode(wire.to_string().as_bytes(), Scheme::Git)
    }

    #[test]
    fn a_shared_value_is_decoded_once_and_after_its_parts() {
        let (values, objects) = read(&sample()).unwrap();
        let text = encode(&values, &objects, Vec::new()).unwrap();
        assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), sample());
    }

    #[test]
    fn a_hostile_entry_is_refused() {
        let refusal = |change: fn(&mut Value)| {
            let mut wire = sample();
            change(&mut wire);
            read(&wire).err().unwrap().root_cause().to_string()
        };
        let cycle = refusal(|wire| wire["provides"]["nodes"]["2"] = json!(["6"]));
        assert_eq!(cycle, "the value \"6\" contains itself");
        let dangling = refusal(|wire| wire["provides"]["nodes"]["2"] = json!(["?"]));
        assert_eq!(dangling, "the value \"?\" is missing");
        let escape = refusal(|wire| wire["runfiles"]["../x"] = wire["artifacts"]["x"].clone());
        assert_eq!(escape, "the path \"../x\" does not stay inside its directory");
        let conflict = refusal(|wire| wire["artifacts"]["x/y"] = wire["artifacts"]["x"].clone());
        assert_eq!(conflict, "\"x/y\" conflicts with another path");
    }
}
