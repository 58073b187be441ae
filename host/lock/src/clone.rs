//! Replaces the workspace root of a repository by a copy that the user can edit.
//!
//! Invariant: nothing that exists is overwritten, and a copy appears whole or not at all.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use belljar_report::{Diagnostic, Field, Place};
use belljar_repos::config::{ReposConfig, RootDescription, WorkspaceRoot, resolve_path};
use belljar_store::Hash;

use crate::{Importer, trees};

pub struct CloneRequest {
    /// The path is absolute, so that the configuration means the same from every directory.
    destination: PathBuf,
    start: String,
    /// These bindings lead from `start` to the repository that is cloned.
    bindings: Vec<String>,
    place: Place,
}

impl CloneRequest {
    /// Reads a map from each destination to a repository and a list of bindings. A relative
    /// destination starts at `base`.
    pub fn read_all(map: Field, base: &Path) -> Result<Vec<Self>> {
        let read = |(destination, field): (&str, Field)| {
            let [start, bindings] = field.items()?[..] else {
                bail!(field.error("expected a list of a repository and a list of bindings"));
            };
            Ok(Self {
                destination: resolve_path(base, destination),
                start: start.string()?.into(),
                bindings: bindings.strings()?,
                place: field.place(),
            })
        };
        let mut requests = map.members()?.into_iter().map(read).collect::<Result<Vec<_>>>()?;
        requests.sort_by(|a, b| a.destination.cmp(&b.destination));
        let is_nested = |[a, b]: &&[Self; 2]| b.destination.starts_with(&a.destination);
        if let Some([_, inner]) = requests.array_windows().find(is_nested) {
            bail!(inner.error("this clone would be in the directory of another clone".into()));
        }
        Ok(requests)
    }

    pub(crate) fn check_destination(&self) -> Result<(), Diagnostic> {
        let destination = self.destination.display();
        let reason = match fs::read_dir(&self.destination).map(|mut entries| entries.next()) {
            Ok(None) => return Ok(()),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            Ok(Some(_)) => "it is not empty".to_owned(),
            Err(error) => error.to_string(),
        };
        Err(self.error(format!("cannot clone into {destination}: {reason}")))
    }

    fn target<'a>(&'a self, config: &'a ReposConfig) -> Result<&'a str, Diagnostic> {
        let find = |name: &str| {
            config.repositories.get(name).ok_or_else(|| {
                let error = self.error(format!("there is no repository {name:?}"));
                error.suggest(name, config.repositories.keys().map(String::as_str))
            })
        };
        let follow = |name: &'a str, binding: &String| {
            let bindings = find(name)?.bindings.as_ref();
            bindings.and_then(|all| all.get(binding)).map(String::as_str).ok_or_else(|| {
                let known = bindings.into_iter().flatten().map(|(known, _)| known.as_str());
                self.error(format!("{name:?} has no binding {binding:?}")).suggest(binding, known)
            })
        };
        let target = self.bindings.iter().try_fold(self.start.as_str(), follow)?;
        find(target).map(|_| target)
    }

    fn error(&self, message: String) -> Diagnostic {
        Diagnostic::new(message).at(self.place.clone())
    }
}

impl Importer<'_> {
    /// Makes the clones, and returns the repositories that must keep their names.
    pub(crate) fn clone_all(
        &self,
        requests: &[CloneRequest],
        config: &mut ReposConfig,
    ) -> Result<Vec<String>> {
        let owners = config.root_owners()?;
        // Everything is fetched before anything is written.
        let mut clones = Vec::new();
        for request in requests {
            let target = request.target(config)?;
            let fetched = self.fetch(owners[target], &request.destination, config);
            let (tree, root) = fetched.map_err(|error| {
                let error = Diagnostic::from_error(&error).at(request.place.clone());
                let message = format!("cannot clone {target:?}: {}", error.message);
                Diagnostic { message, ..error }
            })?;
            clones.push((request, target.to_owned(), tree, root));
        }
        let mut keep = Vec::new();
        for (CloneRequest { destination, start, .. }, target, tree, root) in clones {
            let shown = destination.display();
            self.write(tree, destination).with_context(|| format!("cannot clone into {shown}"))?;
            self.log.info(&format!("Cloned {target:?} into {shown}"));
            config.repositories.entry(target.clone()).and_modify(|repository| {
                repository.root = WorkspaceRoot::Described(root);
                repository.drop_unknown_keys();
            });
            keep.extend([start.clone(), target]);
        }
        Ok(keep)
    }

    /// Fetches the root of `owner`. Returns the tree to write, and the root that names the copy.
    fn fetch(
        &self,
        owner: &str,
        destination: &Path,
        config: &ReposConfig,
    ) -> Result<(Hash, RootDescription)> {
        let original = config.repositories.get(owner).and_then(|owner| owner.description());
        let original = original.with_context(|| format!("there is no repository {owner:?}"))?;
        // Links stay as they are in the copy. The new root has the pragma that treats them.
        let mut whole = original.clone();
        whole.0.remove("pragma");
        let mut path = destination.to_owned();
        let tree = match original.kind() {
            "file" => {
                self.tree_of_directory(&self.base.join(original.text("path").unwrap_or(".")))?
            }
            "computed" | "tree structure" => bail!("its root exists only during a build"),
            "distdir" => self.tree_of(&whole, config.clone())?,
            "git" => {
                path.extend(original.text("subdir"));
                whole.0.remove("subdir");
                self.tree_of(&whole, ReposConfig::default())?
            }
            _ => self.tree_of(&whole, ReposConfig::default())?,
        };
        let root = RootDescription::of_directory(&belljar_path::normalise(&path.to_string_lossy()));
        Ok((tree, root.with_pragmas_of(original, &["special", "to_git"])))
    }

    fn write(&self, tree: Hash, destination: &Path) -> Result<()> {
        let parent = destination.parent().unwrap_or(destination);
        fs::create_dir_all(parent)?;
        let staging = tempfile::tempdir_in(parent)?;
        let copy = staging.path().join("clone");
        trees::write(self.store, tree, &copy)?;
        // This replaces an empty directory, and nothing else.
        Ok(fs::rename(copy, destination)?)
    }
}
