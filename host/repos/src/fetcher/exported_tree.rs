//! The tree of a `"git tree"` repository, which a command exports.

use std::collections::HashMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Result, bail, ensure};
use belljar_report::{Diagnostic, Level};
use belljar_store::{Hash, HashOnlySink, Kind, ObjectSink, SymlinkPolicy, Tree, TreeBuilder};

use crate::config::source::ExportedTree;
use crate::{Fetcher, command};

impl Fetcher<'_> {
    /// Gets the tree into the cache. The command is the last resort.
    pub(super) fn exported_tree(&self, tree: &ExportedTree<'_>) -> Result<()> {
        let cache = self.cache()?;
        let make = || {
            if cache.has_tree(tree.id) {
                return Ok(());
            }
            let mut notes = Vec::new();
            if self.store.find(tree.id, Kind::Tree)?.is_some()
                || self.fetch_from_endpoint(tree.id, Kind::Tree, &mut notes)
                || self.fetch_from_serve(tree.id, Kind::Tree, &mut notes)
            {
                return cache.copy_tree_from_store(tree.id, self.store);
            }
            for note in notes {
                self.log.message(Level::Progress, &note);
            }
            self.in_scratch(|scratch| self.export(tree, scratch))
        };
        cache.lookup_or_insert(&format!("tree-{}", tree.id), || make().map(|()| tree.id)).map(drop)
    }

    fn export(&self, tree: &ExportedTree<'_>, scratch: &Path) -> Result<()> {
        let id = tree.id;
        ensure!(!tree.command.is_empty(), "the tree {id} is not at hand, and its command is empty");
        let argv = [&self.settings.git.launcher[..], &tree.command].concat();
        let shown = serde_json::json!(argv);
        if !self.settings.allow_commands {
            let refusal = Diagnostic::new(
                "its tree comes from a command, which would run outside the sandbox",
            )
            .note(format!("the command is {shown}"))
            .note(format!("it sets the variables {}", serde_json::json!(tree.environment)))
            .help("if you trust it, pass --allow-fetch-commands");
            bail!(refusal);
        }
        self.log.message(Level::Progress, &format!("Exporting the tree {}", tree.id));
        let mut environment: command::CommandEnvironment =
            tree.environment.iter().map(|(name, value)| (name.into(), value.into())).collect();
        let inherit = tree.inherit.iter().chain(&self.settings.locations.extra_inherit);
        environment.extend(command::inherited(inherit.map(String::as_str)));
        let finished = command::run(&argv, environment, scratch, Stdio::null())?;
        let mut trees = TreeCollector::default();
        let top = TreeBuilder::of_directory(scratch, &mut trees)?
            .finish(SymlinkPolicy::Keep, &mut trees)?;
        // The id is all that counts: with the tree there, even a command that failed has served.
        let Some(path) = trees.path_to(tree.id, top) else {
            let mut failure = Diagnostic::new(format!("its command did not write the tree {id}"))
                .note(format!("the command {shown} ended with {}", finished.status))
                .note(format!("its directory holds the tree {top}"));
            for (name, stream) in [("output", finished.stdout), ("error", finished.stderr)] {
                let text = command::excerpt(&stream)?;
                if !text.is_empty() {
                    failure.notes.push(format!("standard {name}:\n{text}"));
                }
            }
            bail!(failure);
        };
        let found = self.imported(&scratch.join(path), SymlinkPolicy::Keep)?.tree;
        ensure!(found == tree.id, "what its command wrote changed after the command had ended");
        Ok(())
    }
}

/// Keeps the trees of a directory and none of its files, in order to find one of them.
#[derive(Default)]
struct TreeCollector(HashMap<Hash, Tree>);

impl TreeCollector {
    fn path_to(mut self, wanted: Hash, top: Hash) -> Option<PathBuf> {
        let mut pending = vec![(top, PathBuf::new())];
        while let Some((hash, path)) = pending.pop() {
            let Some(tree) = self.0.remove(&hash) else { continue };
            if hash == wanted {
                return Some(path);
            }
            pending.extend(tree.entries.iter().map(|entry| (entry.hash, path.join(&entry.name))));
        }
        None
    }
}

impl ObjectSink for TreeCollector {
    fn put(&mut self, kind: Kind, content: &[u8]) -> Result<Hash> {
        let hash = Hash::of(kind, content);
        if kind == Kind::Tree {
            self.0.insert(hash, Tree::decode(content)?);
        }
        Ok(hash)
    }

    fn put_file(&mut self, file: &mut File, executable: bool) -> Result<Hash> {
        HashOnlySink.put_file(file, executable)
    }
}
