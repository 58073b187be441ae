//! Gives actions the titles by which users know them.

use std::fmt;
use std::sync::OnceLock;

use belljar_graph::{ActionIndex, ActionName, ActionNames, Graph};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct ActionTitle {
    /// This is the label of the action's target.
    pub target: String,
    pub output: String,
    pub namesakes: u32,
    pub id: String,
}

type LabelFn = dyn Fn(&str) -> String + Send + Sync;

/// This gives titles to the actions of one graph. It is lazy, so a build that needs none pays
/// nothing.
pub struct ActionTitles {
    names: OnceLock<ActionNames>,
    label: Box<LabelFn>,
}

impl ActionTitles {
    /// Takes a function that turns a target's name, as JSON, into its label.
    pub fn new(label: impl Fn(&str) -> String + Send + Sync + 'static) -> Self {
        Self { names: OnceLock::new(), label: Box::new(label) }
    }

    pub fn get(&self, graph: &Graph, action: ActionIndex) -> ActionTitle {
        let ActionName { origin, output, namesakes } = self.name(graph, action);
        let target = origin.map(|origin| self.label(&origin.target)).unwrap_or_default();
        ActionTitle {
            target,
            output: output.into(),
            namesakes,
            id: graph.action_id(action).to_string(),
        }
    }

    pub fn label(&self, target: &str) -> String {
        (self.label)(target)
    }

    pub(super) fn name<'a>(&self, graph: &'a Graph, action: ActionIndex) -> ActionName<'a> {
        self.names.get_or_init(|| ActionNames::of(graph)).get(graph, action)
    }
}

impl fmt::Display for ActionTitle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.output {
            "." => f.write_str(&self.target),
            output => write!(f, "{} {output}", self.target),
        }
    }
}
