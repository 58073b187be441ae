//! Merges repositories that no build can tell apart.
//!
//! Invariant: every name that is left stands for the same roots, file names and bindings as
//! before. Only where a root is fetched from may change.

use std::collections::{BTreeMap, BTreeSet};

use belljar_base::bisimulation::{self, LabelledNode};
use belljar_report::{Diagnostic, Field};
use belljar_repos::config::{
    FILE_NAMES, ReferenceRole, ReposConfig, RepositoryConfig, RootDescription, WorkspaceRoot,
};
use serde_json::{Value, json};

/// Returns the configuration without duplicates. Its main repository and those in `keep` stay.
pub fn deduplicate(input: Field, keep: &[String]) -> Result<Value, Diagnostic> {
    input.require("repositories")?;
    let mut output = input.to_json();
    output["repositories"] =
        merge(&ReposConfig::read(input)?, keep)?.to_json()["repositories"].take();
    Ok(output)
}

pub(crate) fn merge(config: &ReposConfig, keep: &[String]) -> Result<ReposConfig, Diagnostic> {
    let owners = config.root_owners()?;
    let mut keep: BTreeSet<_> = keep.iter().chain(&config.main).cloned().collect();
    // A distdir has an archive under the name of its URL, in which equal repositories differ.
    for repository in config.repositories.values() {
        let mut repository = repository.clone();
        let distfiles = repository.references().into_iter();
        keep.extend(
            distfiles.filter(|each| each.0 == ReferenceRole::Distfile).map(|each| each.1.clone()),
        );
    }

    let mut repositories = BTreeMap::new();
    let mut replacements = BTreeMap::new();
    for mut class in classes(config, &owners) {
        // Whatever describes its own root comes first: others may take theirs from it.
        class.sort_by_key(|(name, repository)| {
            let depth = name.matches('/').count();
            (repository.description().is_none(), !keep.contains(*name), depth, name.chars().count())
        });
        let best = class[0].0;
        repositories.insert(best.clone(), with_merged_pragmas(&class));
        for (name, repository) in &class[1..] {
            if keep.contains(*name) {
                repositories.insert((*name).clone(), (*repository).clone());
            } else {
                replacements.insert(name.as_str(), best.as_str());
            }
        }
    }

    for (role, name) in repositories.values_mut().flat_map(RepositoryConfig::references) {
        let Some(&(mut replacement)) = replacements.get(name.as_str()) else { continue };
        if matches!(role, ReferenceRole::WorkspaceRoot | ReferenceRole::Layer) {
            // The replacement might take its root from the very repository that asks for it.
            let owner = owners[name.as_str()];
            replacement = replacements.get(owner).unwrap_or(&owner);
        }
        *name = replacement.to_owned();
    }
    Ok(ReposConfig { main: config.main.clone(), repositories, rootfs: config.rootfs.clone() })
}

type EqualRepositories<'a> = Vec<(&'a String, &'a RepositoryConfig)>;

/// Returns the first of the class, made absent only if all are, and a git tree if any is.
fn with_merged_pragmas(class: &EqualRepositories) -> RepositoryConfig {
    let mut merged = class[0].1.clone();
    if let (WorkspaceRoot::Described(root), 2..) = (&mut merged.root, class.len()) {
        let roots = || class.iter().filter_map(|(_, repository)| repository.description());
        let absent = roots().all(|root| root.has_pragma("absent"));
        let to_git = roots().any(|root| root.has_pragma("to_git"));
        root.set_pragma("absent", absent.then_some(true.into()));
        root.set_pragma("to_git", to_git.then_some(true.into()));
    }
    merged
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Vertex<'a> {
    Repository(&'a str),
    /// The workspace root that this repository describes.
    Root(&'a str),
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum VertexLabel<'a> {
    FileNames([&'a str; 3]),
    Root(String),
    /// A name that the configuration does not define equals only itself.
    Open(Vertex<'a>),
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum EdgeName<'a> {
    /// Root 0 is the workspace root, and the layers follow.
    Root(usize),
    Binding(&'a str),
    Origin,
}

/// Groups equal repositories. Each group is sorted by name.
fn classes<'a>(
    config: &'a ReposConfig,
    owners: &BTreeMap<&'a str, &'a str>,
) -> Vec<EqualRepositories<'a>> {
    let mut vertices: Vec<_> =
        config.repositories.keys().map(|name| Vertex::Repository(name)).collect();
    let mut indices: BTreeMap<_, _> = vertices.iter().copied().zip(0..).collect();
    let mut nodes = Vec::new();
    while let Some(vertex) = vertices.get(nodes.len()) {
        let (label, edges) = describe(*vertex, config, owners);
        let edges = edges.into_iter().map(|(edge, target)| {
            let index = indices.entry(target).or_insert_with(|| {
                vertices.push(target);
                vertices.len() - 1
            });
            (edge, *index)
        });
        nodes.push(LabelledNode { label, edges: edges.collect() });
    }
    let mut classes = BTreeMap::<_, EqualRepositories>::new();
    for (member, class) in config.repositories.iter().zip(bisimulation::classes(&nodes)) {
        classes.entry(class).or_default().push(member);
    }
    classes.into_values().collect()
}

fn describe<'a>(
    vertex: Vertex<'a>,
    config: &'a ReposConfig,
    owners: &BTreeMap<&'a str, &'a str>,
) -> (VertexLabel<'a>, Vec<(EdgeName<'a>, Vertex<'a>)>) {
    let (Vertex::Repository(name) | Vertex::Root(name)) = vertex;
    let Some(repository) = config.repositories.get(name) else {
        return (VertexLabel::Open(vertex), Vec::new());
    };
    if let (Vertex::Root(_), Some(root)) = (vertex, repository.description()) {
        let derived = matches!(root.kind(), "computed" | "tree structure");
        let origin = root.text("repo").filter(|_| derived).map(Vertex::Repository);
        let edges = origin.into_iter().map(|origin| (EdgeName::Origin, origin));
        return (VertexLabel::Root(identity(root).to_string()), edges.collect());
    }

    let mut edges = Vec::new();
    let mut source = name;
    for (index, layer) in [&None].into_iter().chain(&repository.layers).enumerate() {
        source = layer.as_deref().unwrap_or(source);
        edges.push((EdgeName::Root(index), Vertex::Root(owners.get(source).unwrap_or(&source))));
    }
    let bindings = repository.bindings.iter().flatten();
    edges.extend(bindings.map(|(local, to)| (EdgeName::Binding(local), Vertex::Repository(to))));
    let file_names = FILE_NAMES
        .map(|(key, default)| repository.other.get(key).and_then(Value::as_str).unwrap_or(default));
    (VertexLabel::FileNames(file_names), edges)
}

/// Returns what decides the content of a root, apart from the repository that it is derived from.
fn identity(root: &RootDescription) -> Value {
    let (kind, get) = (root.kind(), |key| root.0.get(key));
    let (subdir, special) = (root.text("subdir").unwrap_or("."), root.pragma("special"));
    match kind {
        "file" => json!([kind, get("path"), special]),
        "archive" | "zip" => json!([kind, get("content"), subdir, special]),
        "git" => json!([kind, get("commit"), subdir, special]),
        "computed" => json!([kind, get("target"), get("config").unwrap_or(&json!({}))]),
        "tree structure" => json!([kind]),
        _ => root.0.clone().into(),
    }
}
