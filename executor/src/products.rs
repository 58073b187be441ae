//! Collects the files that an action has written, for a command that declares no outputs.
//!
//! Invariant: an input that the action has left as it was is never a product. An old tarball that
//! lies in the sources would otherwise pass for a new one, and pass every audit.
//!
//! A product's name is its path from the working directory, without any leading `../`.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::path::{Component, Path, PathBuf};

use cap_std::fs::Dir;
use glob::{MatchOptions, Pattern};
use rustix::fs::{FileType, Mode};

use crate::action::{HOME, InputAccess, InputAccesses};
use crate::collect::{self, CollectError, CollectedOutput, READ, STORE};
use crate::error::{ExecutorError, OutputError, PathContext};
use crate::files::{self, MAX_TREE_DEPTH};
use crate::inputs::{InputTree, StageNode, same_content};
use crate::objects::{ObjectStore, StoredEntry, StoredKind};

/// As in the shell, a wildcard matches neither a `/` nor a leading `.`.
const AS_IN_THE_SHELL: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

pub struct ProductCollector<'a, O: ObjectStore> {
    objects: &'a O,
    cwd: &'a Path,
    /// Each pattern comes with whether it has matched a product.
    patterns: Vec<(Pattern, bool)>,
    /// These paths, from the working directory, are for the message about a pattern without a match.
    written: Vec<PathBuf>,
    products: ProductDirectory<O::Id>,
}

type ProductDirectory<Id> = BTreeMap<OsString, Product<Id>>;

enum Product<Id> {
    Stored(StoredKind, Id),
    Directory(ProductDirectory<Id>),
}

impl<'a, O: ObjectStore> ProductCollector<'a, O> {
    pub fn new(objects: &'a O, cwd: &'a str, patterns: &[String]) -> Result<Self, ExecutorError> {
        let compile = |text: &String| {
            let pattern = Pattern::new(text).map_err(io::Error::other);
            Ok((pattern.during("use the pattern", text)?, false))
        };
        let patterns = patterns.iter().map(compile).collect::<Result<_, ExecutorError>>()?;
        let (written, products) = Default::default();
        Ok(Self { objects, cwd: Path::new(cwd), patterns, written, products })
    }

    /// Stores the products in `root`, whose `inputs` were staged with the mtime `date`.
    pub fn collect(
        mut self,
        root: &Dir,
        inputs: &InputTree<O::Id>,
        date: i64,
    ) -> Result<CollectedOutput<O::Id>, ExecutorError> {
        files::grant(root, Mode::RWXU).during(READ, "")?;
        if let Err(flaw) =
            CollectError::separate(self.visit(root, Some(inputs), "".as_ref(), date))?
        {
            return Ok(Err(flaw));
        }
        if let Some((pattern, _)) = self.patterns.iter().find(|(_, has_matched)| !has_matched) {
            // What a build is run for seldom lies deep among its intermediate files.
            self.written.sort_by_cached_key(|path| (name_of(path).iter().count(), path.clone()));
            let pattern = pattern.to_string();
            return Ok(Err(OutputError::Unmatched { pattern, written: self.written }));
        }
        let id = store(self.objects, self.products).during(STORE, "")?;
        Ok(Ok((StoredKind::Directory, id)))
    }

    fn visit(
        &mut self,
        dir: &Dir,
        inputs: Option<&InputTree<O::Id>>,
        path: &Path,
        date: i64,
    ) -> Result<(), CollectError> {
        if path.iter().count() > MAX_TREE_DEPTH {
            Err(OutputError::TooDeep { path: path.iter().take(2).collect() })?;
        }
        let mut entries = files::list(dir).during(READ, path)?;
        if entries.is_empty() && inputs.is_none() && self.choose(path) {
            return self.add(path, Product::Directory(BTreeMap::new()));
        }
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        for (name, kind) in entries {
            let (input, path) = (inputs.and_then(|tree| tree.get(&name)), path.join(&name));
            let take = match kind {
                // Git rewrites its index even when it is only asked a question.
                _ if path == Path::new(HOME) || (name == ".git" && input.is_some()) => continue,
                FileType::Directory => {
                    let child = files::take_directory(dir, &name).during(READ, &path)?;
                    let inputs = match input {
                        Some(StageNode::Directory(tree)) => Some(&**tree),
                        _ => None,
                    };
                    self.visit(&child, inputs, &path, date)?;
                    continue;
                }
                FileType::RegularFile => collect::file,
                FileType::Symlink => collect::link,
                _ => continue,
            };
            if self.is_written(dir, &name, input, &path, date).during(READ, &path)?
                && self.choose(&path)
            {
                let (kind, id) = take(self.objects, dir, &name, &path)?;
                self.add(&path, Product::Stored(kind, id))?;
            }
        }
        Ok(())
    }

    /// Whether a file or link is other than the `input` that was staged at its path. Its date alone
    /// does not tell, since `mv` and `touch -r` carry that of another input over.
    fn is_written(
        &self,
        dir: &Dir,
        name: &OsStr,
        input: Option<&StageNode<O::Id>>,
        path: &Path,
        date: i64,
    ) -> io::Result<bool> {
        let status = files::status(dir, name)?;
        Ok(match (input, files::type_of(&status)) {
            _ if status.st_mtime != date => true,
            (Some(StageNode::Link(id)), FileType::Symlink) => {
                files::link_target(dir, name)? != self.objects.link_target(id)?
            }
            (Some(StageNode::File { id, executable }), FileType::RegularFile) => {
                let is_same = || {
                    let stored = File::open(self.objects.file(id, *executable)?)?;
                    same_content(files::open_file(dir, name)?, stored)
                };
                (status.st_mode & 0o111 != 0) != *executable
                    || (self.is_wanted(&self.seen_from_cwd(path)) && !is_same()?)
            }
            _ => true,
        })
    }

    /// Notes that `path` was written, and returns whether it is a product.
    fn choose(&mut self, path: &Path) -> bool {
        let path = self.seen_from_cwd(path);
        for (pattern, has_matched) in &mut self.patterns {
            *has_matched |= matches(pattern, &path);
        }
        let is_wanted = self.is_wanted(&path);
        self.written.push(path);
        is_wanted
    }

    fn is_wanted(&self, from_cwd: &Path) -> bool {
        self.patterns.is_empty() || self.patterns.iter().any(|(it, _)| matches(it, from_cwd))
    }

    fn seen_from_cwd(&self, path: &Path) -> PathBuf {
        let shared = self.cwd.iter().zip(path).take_while(|(a, b)| a == b).count();
        let up = self.cwd.iter().skip(shared).map(|_| OsStr::new(".."));
        up.chain(path.iter().skip(shared)).collect()
    }

    fn add(&mut self, path: &Path, product: Product<O::Id>) -> Result<(), CollectError> {
        let path = name_of(&self.seen_from_cwd(path));
        let ambiguous = || OutputError::Ambiguous { path: path.clone() };
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Ok(()) };
        let mut directory = &mut self.products;
        for name in parent {
            match directory.entry(name.into()).or_insert(Product::Directory(BTreeMap::new())) {
                Product::Directory(child) => directory = child,
                Product::Stored(..) => return Err(ambiguous().into()),
            }
        }
        directory.insert(name.into(), product).map_or(Ok(()), |_| Err(ambiguous().into()))
    }
}

/// Marks the `inputs` that are gone from `root`, since no product can tell of them. A directory is
/// marked only if it was moved away, since otherwise each of its files is marked.
pub fn mark_removed<Id: Clone + Eq>(
    root: &Dir,
    inputs: &InputTree<Id>,
    accesses: &mut InputAccesses,
) {
    for (path, access) in accesses.iter_mut().filter(|it| *it.1 >= InputAccess::Content) {
        let path = Path::new(path);
        let input = || inputs.directory(path.parent()?)?.get(path.file_name()?);
        let could_be_gone = match input() {
            Some(StageNode::Directory(_)) => *access == InputAccess::Whole,
            other => other.is_some(),
        };
        let is_gone = |error: io::Error| matches!(error.kind(), NotFound | NotADirectory);
        if could_be_gone && root.symlink_metadata(path).is_err_and(is_gone) {
            *access = InputAccess::Removed;
        }
    }
}

/// Whether the pattern matches `path` or a directory that holds it.
fn matches(pattern: &Pattern, path: &Path) -> bool {
    for above in path.ancestors() {
        let text = above.to_string_lossy();
        if pattern.matches_with(belljar_base::path::or_dot(&text), AS_IN_THE_SHELL) {
            return true;
        }
        // The working directory does not hold what lies above it.
        if above.ends_with("..") {
            break;
        }
    }
    false
}

fn name_of(from_cwd: &Path) -> PathBuf {
    from_cwd.components().skip_while(|part| *part == Component::ParentDir).collect()
}

fn store<O: ObjectStore>(objects: &O, directory: ProductDirectory<O::Id>) -> io::Result<O::Id> {
    let entry = |(name, product)| {
        let (kind, id) = match product {
            Product::Stored(kind, id) => (kind, id),
            Product::Directory(inner) => (StoredKind::Directory, store(objects, inner)?),
        };
        Ok(StoredEntry { name, kind, id })
    };
    objects.put_directory(directory.into_iter().map(entry).collect::<io::Result<_>>()?)
}
