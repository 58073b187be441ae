//! The objects of a git repository, read without a checkout.
//!
//! Only the object database is used. So attributes, filters and `autocrlf` change nothing, and it
//! does not matter how references are stored, or who owns the repository.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use git2::{Config, ErrorCode, ObjectType, Odb, Oid, Repository};
use rustc_hash::FxHashSet;

use crate::{Hash, Kind, Object, Tree, TreeEntry};

pub struct GitObjects {
    path: PathBuf,
    objects: PathBuf,
    database: Odb<'static>,
}

impl GitObjects {
    /// Opens the repository at `path`, or the one whose work tree contains `path`.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let objects = object_directory(path)?;
            let database = Odb::new().map_err(without_code)?;
            let text = objects.to_str().context("its path is not UTF-8")?;
            database.add_disk_alternate(text).map_err(without_code)?;
            anyhow::Ok(Self { path: path.to_owned(), objects, database })
        };
        open().with_context(|| format!("cannot open the git repository {}", path.display()))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Returns the object with its size, if the repository has it.
    pub fn find(&self, hash: Hash, kind: Kind) -> Result<Option<Object>> {
        let header = self.look_for(hash, |id| self.database.read_header(id))?;
        let size =
            header.filter(|(_, found)| *found == object_type(kind)).map(|(size, _)| size as u64);
        Ok(size.map(|size| Object { hash, size, kind }))
    }

    /// Returns the object's content, which libgit2 has checked against its id.
    pub fn read(&self, hash: Hash, kind: Kind) -> Result<Option<Vec<u8>>> {
        let object = self.look_for(hash, |id| self.database.read(id))?;
        let object = object.filter(|object| object.kind() == object_type(kind));
        Ok(object.map(|object| object.data().to_vec()))
    }

    pub fn read_tree(&self, hash: Hash) -> Result<Tree> {
        let bytes = self.read(hash, Kind::Tree)?.with_context(|| self.lacks(hash, Kind::Tree))?;
        let repository = self.path.display();
        Tree::decode(&bytes).with_context(|| format!("the tree {hash} in {repository} is invalid"))
    }

    /// Returns the tree of a commit, or of the commit that an annotated tag stands for.
    pub fn tree_of_commit(&self, mut hash: Hash) -> Result<Option<Hash>> {
        while let Some(object) = self.look_for(hash, |id| self.database.read(id))? {
            // A commit starts with its tree, and a tag with what it names.
            let named = |key: &str| {
                let id = object.data().strip_prefix(key.as_bytes()).and_then(|it| it.get(..40));
                String::from_utf8_lossy(id.unwrap_or_default()).parse::<Hash>()
            };
            match object.kind() {
                ObjectType::Commit => return named("tree ").map(Some),
                ObjectType::Tag => hash = named("object ")?,
                other => bail!("{hash} is a {other}, not a commit"),
            }
        }
        Ok(None)
    }

    /// Says whether the repository is a partial clone, which may have a tree without its content.
    pub fn is_partial_clone(&self) -> bool {
        let mut packs =
            std::fs::read_dir(self.objects.join("pack")).into_iter().flatten().flatten();
        packs.any(|file| file.path().extension().is_some_and(|it| it == "promisor"))
    }

    /// Fails unless the repository has the tree with all that is in it.
    pub fn check_complete(&self, tree: Hash) -> Result<()> {
        let (mut pending, mut seen) = (vec![tree], FxHashSet::default());
        while let Some(tree) = pending.pop() {
            for TreeEntry { hash, kind, .. } in self.read_tree(tree)?.entries {
                if kind != Kind::Tree {
                    ensure!(self.find(hash, kind)?.is_some(), self.lacks(hash, kind));
                } else if seen.insert(hash) {
                    pending.push(hash);
                }
            }
        }
        Ok(())
    }

    /// Returns the message for an object that should be in the repository.
    pub fn lacks(&self, hash: Hash, kind: Kind) -> String {
        let what = if kind == Kind::Tree { "has no tree" } else { "lacks the object" };
        let reason = "; it is a partial clone, which has only what was checked out";
        let reason = if self.is_partial_clone() { reason } else { "" };
        format!("the git repository {} {what} {hash}{reason}", self.path.display())
    }

    fn look_for<T>(
        &self,
        hash: Hash,
        read: impl FnOnce(Oid) -> Result<T, git2::Error>,
    ) -> Result<Option<T>> {
        let Hash::Git(id) = hash else { return Ok(None) };
        match Oid::from_bytes(&id).and_then(read) {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.code() == ErrorCode::NotFound => Ok(None),
            Err(error) => {
                Err(anyhow!("cannot read {hash} from {}: {}", self.path.display(), error.message()))
            }
        }
    }
}

/// Finds the objects without opening the repository, which libgit2 refuses for every extension that
/// it does not know.
fn object_directory(path: &Path) -> Result<PathBuf> {
    let own = Repository::discover_path(path, [""; 0]).map_err(without_code)?;
    // A linked work tree names the directory that it shares with the main one.
    let shared = std::fs::read_to_string(own.join("commondir")).unwrap_or_default();
    let common = own.join(shared.trim_end());
    let config = Config::open(&common.join("config"));
    if let Ok(format) = config.and_then(|config| config.get_string("extensions.objectformat")) {
        ensure!(format == "sha1", "its ids are {format}; describe it in a repos.json to use it");
    }
    Ok(common.join("objects"))
}

fn without_code(error: git2::Error) -> anyhow::Error {
    anyhow!("{}", error.message())
}

fn object_type(kind: Kind) -> ObjectType {
    if kind == Kind::Tree { ObjectType::Tree } else { ObjectType::Blob }
}
