//! Makes the compilation database that clangd and its kin read.
//!
//! A command keeps its words, and runs in a mirror of its action's inputs, so it finds what the
//! action would find, however its options say so. Only the source is named by its real path.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::Result;
use belljar_base::path;
use belljar_graph::{Action, ActionIndex, Artifact, ArtifactIndex, Graph, PathIndex};
use belljar_roots::Repositories;
use belljar_store::{Kind, Object};
use indexmap::IndexSet;
use serde::Serialize;

use super::compiler::{self, CompilerCall};
use super::inputs;
use super::mirrors::{InputMirrors, MirrorEntry};

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct CompileCommand {
    file: PathBuf,
    directory: PathBuf,
    arguments: Vec<String>,
}

pub struct CompilationDatabase<'a> {
    graph: &'a Graph,
    repositories: &'a Repositories,
    /// The sources of one library differ in nothing else, so they share a mirror.
    groups: BTreeMap<CompilationContext, Vec<Compilation<'a>>>,
}

/// This is all that a compilation sees, but for its sources.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CompilationContext {
    inputs: Vec<(PathIndex, ArtifactIndex)>,
    /// These are the directories that would be missing without the sources, and the working
    /// directory.
    directories: BTreeSet<String>,
    search_path: Vec<String>,
}

struct Compilation<'a> {
    action: &'a Action,
    call: CompilerCall,
    sources: Vec<CompiledSource>,
}

struct CompiledSource {
    /// The source is at this position among the words of the call.
    position: usize,
    path: String,
    /// The artifact is the file, or a tree that it is in.
    artifact: ArtifactIndex,
}

/// This function gives the content of each artifact that [`CompilationDatabase::needs`].
type ContentOf<'a> = &'a dyn Fn(ArtifactIndex) -> Object;

impl<'a> CompilationDatabase<'a> {
    pub fn of(graph: &'a Graph, repositories: &'a Repositories) -> Self {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for action in (0..graph.counts().actions as u32).map(|it| graph.action(ActionIndex(it))) {
            for call in compiler::calls(&action.command) {
                let source = |position: usize| {
                    let path = inputs::resolve(action, &call.words[position])?;
                    let artifact = inputs::find(graph, &action.inputs, &path)?;
                    Some(CompiledSource { position, path, artifact })
                };
                let sources: Vec<_> = call.sources().filter_map(source).collect();
                if !sources.is_empty() {
                    let compilation = Compilation { action, call, sources };
                    groups.entry(compilation.context(graph)).or_default().push(compilation);
                }
            }
        }
        Self { graph, repositories, groups }
    }

    /// Returns the inputs that are no files of the user's: generated ones, and those of git trees.
    pub fn needs(&self) -> BTreeSet<ArtifactIndex> {
        let around = self.groups.keys().flat_map(|it| inputs::expand(self.graph, &it.inputs));
        let sources = self.groups.values().flatten().flat_map(|it| &it.sources);
        let all = around.filter_map(|(_, it)| it).chain(sources.map(|it| it.artifact));
        all.filter(|artifact| !matches!(self.graph.artifact(*artifact), Artifact::Local { .. }))
            .collect()
    }

    pub fn commands(
        &self,
        mirrors: &mut InputMirrors,
        built: ContentOf,
    ) -> Result<BTreeSet<CompileCommand>> {
        let mut commands = BTreeSet::new();
        for (context, compilations) in &self.groups {
            let inputs = inputs::expand(self.graph, &context.inputs);
            let mirror = self.mirror(&inputs, &context.directories, mirrors, built)?;
            let shortcuts = self.own_directories(&inputs, &context.search_path);
            for compilation in compilations {
                for source in &compilation.sources {
                    let file = match self.own_file(source.artifact) {
                        Some(file) => file,
                        None if self.graph.is_tree(source.artifact) => mirror.join(&source.path),
                        None => {
                            mirrors.copy(path::split(&source.path).1, built(source.artifact))?
                        }
                    };
                    commands.insert(compilation.command(source, file, &mirror, &shortcuts));
                }
            }
        }
        Ok(commands)
    }

    fn mirror(
        &self,
        inputs: &BTreeMap<String, Option<ArtifactIndex>>,
        directories: &BTreeSet<String>,
        mirrors: &mut InputMirrors,
        built: ContentOf,
    ) -> Result<PathBuf> {
        let mut entries = BTreeMap::new();
        for (path, artifact) in inputs {
            let entry = match artifact.map(|it| self.own_file(it).ok_or_else(|| built(it))) {
                None => MirrorEntry::Directory,
                Some(Ok(file)) => MirrorEntry::Link(file),
                Some(Err(it)) if it.kind == Kind::Symlink || path.is_empty() => {
                    MirrorEntry::Stored(it)
                }
                Some(Err(object)) => MirrorEntry::Link(mirrors.copy(path::split(path).1, object)?),
            };
            entries.insert(path.clone(), entry);
        }
        for directory in directories {
            let mut way = path::ancestors(directory).chain([directory.as_str()]);
            if way.all(|step| inputs.get(step).is_none_or(Option::is_none)) {
                entries.insert(directory.clone(), MirrorEntry::Directory);
            }
        }
        mirrors.provide(&entries)
    }

    /// Returns the user's directories that have headers under the names that the search path gives
    /// them. Found there, and not through a link, a header is the file that the editor has open. A
    /// directory is left out if it has another file of such a name, like a stale `config.h`.
    fn own_directories(
        &self,
        inputs: &BTreeMap<String, Option<ArtifactIndex>>,
        search_path: &[String],
    ) -> Vec<PathBuf> {
        let mut headers = BTreeMap::new();
        for directory in search_path {
            for (path, artifact) in inputs {
                if let (Ok(name), Some(it)) = (Path::new(path).strip_prefix(directory), artifact) {
                    headers.entry(name.to_owned()).or_insert_with(|| self.own_file(*it));
                }
            }
        }
        let candidates = headers.iter().filter_map(|(name, file)| {
            file.as_ref().filter(|file| file.ends_with(name))?.ancestors().nth(name.iter().count())
        });
        let hides_none = |directory: &&Path| {
            directory.read_dir().into_iter().flatten().flatten().all(|entry| {
                let first = PathBuf::from(entry.file_name());
                let from_there = headers.range(first.clone()..);
                from_there.take_while(|(name, _)| name.starts_with(&first)).all(|(name, file)| {
                    let there = directory.join(name);
                    file.as_ref() == Some(&there) || !there.exists()
                })
            })
        };
        let candidates: IndexSet<_> = candidates.collect();
        candidates.into_iter().filter(hides_none).map(PathBuf::from).collect()
    }

    fn own_file(&self, artifact: ArtifactIndex) -> Option<PathBuf> {
        let (root, path) = inputs::source(self.graph, self.repositories, artifact)?;
        Some(root.directory()?.path().join(path))
    }
}

impl Compilation<'_> {
    fn context(&self, graph: &Graph) -> CompilationContext {
        let mut inputs = graph.flatten(&self.action.inputs);
        inputs.retain(|(path, _)| self.sources.iter().all(|it| *it.path != **graph.path(*path)));
        let homes = self.sources.iter().map(|source| path::split(&source.path).0.to_owned());
        let searched = self.call.search_path().filter_map(|it| inputs::resolve(self.action, it));
        CompilationContext {
            inputs,
            directories: homes.clone().chain(inputs::resolve(self.action, "")).collect(),
            search_path: homes.chain(searched).collect(),
        }
    }

    fn command(
        &self,
        source: &CompiledSource,
        file: PathBuf,
        mirror: &Path,
        own_directories: &[PathBuf],
    ) -> CompileCommand {
        let text = |path: &Path| path.to_string_lossy().into_owned();
        // Away from the mirror, the source would miss the headers that are staged beside it.
        let beside = path::or_dot(path::split(&self.call.words[source.position]).0);
        let quoted = own_directories.iter().map(|it| text(it)).chain([beside.to_owned()]);
        let mut arguments = Vec::new();
        for (position, word) in self.call.words.iter().enumerate() {
            if position == source.position {
                arguments.push(text(&file));
            } else if self.sources.iter().all(|other| other.position != position) {
                arguments.push(word.clone());
            }
        }
        arguments.extend(quoted.map(|directory| format!("-iquote{directory}")));
        let directory = mirror.join(&self.action.cwd).components().collect();
        CompileCommand { file, directory, arguments }
    }
}
