//! Declares the artifacts that stand for sources. No file's content is read here.
//!
//! On the file system a source is known by its path, and in a tree by its content.

use belljar_base::path;
use belljar_graph::{Artifact, ArtifactIndex, Graph};
use belljar_report::Diagnostic;
use belljar_roots::{RepositoryId, Root, RootEntryKind, RootError};
use belljar_store::{Hash, Kind, Scheme, UpwardLinks, leads_upwards};
use rustc_hash::{FxHashMap, FxHashSet};

type SourceResult = Result<ArtifactIndex, RootError>;

pub struct SourceArtifacts {
    upward_links: UpwardLinks,
    trees: FxHashMap<(RepositoryId, String), ArtifactIndex>,
    /// These trees have been found to hold only what can be staged.
    sound_trees: FxHashSet<Hash>,
}

impl SourceArtifacts {
    pub fn new(upward_links: UpwardLinks) -> Self {
        Self { upward_links, trees: FxHashMap::default(), sound_trees: FxHashSet::default() }
    }

    /// Declares a file or a link.
    pub fn blob(
        &self,
        graph: &mut Graph,
        repository: RepositoryId,
        root: &Root,
        path: &str,
    ) -> SourceResult {
        let (kind, content) =
            if path.is_empty() { (RootEntryKind::Directory, None) } else { root.entry(path)? };
        self.check_stageable(root, path, kind)?;
        match content {
            _ if kind == RootEntryKind::Directory => {
                let name = root.name_of(path);
                Err(RootError::Unusable(format!(
                    "{name} is a directory, which only a TREE reference can name"
                )))
            }
            Some(content) => Ok(graph.add_known_source(repository, path, root.object(content)?)),
            None => Ok(graph.add_artifact(Artifact::Local { repository, path: path.into() })),
        }
    }

    /// Declares a tree. As in justbuild, what is not a directory is an empty tree; but here it gets
    /// a warning.
    pub fn tree(
        &mut self,
        graph: &mut Graph,
        repository: RepositoryId,
        root: &Root,
        path: &str,
        warn: impl FnOnce(Diagnostic),
    ) -> SourceResult {
        let found =
            if path.is_empty() { Ok((RootEntryKind::Directory, None)) } else { root.entry(path) };
        let cause = match found {
            Ok((RootEntryKind::Directory, content)) => {
                let hash = content.map(|(hash, _)| hash).or(root.fixed_tree());
                return self.directory(graph, repository, root, path, hash);
            }
            Ok((kind @ RootEntryKind::Submodule, _)) => return Err(unusable(root, path, kind)),
            Ok((kind, _)) => format!("{} is {}", root.name_of(path), kind.noun()),
            Err(RootError::Missing(cause)) => cause,
            Err(unusable) => return Err(unusable),
        };
        warn(Diagnostic::new(format!("{cause}, so the TREE reference to it is an empty tree")));
        let nothing = graph.add_layer([]);
        Ok(graph.add_source_tree([nothing].into()).1)
    }

    fn directory(
        &mut self,
        graph: &mut Graph,
        repository: RepositoryId,
        root: &Root,
        path: &str,
        hash: Option<Hash>,
    ) -> SourceResult {
        // A root's trees have git ids, so in the other scheme they are spelt out, as in justbuild.
        let is_whole = !root.ignores_special && graph.scheme() == Scheme::Git;
        if let Some(hash) = hash.filter(|_| is_whole) {
            self.check_tree(root, path, hash)?;
            return Ok(graph.add_known_source(repository, path, root.object((hash, Kind::Tree))?));
        }
        if let Some(known) = self.trees.get(&(repository, path.to_owned())) {
            return Ok(*known);
        }
        let entries = root.list(path)?;
        let mut staged = Vec::with_capacity(entries.len());
        for entry in entries.iter() {
            let inner = join(root, path, &entry.name)?;
            let artifact = match entry.kind {
                RootEntryKind::Directory => {
                    self.directory(graph, repository, root, &inner, None)?
                }
                _ => self.blob(graph, repository, root, &inner)?,
            };
            staged.push((entry.name.as_str(), artifact));
        }
        let layer = graph.add_layer(staged);
        let tree = graph.add_source_tree([layer].into()).1;
        self.trees.insert((repository, path.to_owned()), tree);
        Ok(tree)
    }

    /// Checks that a tree can be staged. It is passed on whole, so its names need not be UTF-8.
    fn check_tree(&mut self, root: &Root, path: &str, hash: Hash) -> Result<(), RootError> {
        let Some(objects) = root.as_tree().filter(|_| !self.sound_trees.contains(&hash)) else {
            return Ok(());
        };
        let tree = objects.tree(hash)?;
        if let Some(name) = tree.submodules.first() {
            return Err(unusable(
                root,
                &path::join(path, &name.to_string_lossy()),
                RootEntryKind::Submodule,
            ));
        }
        for entry in
            tree.entries.iter().filter(|entry| matches!(entry.kind, Kind::Tree | Kind::Symlink))
        {
            let inner = join(root, path, &entry.name.to_string_lossy())?;
            match entry.kind {
                Kind::Tree => self.check_tree(root, &inner, entry.hash)?,
                _ => self.check_link(
                    root,
                    &inner,
                    &objects.read(entry.hash, &inner, path::MAX_BYTES as u64)?,
                )?,
            }
        }
        self.sound_trees.insert(hash);
        Ok(())
    }

    fn check_stageable(
        &self,
        root: &Root,
        path: &str,
        kind: RootEntryKind,
    ) -> Result<(), RootError> {
        match kind {
            RootEntryKind::File | RootEntryKind::Directory => Ok(()),
            RootEntryKind::Symlink => self.check_link(root, path, &root.link_target(path)?),
            _ => Err(unusable(root, path, kind)),
        }
    }

    fn check_link(&self, root: &Root, path: &str, target: &[u8]) -> Result<(), RootError> {
        if self.upward_links == UpwardLinks::Keep || !leads_upwards(target) {
            return Ok(());
        }
        let (name, target) = (root.name_of(path), String::from_utf8_lossy(target));
        Err(RootError::Unusable(format!(
            "{name} is a symbolic link to {target:?}, which is absolute or leads upwards"
        )))
    }
}

/// Joins a name to a path. The limit on a path's length also bounds how deep these walks go.
fn join(root: &Root, directory: &str, name: &str) -> Result<String, RootError> {
    let path = path::join(directory, name);
    path::flaw(&path).map_or(Ok(path), |flaw| {
        Err(RootError::Unusable(format!("in {}, {flaw}", root.name_of(""))))
    })
}

fn unusable(root: &Root, path: &str, kind: RootEntryKind) -> RootError {
    RootError::Unusable(format!("{} is {}", root.name_of(path), kind.noun()))
}
