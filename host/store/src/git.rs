//! The objects of a git repository, read without a checkout.
//!
//! Only the object database is used, so attributes, filters and `autocrlf` change nothing.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use git2::{ErrorCode, ObjectType, Odb, Oid, Repository, RepositoryOpenFlags};

use crate::{Hash, Kind, Object, Tree};

pub struct GitObjects {
    path: PathBuf,
    database: Odb<'static>,
}

impl GitObjects {
    /// Opens the repository at `path`, or the one whose work tree contains `path`.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let repository = Repository::open_ext(path, RepositoryOpenFlags::CROSS_FS, [""; 0])?;
            let objects = repository.commondir().join("objects");
            let database = Odb::new()?;
            database.add_disk_alternate(
                objects.to_str().ok_or_else(|| git2::Error::from_str("its path is not UTF-8"))?,
            )?;
            Ok::<_, git2::Error>(database)
        };
        let database = open().map_err(|error| {
            anyhow!("cannot open the git repository {}: {}", path.display(), error.message())
        })?;
        Ok(Self { path: path.to_owned(), database })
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
        let repository = self.path.display();
        let bytes = self.read(hash, Kind::Tree)?;
        let bytes =
            bytes.with_context(|| format!("the git repository {repository} has no tree {hash}"))?;
        Tree::decode(&bytes).with_context(|| format!("the tree {hash} in {repository} is invalid"))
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

fn object_type(kind: Kind) -> ObjectType {
    if kind == Kind::Tree { ObjectType::Tree } else { ObjectType::Blob }
}
