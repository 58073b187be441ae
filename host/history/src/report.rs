//! Records why the actions of one build ran.
//!
//! Each action has only its own causes, and those actions that changed one of its inputs.
//! What follows from a cause is worked out when somebody asks.

use belljar_build::RunRemark;
use serde::{Deserialize, Serialize};

use crate::title::ActionTitle;

#[derive(Default, Serialize, Deserialize)]
pub struct RerunReport {
    /// This is the label of the target that was asked for, if that was only one.
    pub requested: Option<String>,
    /// This is set if the build stopped short of its goals.
    pub stopped: bool,
    pub(super) causes: Vec<RerunCause>,
    pub(super) nodes: Vec<ReportNode>,
    /// Each remark comes with the actions that it was made of.
    #[serde(deserialize_with = "crate::migration::added_later")]
    pub remarks: Vec<(RunRemark, Vec<ActionTitle>)>,
    /// These actions did not run. Each comes with the causes that it had not read, by their indices.
    #[serde(deserialize_with = "crate::migration::added_later")]
    pub(super) spared: Vec<(ActionTitle, Vec<u32>)>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ReportNode {
    pub title: ActionTitle,
    /// An action that did not run came from the cache, with another result than the last time.
    pub ran: bool,
    /// These indices point into the report's causes.
    pub causes: Vec<u32>,
    /// These indices point to the nodes that changed one of this action's inputs.
    pub after: Vec<u32>,
}

pub struct Consequences<'a> {
    pub cause: &'a RerunCause,
    /// The actions are in the order of their analysis, so each comes after those that it needs.
    pub actions: Vec<&'a ActionTitle>,
}

impl RerunReport {
    pub fn ran(&self) -> impl Iterator<Item = &ActionTitle> {
        self.nodes.iter().filter(|node| node.ran).map(|node| &node.title)
    }

    /// Returns each cause that made an action run which `counts`. The most consequential comes
    /// first.
    pub fn consequences(&self, counts: impl Fn(&ActionTitle) -> bool) -> Vec<Consequences<'_>> {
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
        ranked(all)
    }

    /// Returns each change to an input with the actions that did not run, since they had not read it.
    pub fn unread_changes(&self, counts: impl Fn(&ActionTitle) -> bool) -> Vec<Consequences<'_>> {
        let mut all: Vec<_> =
            self.causes.iter().map(|cause| Consequences { cause, actions: Vec::new() }).collect();
        for (title, causes) in self.spared.iter().filter(|(title, _)| counts(title)) {
            for cause in causes {
                all[*cause as usize].actions.push(title);
            }
        }
        ranked(all)
    }
}

fn ranked(mut all: Vec<Consequences>) -> Vec<Consequences> {
    all.retain(|it| !it.actions.is_empty());
    all.sort_by_key(|it| (std::cmp::Reverse(it.actions.len()), it.cause));
    all
}

/// A cause is a reason for an action to run that is not another action of the same build.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum RerunCause {
    Differs {
        subject: ChangeSubject,
        name: String,
        change: ValueChange,
    },
    /// These words have left the command, and those have come. Both lists are empty if only the
    /// order or spacing is new.
    Arguments {
        removed: Vec<String>,
        added: Vec<String>,
    },
    /// An input comes from this action, which an earlier build ran.
    MadeEarlier(String),
    /// The actions see another view of the host, or go to another endpoint.
    Confinement,
    New,
    FailedBefore,
    NeverCached,
    HasNetwork,
    /// What the action used of the host was not known in full.
    Unwatched,
    NotInCache,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum ChangeSubject {
    Source,
    /// An input is named by where the action finds it, since no more is known about it.
    Input,
    HostFile,
    HostLibrary,
    Configuration,
    Environment,
    Property,
    Output,
    Directory,
    Option,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum ValueChange {
    /// A file has no value to show, here or in the other variants.
    Added(Option<String>),
    Removed(Option<String>),
    Changed(Option<(String, String)>),
}
