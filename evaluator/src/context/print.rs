//! Prints values and names: in full for dumps and ids, and cut short for messages.

use belljar_json::{write_number, write_string};

use super::EvalContext;
use crate::error::quote;
use crate::value::{
    ModuleId, NodeId, QualifiedName, Str, TAGS, Target, TargetId, TargetNode, Value,
};

/// How to print the values that JSON has no form for.
#[derive(Clone, Copy, PartialEq)]
enum OpaqueStyle {
    Described,
    Null,
    /// This is like `Described`, but omits the id of a node, which may cost more than any limit.
    Sketched,
}

impl EvalContext {
    /// Prints canonical JSON, as the dumps have it.
    pub fn json(&self, value: &Value) -> String {
        self.write(value, OpaqueStyle::Described, usize::MAX)
    }

    /// Prints like [`Self::json`], but stops after `limit` characters.
    pub fn json_within(&self, value: &Value, limit: usize) -> String {
        self.write(value, OpaqueStyle::Described, limit)
    }

    /// Prints the result of `json_encode`, in which opaque values are `null`.
    pub fn encode(&self, value: &Value) -> String {
        self.write(value, OpaqueStyle::Null, usize::MAX)
    }

    /// Prints a value for a message: on one line, and within the value limit.
    pub fn show(&self, value: &Value) -> String {
        self.write(value, OpaqueStyle::Sketched, self.options.value_limit as usize)
    }

    /// Prints the value of a `msg`. It was written to be read, so it gets more room, and a string
    /// goes without quotes.
    pub fn show_message(&self, value: &Value) -> String {
        let limit = (self.options.value_limit as usize).saturating_mul(2);
        match value {
            Value::String(text) if !text.is_empty() && !text.contains(char::is_control) => {
                truncate(text.to_string(), limit)
            }
            _ => self.write(value, OpaqueStyle::Sketched, limit),
        }
    }

    /// Returns the id by which dumps and origins name a node.
    pub fn node_hash(&self, id: NodeId) -> Str {
        self.nodes.hash(id, |node| {
            self.hex_id(format!("#{}", self.json(&node.description())).as_bytes()).into()
        })
    }

    /// Returns `["@", repository, module, name]`, with a source's tag before the module.
    pub fn qualified(&self, named: &QualifiedName) -> Value {
        let tag =
            TAGS.iter().find(|(kind, _)| *kind == named.kind).map(|(_, tag)| Value::from(*tag));
        let repository = Value::String(self.names.repository(named.module).name.clone());
        let module = self.names.module(named.module).path.clone();
        let place = [module, named.name.clone()].map(Value::String);
        ["@".into(), repository].into_iter().chain(tag).chain(place).collect()
    }

    /// Returns a target's name as dumps and origins have it.
    pub fn full_name(&self, id: TargetId) -> Value {
        match self.names.target(id) {
            Target::Named(named) => self.qualified(named),
            Target::Anonymous(rules, node) => {
                let parts = ["#".into(), rules.hash.clone(), self.node_hash(*node)];
                parts.into_iter().map(Value::String).collect()
            }
        }
    }

    /// Names a target for a message.
    pub fn label(&self, id: TargetId) -> String {
        match self.names.target(id) {
            Target::Named(named) => self.json_within(&self.qualified(named), 1000),
            Target::Anonymous(_, node) => match self.nodes.get(*node) {
                TargetNode::Value(_) => "an anonymous target of a value node".into(),
                TargetNode::Abstract { node_type, .. } => {
                    format!("an anonymous target of type {}", quote(node_type))
                }
            },
        }
    }

    /// Names a module for a message.
    pub fn module_label(&self, id: ModuleId) -> String {
        let module = match &*self.names.module(id).path {
            "" => "the top module".into(),
            path => format!("the module {}", quote(path)),
        };
        match &*self.names.repository(id).name {
            "" => module,
            repository => format!("{module} of {}", quote(repository)),
        }
    }

    fn write(&self, value: &Value, opaque: OpaqueStyle, limit: usize) -> String {
        let room = limit.saturating_mul(char::MAX.len_utf8());
        let mut printer = ValuePrinter { cx: self, out: String::new(), opaque, room };
        printer.value(value);
        truncate(printer.out, limit)
    }
}

fn truncate(mut text: String, limit: usize) -> String {
    if text.len() > limit
        && let Some((end, _)) = text.char_indices().nth(limit)
    {
        text.replace_range(end.., "...");
    }
    text
}

struct ValuePrinter<'a> {
    cx: &'a EvalContext,
    out: String,
    opaque: OpaqueStyle,
    /// Once `out` has more bytes, the rest would be cut off anyway.
    room: usize,
}

impl ValuePrinter<'_> {
    fn value(&mut self, value: &Value) {
        match value {
            Value::Null => self.out.push_str("null"),
            Value::Bool(truth) => self.out.push_str(if *truth { "true" } else { "false" }),
            Value::Number(number) => write_number(&mut self.out, *number),
            Value::String(text) => write_string(&mut self.out, text),
            Value::List(list) => self.sequence(['[', ']'], list, Self::value),
            Value::Map(map) => self.sequence(['{', '}'], map.entries(), |printer, (key, value)| {
                write_string(&mut printer.out, key);
                printer.out.push(':');
                printer.value(value);
            }),
            _ if self.opaque == OpaqueStyle::Null => self.out.push_str("null"),
            Value::Artifact(artifact) => self.out += &self.cx.host.describe_artifact(*artifact),
            Value::Result(result) => self.value(&result.description()),
            Value::Node(node) if self.opaque == OpaqueStyle::Sketched => {
                match self.cx.nodes.get(*node) {
                    TargetNode::Value(_) => self.out.push_str("<value node>"),
                    TargetNode::Abstract { node_type, .. } => {
                        self.out += &format!("<node {node_type:?}>")
                    }
                }
            }
            Value::Node(node) => {
                self.out += &format!(r#"{{"id":"{}","type":"NODE"}}"#, self.cx.node_hash(*node));
            }
            Value::Name(name) if self.opaque == OpaqueStyle::Sketched => {
                self.out += &self.cx.label(*name)
            }
            Value::Name(name) => self.value(&self.cx.full_name(*name)),
        }
    }

    fn sequence<T>(
        &mut self,
        [open, close]: [char; 2],
        items: &[T],
        write: impl Fn(&mut Self, &T),
    ) {
        self.out.push(open);
        for (index, item) in items.iter().enumerate() {
            if self.out.len() > self.room {
                break;
            }
            if index > 0 {
                self.out.push(',');
            }
            write(self, item);
        }
        self.out.push(close);
    }
}
