//! Gets hold of a project, and pins it to its content.
//!
//! Once a commit or an archive has its id, it is fetched as any root would be. So the same
//! checks and limits apply, and a later build finds it in the cache.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use belljar_path::{join, normalise};
use belljar_report::{Diagnostic, JsonFile, Log, MAX_FILE_BYTES, read_limited};
use belljar_repos::config::{ReposConfig, RepositoryConfig, RootDescription, WorkspaceRoot};
use belljar_repos::url::without_password;
use belljar_repos::{Downloader, FetchSettings, Fetcher, ReposFile, RepositorySelection};
use belljar_store::{GitObjects, Hash, Kind, Store, SymlinkPolicy, TreeBuilder};
use serde_json::{Value, json};

use crate::command::{ImportCommand, arguments};
use crate::source::{ArchiveImport, CommandImport, ConfigLocation, GitImport, ImportOrigin};
use crate::trees;

/// Imports the repositories of other projects.
pub struct Importer<'a> {
    fetcher: Fetcher<'a>,
    pub(crate) store: &'a Store,
    pub(crate) settings: &'a FetchSettings,
    /// Relative paths start in this directory, which is absolute.
    pub(crate) base: &'a Path,
    pub(crate) log: &'a dyn Log,
}

pub(crate) enum Checkout {
    Directory(String),
    Pinned {
        /// This root stands for all of `tree`. A "git tree" gets its id when it is relocated.
        root: RootDescription,
        tree: Hash,
        /// The project is in this directory of the tree.
        subdir: String,
        /// Messages call the project by this name.
        name: String,
    },
}

impl<'a> Importer<'a> {
    pub fn new(
        store: &'a Store,
        settings: &'a FetchSettings,
        base: &'a Path,
        log: &'a dyn Log,
    ) -> Self {
        Self { fetcher: Fetcher::new(store, settings, log), store, settings, base, log }
    }

    pub(crate) fn check_out(&self, origin: &ImportOrigin) -> Result<Checkout> {
        match origin {
            ImportOrigin::Directory(path) => Ok(Checkout::Directory(path.into())),
            ImportOrigin::Branch(branch) => self.branch(branch),
            ImportOrigin::Archive(archive) => self.archive(archive),
            ImportOrigin::Export(export) => self.export(export),
        }
    }

    pub(crate) fn branch(&self, source: &GitImport) -> Result<Checkout> {
        let GitImport { url, branch, mirrors, inherit, .. } = source;
        let head_at = |url: &str| self.settings.head_of(url, branch, inherit, self.base);
        let head = || self.first_that_works(url, mirrors, head_at);
        let commit = source.commit.map_or_else(head, Ok)?.to_string();
        let name = without_password(url);
        self.log.info(&format!("Importing the commit {commit} of {name}"));
        let root = RootDescription::new("git")
            .with("repository", &**url)
            .with("branch", &**branch)
            .with("commit", commit)
            .with_list("mirrors", mirrors)
            .with_list("inherit env", inherit);
        let tree = self.tree_of(&root, ReposConfig::default())?;
        Ok(Checkout::Pinned { root, tree, subdir: String::new(), name })
    }

    fn archive(&self, source: &ArchiveImport) -> Result<Checkout> {
        let content = source.content.map_or_else(|| self.download(source), Ok)?.to_string();
        let name = without_password(&source.url);
        self.log.info(&format!("Importing the archive {content} from {name}"));
        let root = RootDescription::new(source.kind)
            .with("fetch", &*source.url)
            .with("content", content)
            .with_list("mirrors", &source.mirrors);
        let root = source.checksums.0.iter().fold(root, |root, (key, sum)| root.with(key, &**sum));
        let tree = self.tree_of(&root, ReposConfig::default())?;
        Ok(Checkout::Pinned { root, tree, subdir: source.subdir.clone(), name })
    }

    /// Stores an archive whose id is not known yet.
    fn download(&self, source: &ArchiveImport) -> Result<Hash> {
        let downloader = Downloader::new(&self.settings.tls)?;
        let mut file = tempfile::tempfile_in(self.store.scratch_directory()?)?;
        self.first_that_works(&source.url, &source.mirrors, |url| {
            downloader.download(url, &mut file, self.log)?;
            source.checksums.verify(&mut file)?;
            Ok(self.store.put_file(&mut file, false)?.hash)
        })
    }

    fn export(&self, source: &CommandImport) -> Result<Checkout> {
        let mut command = source.command.clone();
        if source.is_generator {
            let directory = self.store.scratch_directory()?;
            command.argv =
                command.run_for_json(&directory, "", self.settings, self.log, arguments)?;
        }
        let directory = self.store.scratch_directory()?;
        command.run(&directory, "", self.settings)?;
        let tree = self.tree_of_directory(&directory)?;
        self.log.info(&format!("Importing the tree {tree} from {}", json!(command.argv)));
        let ImportCommand { argv, environment, inherit, .. } = command;
        let root = RootDescription::new("git tree")
            .with("cmd", argv)
            .with("env", Value::from_iter(environment))
            .with_list("inherit env", &inherit);
        let (subdir, name) = (source.subdir.clone(), format!("<tree {tree}>"));
        Ok(Checkout::Pinned { root, tree, subdir, name })
    }

    /// Sets up a content-fixed root, whose tree can then be read through the store. `others`
    /// has the repositories that the root may name.
    pub(crate) fn tree_of(&self, root: &RootDescription, mut others: ReposConfig) -> Result<Hash> {
        let longest = others.repositories.keys().map(String::len).max().unwrap_or_default();
        let name = "?".repeat(longest + 1);
        let root = RepositoryConfig::new(WorkspaceRoot::Described(root.clone()));
        others.repositories.insert(name.clone(), root);
        let file = JsonFile::parse("", others.to_json().to_string().as_bytes(), self.log)?;
        let configuration = ReposFile { file, base: self.base.to_owned() };
        let selection =
            RepositorySelection { main: Some(name.clone()), ..RepositorySelection::default() };
        let set_up = self.fetcher.set_up(&configuration, &selection).map_err(|error| {
            // The user has never seen this configuration, or this name.
            let error = Diagnostic::from_error(&error);
            let message = error.message.replacen(&format!("repository {name:?}: "), "", 1);
            Diagnostic { message, labels: Vec::new(), ..error }
        })?;
        let result: Value = serde_json::from_slice(&self.store.read(set_up.id, Kind::File)?)?;
        let root = result["repositories"][&name]["workspace_root"].clone();
        let (_kind, tree, repository): (String, String, PathBuf) =
            serde_json::from_value(root).context("its root is not a tree that can be fetched")?;
        self.store.add_repository(Arc::new(GitObjects::open(&repository)?));
        tree.parse()
    }

    pub(crate) fn tree_of_directory(&self, path: &Path) -> Result<Hash> {
        let mut store = self.store;
        TreeBuilder::of_directory(path, &mut store)?.finish(SymlinkPolicy::Keep, &mut store)
    }

    fn first_that_works<T>(
        &self,
        url: &str,
        mirrors: &[String],
        fetch: impl FnMut(&str) -> Result<T>,
    ) -> Result<T> {
        let failure = Diagnostic::new(format!("cannot fetch {}", without_password(url)));
        self.settings.locations.try_each(url, mirrors, failure, fetch)
    }
}

impl Checkout {
    /// Reads the project's own configuration.
    pub fn config(&self, file: &ConfigLocation, importer: &Importer) -> Result<JsonFile> {
        let candidates = match file {
            ConfigLocation::Usual => ReposFile::USUAL_PATHS.to_vec(),
            ConfigLocation::At(path) => vec![path.as_str()],
            ConfigLocation::Plain { special } => {
                let mut root = RootDescription::of_directory(".");
                root.set_pragma("special", special.clone().map(Value::from));
                let config = json!({"repositories": {"": {"repository": root.0}}}).to_string();
                return Ok(JsonFile::parse("<plain>", config.as_bytes(), importer.log)?);
            }
        };
        for path in &candidates {
            if let Some(config) = self.read(path, importer)? {
                return Ok(config);
            }
        }
        let error = Diagnostic::new(format!("{} has no {}", self.name(), candidates.join(" or ")));
        bail!(error.help("name its configuration file, or import it as a plain repository"))
    }

    fn read(
        &self,
        path: &str,
        Importer { store, base, log, .. }: &Importer,
    ) -> Result<Option<JsonFile>> {
        let (name, file) = match self {
            Self::Directory(directory) => {
                ensure!(
                    !directory.is_empty() && base.join(directory).is_dir(),
                    "there is no directory {directory}"
                );
                let name = join(directory, path);
                let file = base.join(&name);
                if !file.is_file() {
                    return Ok(None);
                }
                (name, file)
            }
            Self::Pinned { tree, subdir, name, .. } => {
                let path = join(subdir, path);
                let found = trees::find(store, *tree, path.as_ref())?;
                let Some((hash, kind)) = found.filter(|(_, kind)| *kind != Kind::Tree) else {
                    return Ok(None);
                };
                (format!("{name}:{}", normalise(&path)), store.file(hash, kind)?)
            }
        };
        let text = File::open(file).and_then(|file| read_limited(file, MAX_FILE_BYTES));
        let text = text.with_context(|| format!("cannot read {name}"))?;
        Ok(Some(JsonFile::parse(name, &text, *log)?))
    }

    /// Returns the root by which another project reaches a "file" root of this one.
    pub fn relocate(&self, file: &RootDescription, importer: &Importer) -> Result<RootDescription> {
        let path = file.text("path").unwrap_or(".");
        let (root, tree, path) = match self {
            Self::Directory(directory) => {
                return Ok(file.clone().with("path", join(directory, &normalise(path))));
            }
            Self::Pinned { root, tree, subdir, .. } => {
                (root, *tree, normalise(&join(subdir, path)).into_owned())
            }
        };
        let root = root.clone().with_pragmas_of(file, &["special", "absent"]);
        if root.kind() == "git tree" {
            let Some((id, Kind::Tree)) = trees::find(importer.store, tree, path.as_ref())? else {
                bail!("the command did not write the directory {path:?}");
            };
            return Ok(root.with("id", id.to_string()));
        }
        if belljar_path::is_outside(&path) {
            let (name, log) = (self.name(), importer.log);
            log.warn(&format!("{path:?} is outside {name}, so that root cannot be set up"));
        }
        Ok(if path == "." { root } else { root.with("subdir", path) })
    }

    fn name(&self) -> &str {
        let (Self::Directory(name) | Self::Pinned { name, .. }) = self;
        name
    }
}
