//! Names an action by the target that declared it, and by what it makes.
//!
//! Unlike its id, such a name stays when the action's command or inputs change.

use rustc_hash::FxHashMap;

use crate::{ActionIndex, Graph, Origin, OriginIndex};

pub struct ActionNames(Vec<Option<(OriginIndex, u32)>>);

pub struct ActionName<'a> {
    /// This is the first target that declared the action. The actions of a graph file have none.
    pub origin: Option<&'a Origin>,
    /// This is the path of the action's first output.
    pub output: &'a str,
    /// This counts how many earlier actions of that target have the same first output.
    pub namesakes: u32,
}

impl ActionNames {
    pub fn of(graph: &Graph) -> Self {
        let mut names = vec![None; graph.counts().actions];
        for (index, origin) in (0..).map(OriginIndex).zip(graph.origins()) {
            let mut seen = FxHashMap::default();
            for action in &origin.actions {
                let namesakes = seen.entry(first_output(graph, *action)).or_insert(0);
                names[action.index()].get_or_insert((index, *namesakes));
                *namesakes += 1;
            }
        }
        Self(names)
    }

    pub fn get<'a>(&self, graph: &'a Graph, action: ActionIndex) -> ActionName<'a> {
        let (origin, namesakes) = self.0[action.index()].unzip();
        ActionName {
            origin: origin.map(|origin| graph.origin(origin)),
            output: first_output(graph, action),
            namesakes: namesakes.unwrap_or(0),
        }
    }
}

fn first_output(graph: &Graph, action: ActionIndex) -> &str {
    graph.action(action).outputs().next().map_or("", String::as_str)
}
