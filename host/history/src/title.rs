//! What users call an action.

use std::fmt;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use belljar_graph::{ActionIndex, Graph, Name, Names};

#[derive(Clone, Serialize, Deserialize)]
pub struct Title {
    /// The label of its target.
    pub target: String,
    pub output: String,
    pub namesakes: u32,
    pub id: String,
}

type Label = dyn Fn(&str) -> String + Send + Sync;

/// Those of one graph. A build that needs none pays nothing.
pub struct Titles {
    names: OnceLock<Names>,
    label: Box<Label>,
}

impl Titles {
    /// `label` is given a target's name as JSON.
    pub fn new(label: impl Fn(&str) -> String + Send + Sync + 'static) -> Self {
        Self { names: OnceLock::new(), label: Box::new(label) }
    }

    pub fn get(&self, graph: &Graph, action: ActionIndex) -> Title {
        let Name { origin, output, namesakes } = self.name(graph, action);
        let target = origin.map(|origin| self.label(&origin.target)).unwrap_or_default();
        Title { target, output: output.into(), namesakes, id: graph.action_id(action).to_string() }
    }

    pub fn label(&self, target: &str) -> String {
        (self.label)(target)
    }

    pub(super) fn name<'a>(&self, graph: &'a Graph, action: ActionIndex) -> Name<'a> {
        self.names.get_or_init(|| Names::of(graph)).get(graph, action)
    }
}

impl fmt::Display for Title {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.target, self.output)
    }
}
