//! Gathers the provenance of a build, and of those behind its computed roots.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use belljar_base::json::configured_target;
use belljar_base::path;
use belljar_build::host_files::{HostFact, HostFacts, HostState, Sha256};
use belljar_build::{FinishedBuild, Runner};
use belljar_executor::{InputAccess, SandboxLevel};
use belljar_graph::{ActionIndex, Artifact, ArtifactIndex, DescriptionKind, Graph};
use belljar_roots::{Repositories, RepositoryId, Root};
use belljar_store::{MAX_TREE_ENTRIES, Object, Store};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use serde_json::json;

use crate::digests::Sha256Digests;
use crate::model::{
    BuildParameters, DependencyRole, GIT_TREE, LISTING, Provenance, ResourceDescriptor, SHA256,
    SandboxParameters, key,
};

/// This collects the builds of one command with their goals, each after those that it needed.
#[derive(Default)]
pub struct ProvenanceCollector(Mutex<Vec<(FinishedBuild, Vec<ArtifactIndex>)>>);

/// This is provenance, with what only the process that did the build knows.
pub struct RecordedProvenance {
    pub provenance: Provenance,
    /// Each action comes after those that it needed.
    pub(super) steps: Vec<RecordedAction>,
    /// This has the name of each repository that was used with each of its trees. One whose
    /// sources are in a directory has `None`, unless it is the main one.
    pub(super) roots: BTreeSet<(String, Option<String>)>,
}

pub(super) struct RecordedAction {
    pub name: String,
    pub facts: Option<Arc<HostFacts>>,
    /// It read these inputs, if it ran past the cache.
    pub reads: Vec<PathBuf>,
}

impl ProvenanceCollector {
    pub fn add(&self, finished: &FinishedBuild, goals: &[ArtifactIndex]) {
        self.0.lock().push((finished.clone(), goals.to_vec()));
    }

    /// Makes the provenance of all builds that were added. `evaluator` is the SHA-256 of the
    /// component that analysed them.
    pub fn record<'a>(
        &self,
        parameters: BuildParameters,
        subjects: impl Iterator<Item = (&'a str, Object)>,
        repositories: &Repositories,
        runner: &Runner,
        evaluator: &str,
    ) -> Result<RecordedProvenance> {
        let mut builder = ProvenanceBuilder {
            repositories,
            digests: Sha256Digests::new(runner.store()),
            consulted: BTreeSet::new(),
            dependencies: BTreeMap::new(),
            actions: BTreeMap::new(),
            steps: Vec::new(),
        };
        for (finished, goals) in &*self.0.lock() {
            let steps = finished.graph().steps_behind(goals.iter().copied());
            let mut actions: Vec<_> = steps.iter().filter_map(|step| step.action()).collect();
            let mut artifacts: Vec<_> = steps.iter().filter_map(|step| step.artifact()).collect();
            // In the order of their declarations, each action comes after all that it needs.
            actions.sort_unstable();
            artifacts.sort_unstable();
            builder.descriptions(finished.graph());
            builder.sources(finished, &artifacts)?;
            builder.actions(finished, &actions)?;
        }
        if parameters.command.is_some() {
            // No two clones have the same files there, and the root names the commit.
            builder.dependencies.retain(|(_, name), _| !name.split('/').any(|it| it == ".git"));
        }
        let roots = builder.roots();
        builder.host(runner);
        let ProvenanceBuilder { mut digests, dependencies, actions, steps, .. } = builder;
        let provenance = Provenance {
            parameters,
            confinement: SandboxParameters {
                remote_cache: steps.iter().find_map(|step| step.facts.as_ref()?.remote_cache()),
                ..SandboxParameters::of(runner, steps.iter().all(|step| step.facts.is_some()))
            },
            version: env!("CARGO_PKG_VERSION").to_owned(),
            evaluator: evaluator.to_owned(),
            subjects: describe_products(subjects, runner.store(), &mut digests)?,
            lists_files_in_trees: true,
            dependencies,
            actions,
        };
        Ok(RecordedProvenance { provenance, steps, roots })
    }
}

impl SandboxParameters {
    pub fn of(runner: &Runner, has_all_facts: bool) -> Self {
        let settings = runner.settings();
        Self {
            level: runner.level().name().to_owned(),
            launcher: settings.launcher.clone(),
            exposed: settings.exposed.iter().map(|path| path.display().to_string()).collect(),
            network: settings.network,
            host_is_recorded: has_all_facts
                && runner.level() != SandboxLevel::Off
                && !settings.network,
            remote_cache: None,
        }
    }
}

struct ProvenanceBuilder<'a> {
    repositories: &'a Repositories,
    digests: Sha256Digests<'a>,
    consulted: BTreeSet<RepositoryId>,
    dependencies: BTreeMap<(DependencyRole, String), ResourceDescriptor>,
    actions: BTreeMap<String, ResourceDescriptor>,
    steps: Vec<RecordedAction>,
}

impl ProvenanceBuilder<'_> {
    fn descriptions(&mut self, graph: &Graph) {
        for ((repository, kind, path), hash) in &graph.analysis_inputs.descriptions {
            let role = match kind {
                DescriptionKind::Targets => DependencyRole::Targets,
                DescriptionKind::Rules => DependencyRole::Rules,
                DescriptionKind::Expressions => DependencyRole::Expressions,
            };
            self.add_file(
                role,
                *repository,
                path,
                ResourceDescriptor::hashed(SHA256, Sha256(*hash)),
            );
        }
    }

    /// Adds the sources among `artifacts`, which must be sorted.
    fn sources(&mut self, finished: &FinishedBuild, artifacts: &[ArtifactIndex]) -> Result<()> {
        let graph = finished.graph();
        let local = artifacts.iter().filter_map(|artifact| match graph.artifact(*artifact) {
            Artifact::Local { repository, path } => Some((*artifact, *repository, path)),
            _ => None,
        });
        let known = graph.analysis_inputs.known_sources.iter();
        let known = known.map(|(artifact, repository, path)| (*artifact, *repository, path));
        let known = known.filter(|(artifact, ..)| artifacts.binary_search(artifact).is_ok());
        for (artifact, repository, path) in local.chain(known) {
            let resource = self.digests.describe(finished.get(artifact).object)?;
            self.add_file(DependencyRole::Source, repository, path, resource);
        }
        Ok(())
    }

    fn add_file(
        &mut self,
        role: DependencyRole,
        repository: RepositoryId,
        path: &str,
        resource: ResourceDescriptor,
    ) {
        self.consulted.insert(repository);
        let name = match self.repositories[repository].name.as_str() {
            "" => path::or_dot(path).to_owned(),
            repository => format!("{repository}//{}", path::or_dot(path)),
        };
        self.dependencies.insert((role, name), resource);
    }

    fn actions(&mut self, finished: &FinishedBuild, actions: &[ActionIndex]) -> Result<()> {
        let (graph, names) = (finished.graph(), action_names(finished.graph()));
        for index in actions {
            let (action, run) = (graph.action(*index), finished.result(*index));
            let definition = json!([
                action.command,
                action.cwd,
                action.environment,
                action.output_files,
                action.output_directories,
            ]);
            let mut resource =
                ResourceDescriptor::hashed(SHA256, Sha256::of(definition.to_string().as_bytes()))
                    .with(key::INPUTS, finished.inputs(*index)?.object().hash);
            for (path, object) in action.outputs().zip(run.outputs.iter().flatten()) {
                resource = resource.with(&format!("{}{path}", key::OUTPUT), object);
            }
            let name = names.get(index).cloned();
            let name = name.unwrap_or_else(|| graph.action_id(*index).to_string());
            if self.actions.insert(name.clone(), resource).is_none() {
                let read = run.input_accesses.iter().filter(|it| *it.1 >= InputAccess::Content);
                let reads = read.map(|(path, _)| path.into()).collect();
                self.steps.push(RecordedAction { name, facts: run.facts.clone(), reads });
            }
        }
        Ok(())
    }

    /// Adds the roots, and returns them as [`RecordedProvenance`] has them.
    fn roots(&mut self) -> BTreeSet<(String, Option<String>)> {
        let mut roots = BTreeSet::new();
        for id in &self.consulted {
            let repository = &self.repositories[*id];
            if *id != self.repositories.main && repository.workspace.directory().is_some() {
                roots.insert((repository.name.clone(), None));
            }
            let trees = repository.roots().into_iter().filter_map(|root| root.fixed_tree());
            roots.extend(trees.map(|tree| (repository.name.clone(), Some(tree.to_string()))));
            let uses = ["workspace", "targets", "rules", "expressions"];
            for (used_for, root) in uses.into_iter().zip(repository.roots()) {
                let name = format!("{used_for} of {}", json!(repository.name));
                self.dependencies.insert((DependencyRole::Root, name), describe_root(root));
            }
        }
        roots
    }

    fn host(&mut self, runner: &Runner) {
        if let Some(hash) = runner.rootfs() {
            let key = (DependencyRole::RootFileSystem, "archive".to_owned());
            self.dependencies.insert(key, ResourceDescriptor::hashed(SHA256, hash));
        }
        let facts = HostFacts::union(self.steps.iter().filter_map(|step| step.facts.as_ref()));
        let files = facts.all().filter_map(host_file);
        self.dependencies
            .extend(files.map(|(path, resource)| ((DependencyRole::HostFile, path), resource)));
    }
}

/// Describes each product, and the [leaves](Store::leaves) of those that are trees.
fn describe_products<'a>(
    products: impl Iterator<Item = (&'a str, Object)>,
    store: &Store,
    digests: &mut Sha256Digests,
) -> Result<BTreeMap<String, ResourceDescriptor>> {
    let mut subjects = BTreeMap::new();
    for (product, object) in products {
        let product = path::or_dot(product);
        subjects.insert(product.to_owned(), digests.describe(object)?.with(key::OBJECT, object));
        for leaf in store.leaves(product, object) {
            let (name, object) = leaf?;
            if let Entry::Vacant(vacant) = subjects.entry(name) {
                let subject = digests.describe(object)?.with(key::OBJECT, object);
                vacant.insert(subject.with(key::IN_TREE, product));
            }
            ensure!(
                subjects.len() <= MAX_TREE_ENTRIES,
                "the products have more than {MAX_TREE_ENTRIES} files"
            );
        }
    }
    Ok(subjects)
}

/// Names each action by its first output and its target. Of several targets that declare an action,
/// the least name counts, so that the order of their analysis does not.
fn action_names(graph: &Graph) -> FxHashMap<ActionIndex, String> {
    let mut names = FxHashMap::<_, String>::default();
    for origin in graph.origins().iter().filter(|origin| !origin.actions.is_empty()) {
        let target = configured_target(&origin.target, &origin.configuration);
        let mut uses = FxHashMap::<_, usize>::default();
        for action in &origin.actions {
            let output = graph.action(*action).outputs().next();
            let name = match uses.entry(output).and_modify(|uses| *uses += 1).or_insert(1) {
                1 => format!("{} of {target}", json!(output)),
                number => format!("{} ({number}) of {target}", json!(output)),
            };
            if names.get(action).is_none_or(|other| name < *other) {
                names.insert(*action, name);
            }
        }
    }
    names
}

/// Describes a root. A directory has no hash, so only those of its files that were used count.
fn describe_root(root: &Root) -> ResourceDescriptor {
    let Some(directory) = root.directory() else {
        let tree = root.fixed_tree().map(|tree| ResourceDescriptor::hashed(GIT_TREE, tree));
        return tree.unwrap_or_default().with(key::KIND, "tree");
    };
    let head =
        git2::Repository::discover(directory.path()).and_then(|git| git.refname_to_id("HEAD"));
    let resource = ResourceDescriptor::default().with(key::KIND, "directory");
    match head {
        Ok(head) => resource.with(key::HEAD, head),
        Err(_) => resource,
    }
}

/// Describes a host file that was read, followed or listed. One that was only looked for appears
/// once it exists and is read.
pub(super) fn host_file(
    HostFact { question, answer }: &HostFact,
) -> Option<(String, ResourceDescriptor)> {
    let resource = match answer {
        HostState::File { content, .. } => {
            ResourceDescriptor::hashed(SHA256, (*content)?).with(key::KIND, "file")
        }
        HostState::Link(target) => {
            ResourceDescriptor::hashed(SHA256, Sha256::of(target.as_encoded_bytes()))
                .with(key::KIND, "link")
                .with(key::LINK_TARGET, target.display())
        }
        HostState::Directory { listing, .. } => {
            ResourceDescriptor::hashed(LISTING, (*listing)?).with(key::KIND, "directory")
        }
        _ => return None,
    };
    Some((question.subject().display().to_string(), resource))
}
