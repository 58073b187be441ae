//! Why the actions of one build ran.
//!
//! Each action has only its own causes, and those actions that changed one of its inputs.
//! What follows from a cause is worked out when somebody asks.

use serde::{Deserialize, Serialize};

use super::{Cause, Title};

#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    /// The label of the target that was asked for, if that was only one.
    pub requested: Option<String>,
    /// Whether the build stopped short of its goals.
    pub stopped: bool,
    pub(super) causes: Vec<Cause>,
    pub(super) nodes: Vec<Node>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Node {
    pub title: Title,
    /// If not, it came from the cache with another result than the last time.
    pub ran: bool,
    /// Positions among the causes.
    pub causes: Vec<u32>,
    /// Positions among the nodes.
    pub after: Vec<u32>,
}

pub struct Consequences<'a> {
    pub cause: &'a Cause,
    /// In the order of their analysis, so each comes after those that it needs.
    pub actions: Vec<&'a Title>,
}

impl Report {
    pub fn ran(&self) -> impl Iterator<Item = &Title> {
        self.nodes.iter().filter(|node| node.ran).map(|node| &node.title)
    }

    /// Each cause that made an action run which `counts`. The most consequential comes first.
    pub fn consequences(&self, counts: impl Fn(&Title) -> bool) -> Vec<Consequences<'_>> {
        let mut struck = vec![Vec::new(); self.causes.len()];
        let mut followers = vec![Vec::new(); self.nodes.len()];
        for (number, node) in self.nodes.iter().enumerate() {
            node.causes.iter().for_each(|cause| struck[*cause as usize].push(number));
            node.after.iter().for_each(|earlier| followers[*earlier as usize].push(number));
        }
        let counted: Vec<_> = self.nodes.iter().map(|it| it.ran && counts(&it.title)).collect();
        let mut last_reached_by = vec![None; self.nodes.len()];
        let mut all = Vec::new();
        for (number, (cause, mut pending)) in self.causes.iter().zip(struck).enumerate() {
            let mut reached = Vec::new();
            while let Some(node) = pending.pop() {
                if last_reached_by[node].replace(number) != Some(number) {
                    reached.extend(counted[node].then_some(node));
                    pending.extend(&followers[node]);
                }
            }
            reached.sort_unstable();
            let actions = reached.into_iter().map(|node| &self.nodes[node].title).collect();
            all.push(Consequences { cause, actions });
        }
        all.retain(|it| !it.actions.is_empty());
        all.sort_by_key(|it| (std::cmp::Reverse(it.actions.len()), it.cause));
        all
    }
}
