//! The canonical description of a content-fixed repository, whose hash keys its export targets.
//!
//! Global names are left out, and repositories that cannot be told apart count as one, so
//! the same repository has the same key in every configuration. The text is justbuild's.

use std::collections::{BTreeMap, HashMap};

use belljar_base::bisimulation::{Node, classes};
use serde_json::{Value, json};

use super::{Repositories, Repository, RepositoryId, Root};

impl Repositories {
    /// The error says why the repository is not content-fixed.
    pub fn canonical_description(&self, start: RepositoryId) -> Result<String, String> {
        let reachable = self.reachable(start);
        let position: HashMap<_, _> = reachable
            .iter()
            .enumerate()
            .map(|(position, id)| (&self[*id].name, position))
            .collect();
        let mut descriptions = Vec::new();
        let mut nodes = Vec::new();
        for repository in reachable.iter().map(|id| &self[*id]) {
            let name = &repository.name;
            let description =
                describe(repository).ok_or_else(|| format!("a root of {name:?} is not a tree"))?;
            let mut edges = BTreeMap::new();
            for (open, global) in &repository.bindings {
                edges.insert(
                    open,
                    *position
                        .get(global)
                        .ok_or_else(|| format!("{name:?} binds the unknown {global:?}"))?,
                );
            }
            nodes.push(Node { label: description.to_string(), edges });
            descriptions.push(description);
        }
        let class_of = classes(&nodes);
        let order = number_depth_first(&nodes, &class_of);
        let canonical = order.values().map(|(number, node)| {
            let bindings = nodes[*node]
                .edges
                .iter()
                .map(|(open, target)| (*open, order[&class_of[*target]].0.to_string()));
            descriptions[*node]["bindings"] = bindings.collect();
            (number.to_string(), descriptions[*node].take())
        });
        Ok(format!("{:#}", canonical.collect::<Value>()))
    }
}

/// For each class, its number in a walk from the first node, and one of its nodes.
fn number_depth_first(
    nodes: &[Node<String, &String>],
    class_of: &[usize],
) -> BTreeMap<usize, (usize, usize)> {
    let (mut order, mut stack) = (BTreeMap::new(), vec![0]);
    while let Some(node) = stack.pop() {
        if !order.contains_key(&class_of[node]) {
            order.insert(class_of[node], (order.len(), node));
            stack.extend(nodes[node].edges.values().rev());
        }
    }
    order
}

fn describe(repository: &Repository) -> Option<Value> {
    let root = |root: &Root| {
        let scheme = if root.ignores_special { "git tree ignore-special" } else { "git tree" };
        Some(json!([scheme, root.fixed_tree()?.to_string()]))
    };
    let Repository { workspace, targets, rules, expressions, .. } = repository;
    Some(json!({
        "workspace_root": root(workspace)?,
        "target_root": root(&targets.root)?,
        "target_file_name": targets.file_name,
        "rule_root": root(&rules.root)?,
        "rule_file_name": rules.file_name,
        "expression_root": root(&expressions.root)?,
        "expression_file_name": expressions.file_name,
    }))
}
