//! What an analysis is asked for.

use std::collections::BTreeMap;

use belljar_report::{Diagnostic, JsonFile, Silent};
use serde_json::json;

use crate::error::{Error, Result};

#[derive(Clone)]
pub struct Request {
    pub targets: TargetNames,
    /// This is an object in canonical JSON.
    pub configuration: String,
    /// The inputs of this action take the place of the target's result. It is named as `%ID`, or
    /// as `#NUMBER` among the target's own.
    pub action_input: Option<String>,
}

/// The ways to name targets. No words at all name the first target of the current module.
#[derive(Clone)]
pub enum TargetNames {
    /// The words are labels, unless they name a target for justbuild.
    Words(Vec<String>),
    /// The words are justbuild's `[MODULE] TARGET`, even if they look like labels.
    Positional(Vec<String>),
    /// These are the global name of a repository, a module and a name.
    Exact([String; 3]),
}

impl Request {
    /// Asks for the targets of these labels, in the empty configuration.
    pub fn new(labels: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let targets = TargetNames::Words(labels.into_iter().map(Into::into).collect());
        Self { targets, configuration: "{}".into(), action_input: None }
    }

    /// Replaces the configuration with a JSON object.
    pub fn with_configuration(self, object: &str) -> Result<Self> {
        let file = JsonFile::parse("the configuration", object.as_bytes(), &Silent);
        let configuration =
            file.and_then(|file| merge_configurations(&[file])).map_err(Error::input)?;
        Ok(Self { configuration, ..self })
    }
}

/// Lays JSON objects over each other, and returns the result in canonical form.
pub fn merge_configurations(layers: &[JsonFile]) -> Result<String, Diagnostic> {
    let mut variables = BTreeMap::new();
    for layer in layers {
        for (name, value) in layer.root().members()? {
            variables.insert(name, format!("{}:{}", json!(name), value.node.to_canonical()));
        }
    }
    Ok(format!("{{{}}}", variables.into_values().collect::<Vec<_>>().join(",")))
}
