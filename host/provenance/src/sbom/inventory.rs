//! Sorts the files that a build used of one system by the packages that own them.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use belljar_base::checksum;
use belljar_build::host_files::Sha256;
use md5::Md5;
use rustc_hash::FxHashSet;

use super::system::{Distribution, System};

pub struct Inventory {
    pub label: &'static str,
    pub distribution: Distribution,
    /// No path leads through a link.
    pub files: BTreeMap<PathBuf, UsedFile>,
    pub packages: BTreeMap<Package, BTreeSet<PathBuf>>,
    /// These files do not have the checksum that their package gives them.
    pub modified: BTreeSet<PathBuf>,
    /// These last components rule out most of a database's paths without a system call.
    names: FxHashSet<OsString>,
}

pub enum UsedFile {
    /// A program that may be run and not read has no hash.
    Regular(Option<Sha256>),
    Link(PathBuf),
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Package {
    pub name: String,
    pub version: String,
    /// This is the type of its package URL.
    pub kind: &'static str,
    /// These are the qualifiers of that URL, apart from the distribution.
    pub qualifiers: Vec<(&'static str, String)>,
    pub supplier: Option<String>,
    pub licence: Option<String>,
}

impl Inventory {
    pub fn new(system: &System, files: BTreeMap<PathBuf, UsedFile>) -> Self {
        Self {
            label: system.label,
            distribution: system.distribution(),
            names: files.keys().filter_map(|path| Some(path.file_name()?.into())).collect(),
            files,
            packages: BTreeMap::new(),
            modified: BTreeSet::new(),
        }
    }

    /// Notes that a package has a file at `listed`, if that was used. A database may spell the path
    /// through a link, as with `/bin` where that is merged into `/usr`. `checksum` returns the MD5 or
    /// SHA-256 that the file was installed with.
    pub fn claim(
        &mut self,
        system: &System,
        package: &Package,
        listed: &Path,
        checksum: impl FnOnce() -> Option<String>,
    ) {
        let name = listed.file_name().filter(|name| self.names.contains(*name));
        let path = name.and_then(|name| Some(system.resolve(listed.parent()?).ok()?.join(name)));
        let Some((path, file)) = path.and_then(|path| self.files.get_key_value(&path)) else {
            return;
        };
        let is_modified = checksum().is_some_and(|stated| match (file, stated.len()) {
            (UsedFile::Link(_), _) => true,
            (UsedFile::Regular(Some(hash)), 64) => hash.to_string() != stated,
            (UsedFile::Regular(_), 32) => md5(system, path).is_some_and(|it| it != stated),
            _ => false,
        });
        self.modified.extend(is_modified.then(|| path.clone()));
        self.packages.entry(package.clone()).or_default().insert(path.clone());
    }

    pub fn unowned(&self) -> impl Iterator<Item = (&Path, &UsedFile)> {
        let owned: BTreeSet<_> = self.packages.values().flatten().collect();
        let files = self.files.iter().filter(move |(path, _)| !owned.contains(path));
        files.map(|(path, file)| (path.as_path(), file))
    }
}

fn md5(system: &System, path: &Path) -> Option<String> {
    system.open_file(path).and_then(checksum::of::<Md5>).ok().map(hex::encode)
}
