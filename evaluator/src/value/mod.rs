//! The values of the expression language.
//!
//! Values are immutable and shared, so one may be a graph whose tree is exponentially larger.
//! Nothing but writing it out in full unfolds it. Whatever recurses over a value relies on
//! [`MAX_DEPTH`]; nodes and names are ids into tables, so that chains of them count for nothing.

mod equality;
mod map;
mod name;
mod node;
mod union;

use std::cell::Cell;
use std::ops::Deref;
use std::rc::Rc;

use belljar_json as json;
pub use map::{Map, MapEntry, first_below};
pub use name::{
    ModuleId, NameKind, NameTable, QualifiedName, RepositoryInfo, RuleMap, TAGS, Target, TargetId,
};
pub use node::{NodeId, NodeTable, TargetNode};
use rustc_hash::{FxBuildHasher, FxHashSet};
pub use union::KeyConflict;

use crate::host::Artifact;

/// Lists, maps and results may nest this deeply.
pub const MAX_DEPTH: u32 = 10_000;

pub type Str = Rc<str>;

/// Numbers distinct items in the order in which they are first met.
type Interner<T> = indexmap::IndexSet<T, FxBuildHasher>;

#[derive(Clone, Default)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    Number(f64),
    String(Str),
    List(List),
    Map(Map),
    Artifact(Artifact),
    Result(Rc<TargetResult>),
    Node(NodeId),
    Name(TargetId),
}

/// All that a target shows to the targets that depend on it.
#[derive(Default, PartialEq, Eq, Hash)]
pub struct TargetResult {
    pub artifacts: Map,
    pub runfiles: Map,
    pub provides: Map,
}

#[derive(Clone)]
pub struct List(Rc<ListData>);

struct ListData {
    items: Vec<Value>,
    shape: Shape,
    hash: Cell<Option<u32>>,
}

/// What a container knows of its contents, so that asking costs nothing.
#[derive(Clone, Copy, Default)]
struct Shape {
    depth: u32,
    has_name: bool,
}

impl Shape {
    fn around<'a>(values: impl IntoIterator<Item = &'a Value>) -> Self {
        let inner = values.into_iter().map(Value::shape).fold(Self::default(), Self::beside);
        Self { depth: inner.depth + 1, ..inner }
    }

    fn beside(self, other: Self) -> Self {
        Self { depth: self.depth.max(other.depth), has_name: self.has_name | other.has_name }
    }
}

impl Value {
    pub fn object<const N: usize>(members: [(&str, Value); N]) -> Self {
        Map::from_iter(members.map(|(key, value)| (Str::from(key), value))).into()
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn is_true(&self) -> bool {
        match self {
            Self::Null => false,
            Self::Bool(truth) => *truth,
            Self::Number(number) => *number != 0.0,
            Self::String(text) => !text.is_empty(),
            Self::List(list) => !list.is_empty(),
            Self::Map(map) => !map.is_empty(),
            Self::Artifact(_) | Self::Result(_) | Self::Node(_) | Self::Name(_) => true,
        }
    }

    pub fn as_str(&self) -> Option<&Str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    pub fn as_list(&self) -> Option<&List> {
        if let Self::List(list) = self { Some(list) } else { None }
    }

    pub fn as_map(&self) -> Option<&Map> {
        if let Self::Map(map) = self { Some(map) } else { None }
    }

    pub fn as_artifact(&self) -> Option<Artifact> {
        if let Self::Artifact(artifact) = self { Some(*artifact) } else { None }
    }

    pub fn as_node(&self) -> Option<NodeId> {
        if let Self::Node(node) = self { Some(*node) } else { None }
    }

    /// Names the kind of value, to complete "but it is ...".
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool(_) => "a boolean",
            Self::Number(_) => "a number",
            Self::String(_) => "a string",
            Self::List(_) => "a list",
            Self::Map(_) => "a map",
            Self::Artifact(_) => "an artifact",
            Self::Result(_) => "a result",
            Self::Node(_) => "a node",
            Self::Name(_) => "a target name",
        }
    }

    pub fn depth(&self) -> u32 {
        self.shape().depth
    }

    /// Whether a target name is anywhere inside. The language may not compare such values.
    pub fn has_name(&self) -> bool {
        self.shape().has_name
    }

    #[inline]
    fn shape(&self) -> Shape {
        match self {
            Self::List(list) => list.0.shape,
            Self::Map(map) => map.shape(),
            Self::Result(result) => {
                let provides = result.provides.shape();
                Shape { depth: provides.depth + 1, ..provides }
            }
            Self::Node(node) => Shape { depth: 0, has_name: node.has_name() },
            Self::Name(_) => Shape { depth: 0, has_name: true },
            _ => Shape::default(),
        }
    }

    /// Returns the values directly inside. A node has none: its content is in the [`NodeTable`].
    pub fn children(&self) -> Vec<Value> {
        match self {
            Self::List(list) => list.to_vec(),
            Self::Map(map) => map.values().cloned().collect(),
            Self::Result(result) => [&result.artifacts, &result.runfiles, &result.provides]
                .map(|map| map.clone().into())
                .into(),
            _ => Vec::new(),
        }
    }

    /// Visits this value and each distinct one inside, in an order that only the value decides.
    pub fn walk(self, children: impl Fn(&Value) -> Vec<Value>) -> impl Iterator<Item = Value> {
        let (mut pending, mut seen) = (vec![self], FxHashSet::default());
        std::iter::from_fn(move || {
            let next =
                std::iter::from_fn(|| pending.pop()).find(|next| seen.insert(next.clone()))?;
            pending.extend(children(&next));
            Some(next)
        })
    }
}

impl TargetResult {
    /// Returns the result as the dumps have it.
    pub fn description(&self) -> Value {
        Value::object([
            ("artifact_stage", self.artifacts.clone().into()),
            ("provides", self.provides.clone().into()),
            ("runfiles", self.runfiles.clone().into()),
        ])
    }

    pub fn of_artifact(path: Str, artifact: Artifact) -> Rc<Self> {
        Self::of_stage(Map::singleton(path, Value::Artifact(artifact)))
    }

    /// Makes the result of a source, and of most built-in rules: the runfiles are the artifacts.
    pub fn of_stage(stage: Map) -> Rc<Self> {
        Rc::new(Self { artifacts: stage.clone(), runfiles: stage, provides: Map::default() })
    }
}

impl Default for List {
    fn default() -> Self {
        thread_local!(static EMPTY: List = Vec::new().into());
        EMPTY.with(Self::clone)
    }
}

impl Deref for List {
    type Target = [Value];

    fn deref(&self) -> &[Value] {
        &self.0.items
    }
}

impl From<Vec<Value>> for List {
    fn from(items: Vec<Value>) -> Self {
        Self(Rc::new(ListData { shape: Shape::around(&items), items, hash: Cell::new(None) }))
    }
}

impl From<Vec<Value>> for Value {
    fn from(items: Vec<Value>) -> Self {
        Self::List(items.into())
    }
}

impl FromIterator<Value> for Value {
    fn from_iter<I: IntoIterator<Item = Value>>(items: I) -> Self {
        Vec::from_iter(items).into()
    }
}

impl From<Map> for Value {
    fn from(map: Map) -> Self {
        Self::Map(map)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::String(text.into())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::String(text.into())
    }
}

/// The JSON is taken literally, and not evaluated.
impl From<&json::JsonNode> for Value {
    fn from(node: &json::JsonNode) -> Self {
        match &node.value {
            json::JsonValue::Null => Self::Null,
            json::JsonValue::Bool(truth) => Self::Bool(*truth),
            json::JsonValue::Number(number) => Self::Number(*number),
            json::JsonValue::String(text) => Self::from(&**text),
            json::JsonValue::Array(items) => items.iter().map(Self::from).collect(),
            json::JsonValue::Object(members) => {
                let entries =
                    members.iter().map(|member| (Str::from(&*member.key), (&member.value).into()));
                Map::from_sorted(entries.collect()).into()
            }
        }
    }
}
