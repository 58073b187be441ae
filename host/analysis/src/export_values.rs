//! Defines the value of an entry of the target-level cache, and its conversion from and to `wit/`.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::wit::belljar::build::{cas, types};

pub const FORMAT: u32 = 1;

/// An entry is stored as JSON. Its artifacts are numbered: they are the objects of the entry's
/// record.
#[derive(Serialize, Deserialize)]
pub struct ExportEntry {
    pub format: u32,
    /// These are the keys of the nearest export targets below this one. An entry counts only with
    /// them.
    pub implied: Vec<String>,
    /// Each value refers only to those before it, and the last is the target's result.
    pub values: Vec<ExportValue>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ExportValue {
    Null,
    Boolean(bool),
    /// A number is kept as the bits of a double, so that every one comes back as it was.
    Number(u64),
    Text(String),
    Items(Vec<u32>),
    Entries(Vec<(String, u32)>),
    Artifact(u32),
    Result {
        artifacts: Vec<(String, u32)>,
        runfiles: Vec<(String, u32)>,
        provides: u32,
    },
    ValueNode(u32),
    AbstractNode {
        node_type: String,
        string_fields: u32,
        target_fields: u32,
    },
}

impl ExportValue {
    pub fn from_guest(value: cas::Value, number: &mut impl FnMut(u32) -> u32) -> Self {
        let mut stage = |staged: Vec<types::Staged>| {
            staged.into_iter().map(|it| (it.path, number(it.artifact))).collect()
        };
        match value {
            cas::Value::Null => Self::Null,
            cas::Value::Boolean(truth) => Self::Boolean(truth),
            cas::Value::Number(value) => Self::Number(value.to_bits()),
            cas::Value::Text(text) => Self::Text(text),
            cas::Value::Items(items) => Self::Items(items),
            cas::Value::Entries(entries) => Self::Entries(entries),
            cas::Value::Artifact(artifact) => Self::Artifact(number(artifact)),
            cas::Value::TargetResult(cas::TargetResult { artifacts, runfiles, provides }) => {
                Self::Result { artifacts: stage(artifacts), runfiles: stage(runfiles), provides }
            }
            cas::Value::ValueNode(result) => Self::ValueNode(result),
            cas::Value::AbstractNode(cas::AbstractNode {
                node_type,
                string_fields,
                target_fields,
            }) => Self::AbstractNode { node_type, string_fields, target_fields },
        }
    }

    /// Converts the value for the evaluator. `handles` has the artifact for each number.
    pub fn into_guest(self, handles: &[u32]) -> Result<cas::Value> {
        let handle = |number: u32| {
            handles.get(number as usize).copied().context("a cache entry lacks an artifact")
        };
        let stage = |staged: Vec<(String, u32)>| -> Result<_> {
            staged
                .into_iter()
                .map(|(path, number)| Ok(types::Staged { path, artifact: handle(number)? }))
                .collect()
        };
        Ok(match self {
            Self::Null => cas::Value::Null,
            Self::Boolean(truth) => cas::Value::Boolean(truth),
            Self::Number(bits) => cas::Value::Number(f64::from_bits(bits)),
            Self::Text(text) => cas::Value::Text(text),
            Self::Items(items) => cas::Value::Items(items),
            Self::Entries(entries) => cas::Value::Entries(entries),
            Self::Artifact(number) => cas::Value::Artifact(handle(number)?),
            Self::Result { artifacts, runfiles, provides } => {
                let (artifacts, runfiles) = (stage(artifacts)?, stage(runfiles)?);
                cas::Value::TargetResult(cas::TargetResult { artifacts, runfiles, provides })
            }
            Self::ValueNode(result) => cas::Value::ValueNode(result),
            Self::AbstractNode { node_type, string_fields, target_fields } => {
                cas::Value::AbstractNode(cas::AbstractNode {
                    node_type,
                    string_fields,
                    target_fields,
                })
            }
        })
    }
}
