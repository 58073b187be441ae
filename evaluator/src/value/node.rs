//! The nodes from which anonymous targets are made. Equal nodes have equal ids.

use std::cell::RefCell;
use std::rc::Rc;

use super::{Interner, Map, Str, TargetResult, Value};

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum TargetNode {
    Value(Rc<TargetResult>),
    Abstract {
        node_type: Str,
        /// Each value is a list of strings.
        string_fields: Map,
        /// Each value is a list of nodes.
        target_fields: Map,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct NodeId {
    number: u32,
    has_name: bool,
}

impl NodeId {
    pub(super) fn has_name(self) -> bool {
        self.has_name
    }
}

/// A node refers only to nodes before it.
#[derive(Default)]
pub struct NodeTable {
    nodes: Interner<TargetNode>,
    /// These are justbuild's ids for as many of the first nodes as have been needed.
    hashes: RefCell<Vec<Str>>,
}

impl NodeTable {
    pub fn intern(&mut self, node: TargetNode) -> NodeId {
        let has_name = match &node {
            TargetNode::Value(result) => result.provides.shape().has_name,
            TargetNode::Abstract { target_fields, .. } => target_fields.shape().has_name,
        };
        NodeId { number: self.nodes.insert_full(node).0 as u32, has_name }
    }

    pub fn get(&self, id: NodeId) -> &TargetNode {
        &self.nodes[id.number as usize]
    }

    /// Returns justbuild's id for a node. `compute` makes an id, and may ask for those of children.
    pub fn hash(&self, id: NodeId, compute: impl Fn(&TargetNode) -> Str) -> Str {
        // Going through the nodes in order finds the id of each child ready, at any depth.
        let known = self.hashes.borrow().len();
        for number in known..=id.number as usize {
            let hash = compute(&self.nodes[number]);
            self.hashes.borrow_mut().push(hash);
        }
        self.hashes.borrow()[id.number as usize].clone()
    }

    /// Works like [`Value::children`], but also looks into nodes.
    pub fn children(&self, value: &Value) -> Vec<Value> {
        match value.as_node().map(|id| self.get(id)) {
            None => value.children(),
            Some(TargetNode::Value(result)) => vec![Value::Result(result.clone())],
            Some(TargetNode::Abstract { string_fields, target_fields, .. }) => {
                vec![string_fields.clone().into(), target_fields.clone().into()]
            }
        }
    }
}

impl TargetNode {
    /// Returns the node as the dumps have it.
    pub fn description(&self) -> Value {
        match self {
            Self::Value(result) => Value::object([
                ("result", Value::Result(result.clone())),
                ("type", "VALUE_NODE".into()),
            ]),
            Self::Abstract { node_type, string_fields, target_fields } => Value::object([
                ("node_type", Value::String(node_type.clone())),
                ("string_fields", string_fields.clone().into()),
                ("target_fields", target_fields.clone().into()),
                ("type", "ABSTRACT_NODE".into()),
            ]),
        }
    }
}
