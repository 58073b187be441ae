//! Writes and reads the canonical description of a content-fixed repository, whose hash keys its
//! export targets.
//!
//! Global names are left out, and repositories that cannot be told apart count as one, so
//! the same repository has the same key in every configuration. The text is justbuild's.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use belljar_base::bisimulation::{LabelledNode, classes};
use belljar_graph::RepositoryId;
use belljar_report::{Diagnostic, Field};
use belljar_store::{Hash, Store};
use serde_json::{Value, json};

use crate::repositories::{DescriptionFiles, Repositories, Repository};
use crate::root::{Root, RootBacking};
use crate::tree::{GitRepository, TreeRoot};

/// A description numbers its repositories, and begins with the one that it describes.
const MAIN: &str = "0";
const ROOTS: [&str; 4] = ["workspace_root", "target_root", "rule_root", "expression_root"];
const FILE_NAMES: [(&str, &str); 3] = [
    ("target_file_name", "TARGETS"),
    ("rule_file_name", "RULES"),
    ("expression_file_name", "EXPRESSIONS"),
];

/// This is a description that another machine has sent. All of its roots are git trees, so it
/// cannot name a path of this machine.
pub struct CanonicalDescription(BTreeMap<String, FixedRepository>);

struct FixedRepository {
    /// Each of [`ROOTS`] has a tree, and may ignore special files.
    roots: Vec<(Hash, bool)>,
    file_names: Vec<String>,
    bindings: BTreeMap<String, String>,
}

impl CanonicalDescription {
    pub fn parse(description: Field<'_>) -> Result<Self, Diagnostic> {
        description.require(MAIN)?;
        let repository = |(name, entry): (&str, Field<'_>)| {
            Ok((name.to_owned(), FixedRepository::parse(name, entry, description)?))
        };
        description.members()?.into_iter().map(repository).collect::<Result<_, _>>().map(Self)
    }

    pub fn trees(&self) -> BTreeSet<Hash> {
        self.0.values().flat_map(|repository| &repository.roots).map(|(tree, _)| *tree).collect()
    }

    /// Sets up the described repositories. `locations` has the git repository of each tree that can
    /// be read. The others are absent.
    pub fn to_repositories(
        &self,
        locations: &HashMap<Hash, PathBuf>,
        store: &Arc<Store>,
    ) -> Repositories {
        let open = |path: &PathBuf| Arc::new(GitRepository::new(path.clone()));
        let paths = BTreeSet::from_iter(locations.values());
        let git: HashMap<_, _> = paths.into_iter().map(|path| (path, open(path))).collect();
        let repository = |(name, fixed): (&String, &FixedRepository)| {
            let root = |number: usize| {
                let (tree, ignores_special) = fixed.roots[number];
                let backing = match locations.get(&tree).map(|path| git[path].clone()) {
                    None => RootBacking::absent(tree, name),
                    git => RootBacking::Tree(TreeRoot::new(
                        tree,
                        format!("@{name}"),
                        store.clone(),
                        git,
                    )),
                };
                Root::new(backing, ignores_special)
            };
            let [targets, rules, expressions] = [0, 1, 2].map(|number| DescriptionFiles {
                root: root(1 + number),
                file_name: fixed.file_names[number].clone(),
            });
            let (name, bindings) = (name.clone(), fixed.bindings.clone());
            Repository { name, workspace: root(0), targets, rules, expressions, bindings }
        };
        let main = self.0.keys().position(|name| name == MAIN).expect("parsing has required it");
        Repositories {
            all: self.0.iter().map(repository).collect(),
            main: RepositoryId(main as u32),
            working_directory: "/".into(),
        }
    }
}

impl FixedRepository {
    fn parse(name: &str, entry: Field<'_>, all: Field<'_>) -> Result<Self, Diagnostic> {
        let root = |key: &&str| {
            let field = entry.require(key)?;
            let not_a_tree =
                || field.error(format!("the {key} of the repository {name:?} is not a git tree"));
            let words = field.strings()?;
            let (tree, ignores_special) = match &words[..] {
                [scheme, tree] if scheme == "git tree" => (tree, false),
                [scheme, tree] if scheme == "git tree ignore-special" => (tree, true),
                _ => return Err(not_a_tree()),
            };
            Ok((tree.parse().map_err(|_| not_a_tree())?, ignores_special))
        };
        let file_name = |(key, usual): &(&str, &str)| {
            Ok(entry.optional(key, Field::string)?.unwrap_or(usual).to_owned())
        };
        let binding = |(open, global): (&str, Field<'_>)| {
            let name = global.string()?;
            all.get(name)?
                .ok_or_else(|| global.error(format!("there is no repository {name:?}")))?;
            Ok((open.to_owned(), name.to_owned()))
        };
        let bindings = entry.optional("bindings", Field::members)?.unwrap_or_default();
        Ok(Self {
            roots: ROOTS.iter().map(root).collect::<Result<_, _>>()?,
            file_names: FILE_NAMES.iter().map(file_name).collect::<Result<_, Diagnostic>>()?,
            bindings: bindings.into_iter().map(binding).collect::<Result<_, Diagnostic>>()?,
        })
    }
}

impl Repositories {
    /// Returns the canonical description of `start`, or the reason why it is not content-fixed.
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
            nodes.push(LabelledNode { label: description.to_string(), edges });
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

/// Returns, for each class, its number in a walk from the first node, and one of its nodes.
fn number_depth_first(
    nodes: &[LabelledNode<String, &String>],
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
