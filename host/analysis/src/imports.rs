//! Implements the host's side of `wit/`: checks what the evaluator passes, converts it, and
//! delegates.
//!
//! A bad handle or path traps. What the user has to fix goes back to the evaluator, which
//! knows where in a description it was asked for.

use std::cmp::Ordering;
use std::sync::Arc;

use belljar_base::path;
use belljar_build::result_cache::ResultCache;
use belljar_graph::{
    Action, Artifact, ArtifactIndex, DescriptionKind, Graph, LayerIndex, Origin, OriginIndex,
    Overlay, Stage, Staged,
};
use belljar_report::{Diagnostic, Level, Log, MAX_FILE_BYTES};
use belljar_roots::{Repositories, RepositoryId, RootEntryKind, RootError};
use belljar_store::{Kind, leads_upwards};
use sha2::{Digest, Sha256};
use wasmtime::{Result, bail, ensure, format_err};

use crate::delegation::{DelegatedLookups, for_guest};
use crate::export_cache::ExportCache;
use crate::files::{FileLocation, FileTable, OpenFile};
use crate::limits::{EvaluatorBudget, EvaluatorLimits};
use crate::lookup_log::LookupLog;
use crate::name::TargetName;
use crate::sources::SourceArtifacts;
use crate::wit::belljar::build::{
    build_directory, cas, executor, imports, roots, supervisor, types,
};

/// The host's work on one entry of a stage is reckoned to cost this many steps.
const STEPS_PER_ENTRY: usize = 200;
/// A definition is reckoned to take this many bytes in the graph, besides its strings.
const BYTES_PER_DEFINITION: usize = 200;
/// Drawing a warning costs the length of its file, and nobody reads thousands.
pub const WARNINGS_SHOWN: usize = 50;

/// An import traps, or else returns a value or what the user has to fix.
type ImportResult<T> = Result<Result<T, types::Diagnostic>>;

pub struct EvaluatorHost {
    pub graph: Graph,
    pub budget: EvaluatorBudget,
    pub repositories: Arc<Repositories>,
    pub cache: Arc<ResultCache>,
    files: FileTable,
    sources: SourceArtifacts,
    pub exports: ExportCache,
    pub delegated: DelegatedLookups,
    pub lookups: LookupLog,
    pub log: Arc<dyn Log>,
    /// The warnings are kept up to the first that is not shown.
    pub warnings: Vec<Diagnostic>,
}

impl EvaluatorHost {
    pub fn new(
        repositories: Arc<Repositories>,
        cache: Arc<ResultCache>,
        limits: EvaluatorLimits,
        log: Arc<dyn Log>,
    ) -> Self {
        Self {
            graph: Graph::new(repositories.names(), cache.store().scheme()),
            budget: EvaluatorBudget::new(limits),
            files: FileTable::default(),
            sources: SourceArtifacts::new(cache.upward_links()),
            exports: ExportCache::new(cache.clone(), repositories.clone(), log.clone()),
            delegated: DelegatedLookups::new(repositories.clone(), log.clone()),
            repositories,
            log,
            cache,
            lookups: LookupLog::default(),
            warnings: Vec::new(),
        }
    }

    pub fn finish(self) -> (Graph, ExportCache) {
        (self.graph, self.exports)
    }

    pub fn diagnostic(&self, diagnostic: types::Diagnostic) -> Diagnostic {
        self.files.diagnostic(diagnostic)
    }

    pub fn origin(&self, handle: u32) -> Result<OriginIndex> {
        checked(handle, self.graph.origins().len(), "origin").map(OriginIndex)
    }

    pub fn staged(&self, entries: Vec<types::Staged>) -> Result<Staged> {
        let entry = |staged: types::Staged| {
            check_path(&staged.path)?;
            Ok((staged.path, self.artifact(staged.artifact)?))
        };
        entries.into_iter().map(entry).collect()
    }

    pub fn show_warning(&mut self, warning: Diagnostic) {
        match self.warnings.len().cmp(&WARNINGS_SHOWN) {
            Ordering::Less => self.log.diagnostic(Level::Warning, &warning),
            Ordering::Equal => {
                self.log.warn(&format!("there are more warnings than the {WARNINGS_SHOWN} shown"))
            }
            Ordering::Greater => return,
        }
        self.warnings.push(warning);
    }

    /// Makes a file one of the inputs of the analysis.
    fn record_input(&mut self, file: u32) -> Result<()> {
        let OpenFile { location, sha256, .. } = self.files.get(file)?;
        let (repository, kind) = location.owner.expect("an analysis reads only from repositories");
        let key = (repository, kind, location.path.clone());
        self.graph.analysis_inputs.descriptions.insert(key, *sha256);
        Ok(())
    }

    fn artifact(&self, handle: u32) -> Result<ArtifactIndex> {
        checked(handle, self.graph.counts().artifacts, "artifact").map(ArtifactIndex)
    }

    fn repository(&self, handle: u32) -> Result<RepositoryId> {
        let id = RepositoryId(handle);
        self.repositories
            .get(id)
            .map(|_| id)
            .ok_or_else(|| format_err!("unknown repository {handle}"))
    }

    fn export_name(&self, target: cas::ExportName) -> Result<TargetName> {
        let cas::ExportName { repository, module, name } = target;
        Ok(TargetName { repository: self.repository(repository)?, module, name })
    }

    fn stage(&mut self, handles: Vec<u32>) -> Result<Stage> {
        let layer = |handle| checked(handle, self.graph.counts().layers, "layer").map(LayerIndex);
        let stage: Stage = handles.into_iter().map(layer).collect::<Result<_>>()?;
        self.budget.spend_steps(
            stage.iter().map(|layer| STEPS_PER_ENTRY * self.graph.layer(*layer).len()).sum(),
        );
        self.budget.spend_memory(BYTES_PER_DEFINITION + size_of_val(&*stage))?;
        Ok(stage)
    }

    fn add_blob(&mut self, kind: Kind, content: String) -> Result<u32> {
        let (known, length) = (self.graph.counts().blobs, content.len());
        let artifact = self.graph.add_blob(kind, content);
        self.budget.spend_steps(4 * length);
        let is_new = self.graph.counts().blobs > known;
        self.budget.spend_memory(if is_new {
            BYTES_PER_DEFINITION + length
        } else {
            size_of::<belljar_store::Hash>()
        })?;
        Ok(artifact.0)
    }
}

impl types::Host for EvaluatorHost {}

impl imports::Host for EvaluatorHost {
    fn read_import(
        &mut self,
        importer: u32,
        path: String,
    ) -> Result<Result<roots::Description, String>> {
        let read = self.files.import(importer, &path)?;
        if let Ok(file) = &read {
            self.budget.spend_steps(4 * file.content.len());
            self.record_input(file.id)?;
        }
        Ok(read)
    }
}

impl roots::Host for EvaluatorHost {
    fn get_repository(&mut self, id: u32) -> Result<roots::Repository> {
        let repository = &self.repositories[self.repository(id)?];
        let resolve = |global: &String| {
            self.repositories.find(global).map(|id| id.0).ok_or_else(|| global.clone())
        };
        let bindings = repository
            .bindings
            .iter()
            .map(|(open, global)| (open.clone(), resolve(global)))
            .collect();
        let has_absent_targets = repository.targets.root.is_absent();
        Ok(roots::Repository { name: repository.name.clone(), bindings, has_absent_targets })
    }

    fn read_description(
        &mut self,
        repository: u32,
        kind: roots::DescriptionKind,
        module: String,
    ) -> Result<Result<roots::Description, roots::RootError>> {
        let id = self.repository(repository)?;
        let repository = &self.repositories[id];
        let (descriptions, kind) = match kind {
            roots::DescriptionKind::Targets => (&repository.targets, DescriptionKind::Targets),
            roots::DescriptionKind::Rules => (&repository.rules, DescriptionKind::Rules),
            roots::DescriptionKind::Expressions => {
                (&repository.expressions, DescriptionKind::Expressions)
            }
        };
        let path = path::join(&module, &descriptions.file_name);
        let read = in_root(&path).and_then(|path| descriptions.root.read(&path, MAX_FILE_BYTES));
        let location =
            FileLocation { owner: Some((id, kind)), root: descriptions.root.clone(), path };
        match read.map(|content| self.files.add(location, content)) {
            Ok(file) => self.record_input(file.id).map(|()| Ok(file)),
            Err(error) => Ok(Err(error.into())),
        }
    }

    fn list_directory(
        &mut self,
        repository: u32,
        directory: String,
    ) -> Result<Result<Vec<roots::Entry>, roots::RootError>> {
        let root = &self.repositories[self.repository(repository)?].workspace;
        let convert = |entry: &belljar_roots::RootEntry| {
            let kind = match entry.kind {
                // If a pattern selects a name that cannot be spelt, identifying it says so.
                RootEntryKind::File | RootEntryKind::Unnameable => roots::EntryKind::File,
                RootEntryKind::Symlink => roots::EntryKind::Symlink,
                RootEntryKind::Directory => roots::EntryKind::Directory,
                RootEntryKind::Submodule | RootEntryKind::Special => return None,
            };
            Some(roots::Entry { name: entry.name.clone(), kind })
        };
        let entries = in_root(&directory).and_then(|directory| root.list(&directory));
        Ok(entries.map(|entries| entries.iter().filter_map(convert).collect()).map_err(Into::into))
    }

    fn identify_source(
        &mut self,
        repository: u32,
        path: String,
        kind: roots::SourceKind,
    ) -> Result<Result<u32, roots::RootError>> {
        let repository = self.repository(repository)?;
        let root = &self.repositories[repository].workspace;
        let mut warning = None;
        let artifact = in_root(&path).and_then(|path| match kind {
            roots::SourceKind::File | roots::SourceKind::Symlink => {
                self.sources.blob(&mut self.graph, repository, root, &path)
            }
            roots::SourceKind::Tree => {
                self.sources.tree(&mut self.graph, repository, root, &path, |it| warning = Some(it))
            }
        });
        if let Some(warning) = warning {
            self.show_warning(self.budget.blame(warning));
        }
        Ok(artifact.map(|artifact| artifact.0).map_err(Into::into))
    }
}

impl cas::Host for EvaluatorHost {
    fn store_blob(&mut self, content: String) -> Result<u32> {
        self.add_blob(Kind::File, content)
    }

    fn store_symlink(&mut self, target: String) -> Result<u32> {
        ensure!(!leads_upwards(target.as_bytes()), "the link to {target:?} leads upwards");
        self.add_blob(Kind::Symlink, target)
    }

    fn sha256(&mut self, bytes: Vec<u8>) -> Result<Vec<u8>> {
        self.budget.spend_steps(4 * bytes.len());
        Ok(Sha256::digest(bytes).to_vec())
    }

    fn start_variables(&mut self, target: cas::ExportName) -> Result<()> {
        self.delegated.start_variables(&self.export_name(target)?);
        Ok(())
    }

    fn await_variables(&mut self, target: cas::ExportName) -> ImportResult<Vec<String>> {
        Ok(self.delegated.variables(&self.export_name(target)?).map_err(for_guest))
    }

    fn describe_export(&mut self, target: cas::ExportName) -> ImportResult<String> {
        Ok(self.delegated.description(&self.export_name(target)?).map_err(for_guest))
    }

    fn start_lookup(&mut self, key: cas::ExportKey) -> Result<Option<u32>> {
        let name = self.export_name(key.target)?;
        let lookup = self.exports.start(&name, &key.configuration).map_err(trap)?;
        self.lookups.start(name.clone(), key.configuration.clone(), lookup.is_some());
        if let Some(lookup) = lookup {
            self.delegated
                .start(&mut self.exports, lookup, name, key.configuration)
                .map_err(trap)?;
        }
        Ok(lookup)
    }

    fn is_delegated(&mut self, lookup: u32) -> Result<bool> {
        Ok(self.delegated.has(lookup))
    }

    fn await_lookup(&mut self, lookup: u32) -> ImportResult<Option<cas::ExportResult>> {
        match self.delegated.wait(lookup, &mut self.graph) {
            Ok(None) => {
                let result = self.exports.wait(lookup, &mut self.graph).map_err(trap)?;
                self.lookups.end(lookup, result.as_ref());
                Ok(Ok(result))
            }
            served => Ok(served.map_err(for_guest)),
        }
    }

    fn offer_export(
        &mut self,
        lookup: u32,
        value: cas::ExportResult,
        depends_on: Vec<u32>,
    ) -> Result<()> {
        self.exports.offer(lookup, value, &depends_on, &self.graph).map_err(trap)
    }
}

impl executor::Host for EvaluatorHost {
    fn declare_origin(&mut self, origin: executor::Origin) -> Result<u32> {
        let executor::Origin { target, configuration, definition } = origin;
        self.budget.spend_memory(BYTES_PER_DEFINITION + target.len() + configuration.len())?;
        let definition = definition.and_then(|span| self.files.place(span));
        Ok(self
            .graph
            .add_origin(Origin { target, configuration, definition, ..Origin::default() })
            .0)
    }

    fn declare_layer(&mut self, entries: Vec<types::Staged>) -> Result<u32> {
        for (index, entry) in entries.iter().enumerate() {
            check_path(&entry.path)?;
            let is_tree = self.graph.is_tree(self.artifact(entry.artifact)?);
            ensure!(
                is_tree || !path::is_top(&entry.path),
                "only a tree can be staged at the top, as {:?}",
                entry.path
            );
            ensure!(index == 0 || entries[index - 1].path < entry.path, "a layer is not sorted");
        }
        self.budget.spend_steps(STEPS_PER_ENTRY * entries.len());
        self.budget.spend_memory(8 * entries.len())?;
        let entries =
            entries.iter().map(|entry| (path::or_dot(&entry.path), ArtifactIndex(entry.artifact)));
        Ok(self.graph.add_layer(entries).0)
    }

    fn declare_action(&mut self, action: executor::Action) -> Result<Vec<u32>> {
        let action = Action {
            inputs: self.stage(action.inputs)?,
            command: action.command,
            cwd: action.cwd,
            environment: action.environment,
            output_files: action.output_files,
            output_directories: action.output_directories,
            may_fail: action.may_fail,
            no_cache: action.no_cache,
            timeout_scale: action.timeout_scale,
            execution_properties: action.execution_properties,
            setting: belljar_graph::Setting::Described,
        };
        ensure!(!action.command.is_empty(), "an action has no command");
        let outputs = action.outputs().count();
        let maps = action
            .environment
            .iter()
            .chain(&action.execution_properties)
            .flat_map(|(key, value)| [key, value]);
        let strings =
            action.command.iter().chain(action.outputs()).chain(maps).chain(&action.may_fail);
        self.budget.spend_memory(
            strings.map(|text| 32 + text.len()).sum::<usize>() + outputs * BYTES_PER_DEFINITION,
        )?;
        let action = self.graph.add_action(action);
        Ok((0..outputs as u32)
            .map(|output| self.graph.add_artifact(Artifact::Output { action, output }).0)
            .collect())
    }

    fn declare_tree(&mut self, content: Vec<u32>) -> Result<u32> {
        let content = self.stage(content)?;
        Ok(self.graph.add_tree(content).0)
    }

    fn declare_overlay(&mut self, trees: Vec<u32>, disjoint: bool) -> Result<u32> {
        let trees =
            trees.into_iter().map(|tree| self.artifact(tree)).collect::<Result<Vec<_>>>()?;
        ensure!(trees.iter().all(|tree| self.graph.is_tree(*tree)), "only trees can be overlaid");
        self.budget.spend_memory(BYTES_PER_DEFINITION * (1 + trees.len()))?;
        Ok(self.graph.add_overlay(Overlay { trees, disjoint }).0)
    }

    fn describe_artifact(&mut self, artifact: u32) -> Result<String> {
        Ok(serde_json::to_string(&self.graph.describe_artifact(self.artifact(artifact)?))?)
    }

    fn is_tree(&mut self, artifact: u32) -> Result<bool> {
        Ok(self.graph.is_tree(self.artifact(artifact)?))
    }
}

impl build_directory::Host for EvaluatorHost {
    fn read_file(&mut self, _: String) -> Result<Result<roots::Description, String>> {
        bail!("an analysis of targets has no build directory")
    }
}

impl supervisor::Host for EvaluatorHost {
    fn enter_target(&mut self, label: String, definition: Option<types::Span>) -> Result<()> {
        self.budget.enter(label, definition.and_then(|span| self.files.place(span)));
        Ok(())
    }

    fn warn(&mut self, warning: types::Diagnostic) -> Result<()> {
        self.show_warning(self.diagnostic(warning));
        Ok(())
    }
}

impl From<RootError> for roots::RootError {
    fn from(error: RootError) -> Self {
        match error {
            RootError::Missing(cause) => Self::Missing(cause),
            RootError::Unusable(cause) => Self::Unusable(cause),
        }
    }
}

fn checked(handle: u32, issued: usize, what: &str) -> Result<u32> {
    ensure!((handle as usize) < issued, "unknown {what} {handle}");
    Ok(handle)
}

fn check_path(path: &str) -> Result<()> {
    match path::flaw(path) {
        Some(flaw) => bail!("{flaw}"),
        None => Ok(()),
    }
}

fn in_root(path: &str) -> Result<String, RootError> {
    path::checked(path).map_err(RootError::Unusable)
}

fn trap(error: anyhow::Error) -> wasmtime::Error {
    format_err!("{error:#}")
}
