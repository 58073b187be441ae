//! Resolves paths as the kernel does, classifies them, and records each step taken on the host or
//! among the inputs.
//!
//! The worker shares its root with the action, so both find the same files. A link at the end of a
//! path is always followed, because recording one file too many costs at most a rerun.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use rustix::fs::{self, FileType};
use rustix::io::Errno;
use rustix::process::Pid;

use super::inputs::UsedInputs;
use super::unshown::UnshownPaths;
use crate::action::{FoundFile, InputAccess, PathAccess, PathUse};
use crate::files;
use crate::view::{HostView, ViewAccess, Visibility};

/// The kernel follows no more links than this in one path.
const MAX_LINKS: usize = 40;
/// This limit on the recorded paths bounds the worker's memory.
const MAX_PATHS: usize = 1_000_000;

#[derive(Clone, PartialEq, Eq)]
pub enum PathTarget {
    Missing,
    File,
    Directory,
    Link(Vec<u8>),
    Special,
}

/// The place to which a path led.
pub struct ResolvedPath {
    /// The path without links. From a missing component on, it is spelt as the action spelt it.
    pub path: Vec<u8>,
    pub node: PathTarget,
    pub class: PathClass,
    /// If the action named a link that Landlock let it follow, this is that link.
    pub denied_link: Option<Vec<u8>>,
}

pub struct PathResolver {
    pub classifier: Arc<PathClassifier>,
    /// This caches the paths that an action cannot change. Those of the host also have their use.
    known: FxHashMap<Vec<u8>, (PathTarget, PathClass, Option<PathUse>)>,
    /// These paths among the inputs are directories. Once the action has begun to remove or move
    /// directories, there is no telling when each call takes effect, and none is remembered.
    directories: Option<FxHashSet<Vec<u8>>>,
    pub inputs: UsedInputs,
    pub unshown: UnshownPaths,
    pub unshown_links: BTreeMap<OsString, OsString>,
}

impl ResolvedPath {
    /// The path that the user would have to expose.
    pub fn wanted(&self) -> &[u8] {
        self.denied_link.as_ref().unwrap_or(&self.path)
    }
}

impl PathResolver {
    pub fn new(classifier: Arc<PathClassifier>) -> Self {
        let (known, inputs, unshown, unshown_links) = Default::default();
        let directories = Some(FxHashSet::default());
        Self { classifier, known, directories, inputs, unshown, unshown_links }
    }

    /// Prepares for a call that changes or removes what is at `end`.
    pub fn expect_change(&mut self, end: Option<&ResolvedPath>) {
        if end.is_none_or(|it| (it.class, &it.node) == (PathClass::Inputs, &PathTarget::Directory))
        {
            self.directories = None;
        }
    }

    /// Resolves `path` from `start`, which must contain no link. Returns `None` if the path runs
    /// through a file or through too many links.
    pub fn follow(
        &mut self,
        start: &[u8],
        path: &[u8],
        caller: Pid,
    ) -> io::Result<Option<ResolvedPath>> {
        // The root is the empty path.
        let mut at = Vec::with_capacity(start.len() + 1 + path.len());
        at.extend_from_slice(start.strip_suffix(b"/").unwrap_or(start));
        let (mut way, mut denied_link) = (Cow::from(path), None);
        for _ in 0..=MAX_LINKS {
            if way.starts_with(b"/") {
                at.clear();
            }
            let (node, class, rest) = self.walk(&mut at, &way, caller)?;
            if self.unshown.count() >= MAX_PATHS {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            // Under Landlock, a look at a directory gives the same in any view.
            let is_plain = (class, &node) == (PathClass::Denied, &PathTarget::Directory);
            if node != PathTarget::Missing && !is_plain {
                self.unshown.record(&at, class, ViewAccess::Looked);
            }
            match node {
                PathTarget::Link(target) => {
                    if class == PathClass::Denied && rest.is_empty() {
                        denied_link.get_or_insert_with(|| at.clone());
                    }
                    if matches!(class, PathClass::Synthetic | PathClass::Temporary) {
                        let [link, target] =
                            [&at, &target].map(|it| OsString::from_vec(it.clone()));
                        self.unshown_links.insert(link, target);
                    }
                    go_up(&mut at);
                    way = [&target, rest].concat().into();
                }
                // Through `/proc`, a directory that has been removed still leads to its parent.
                PathTarget::Missing if at.ends_with(b" (deleted)") && leads_up(rest) => {
                    return Err(io::Error::other("its path leads through a removed directory"));
                }
                PathTarget::Missing => {
                    at.extend_from_slice(rest);
                    self.unshown.record(&at, class, ViewAccess::Missed);
                    return Ok(Some(ResolvedPath { path: at, node, class, denied_link }));
                }
                _ => {
                    return Ok(rest.is_empty().then_some(ResolvedPath {
                        path: at,
                        node,
                        class,
                        denied_link,
                    }));
                }
            }
        }
        Ok(None)
    }

    /// Follows `way` from `at` for as long as it names directories, and returns the rest of it.
    fn walk<'a>(
        &mut self,
        at: &mut Vec<u8>,
        way: &'a [u8],
        caller: Pid,
    ) -> io::Result<(PathTarget, PathClass, &'a [u8])> {
        let mut done = 0;
        for name in way.split(|byte| *byte == b'/') {
            let rest = &way[done + name.len()..];
            done += name.len() + 1;
            match name {
                b"" | b"." => continue,
                b".." => {
                    self.unshown.record(at, self.classifier.locate(at).0, ViewAccess::Looked);
                    go_up(at);
                }
                _ => {
                    at.push(b'/');
                    at.extend_from_slice(name);
                    match self.step(at, caller)? {
                        (PathTarget::Directory, _) => {}
                        (node, class) => return Ok((node, class, rest)),
                    }
                }
            }
        }
        let (node, class) = self.step(at, caller)?;
        Ok((node, class, &[]))
    }

    fn step(&mut self, path: &[u8], caller: Pid) -> io::Result<(PathTarget, PathClass)> {
        if let Some((node, class, _)) = self.known.get(path) {
            return Ok((node.clone(), *class));
        }
        if self.directories.as_ref().is_some_and(|known| known.contains(path)) {
            return Ok((PathTarget::Directory, PathClass::Inputs));
        }
        let (class, inner) = self.classifier.locate(path);
        let (node, found) = match path {
            b"/proc/self" | b"/proc/thread-self" => link_to(caller.to_string().into()),
            b"" => target_at(b"/")?,
            _ => target_at(path)?,
        };
        if class == PathClass::Inputs {
            self.inputs.record(path, inner, InputAccess::Type);
            // An action that has locked us out of a directory may itself be working inside it.
            if found == FoundFile::Denied {
                self.inputs.record_all();
            }
            if let Some(known) = self.directories.as_mut().filter(|it| it.len() < MAX_PATHS) {
                known.extend((node == PathTarget::Directory).then(|| path.to_vec()));
            }
        }
        // Landlock does not keep a link from being followed.
        let is_used = matches!(
            (class, &node),
            (PathClass::Host, _) | (PathClass::Denied, PathTarget::Link(_))
        );
        if is_used || class == PathClass::Synthetic {
            if self.known.len() >= MAX_PATHS {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            let used = is_used.then_some(PathUse { access: PathAccess::Looked, found });
            self.known.insert(path.into(), (node.clone(), class, used));
        }
        Ok((node, class))
    }

    /// Records that the action learnt more than the type of what is at `end`, if that is an input.
    pub fn use_input(&mut self, end: Option<&ResolvedPath>, access: InputAccess) {
        if let Some(end) = end.filter(|it| it.class == PathClass::Inputs)
            && end.node != PathTarget::Missing
        {
            self.inputs.record(&end.path, self.classifier.locate(&end.path).1, access);
        }
    }

    /// Records that the action also read what is at `end`.
    pub fn read(&mut self, end: &ResolvedPath) {
        self.use_input(Some(end), InputAccess::Content);
        if end.class == PathClass::Denied {
            self.unshown.record(end.wanted(), end.class, ViewAccess::Missed);
        } else if end.node == PathTarget::Directory {
            self.unshown.record(&end.path, end.class, ViewAccess::Listed);
        } else if (end.class, &end.node) == (PathClass::Synthetic, &PathTarget::File) {
            self.unshown.record(&end.path, end.class, ViewAccess::Read);
        }
        if end.node != PathTarget::Missing
            && let Some((_, _, Some(used))) = self.known.get_mut(&end.path)
        {
            used.access = PathAccess::Read;
        }
    }

    pub fn used(self) -> BTreeMap<OsString, PathUse> {
        let used = self.known.into_iter();
        used.filter_map(|(path, (_, _, how))| Some((OsString::from_vec(path), how?))).collect()
    }
}

fn go_up(path: &mut Vec<u8>) {
    path.truncate(path.iter().rposition(|byte| *byte == b'/').unwrap_or(0));
}

fn leads_up(path: &[u8]) -> bool {
    path.split(|byte| *byte == b'/').any(|name| name == b"..")
}

fn target_at(path: &[u8]) -> io::Result<(PathTarget, FoundFile)> {
    let target = fs::lstat(path).and_then(|status| {
        let node = match files::type_of(&status) {
            FileType::RegularFile => PathTarget::File,
            FileType::Directory => PathTarget::Directory,
            FileType::Symlink => return Ok(link_to(fs::readlink(path, Vec::new())?.into_bytes())),
            _ => PathTarget::Special,
        };
        Ok((node, FoundFile::Inode { device: status.st_dev, number: status.st_ino }))
    });
    match target {
        // The action cannot look where we cannot, and its own files may vanish at any moment.
        Err(Errno::ACCESS) => Ok((PathTarget::Missing, FoundFile::Denied)),
        Err(Errno::NOENT | Errno::NOTDIR | Errno::INVAL | Errno::SRCH) => {
            Ok((PathTarget::Missing, FoundFile::Nothing))
        }
        target => Ok(target?),
    }
}

fn link_to(target: Vec<u8>) -> (PathTarget, FoundFile) {
    (PathTarget::Link(target.clone()), FoundFile::Link(OsString::from_vec(target)))
}

/// Who provides a path that an action can name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathClass {
    /// The path is the host's, and read-only.
    Host,
    /// The path is in the root that a strict sandbox shows in place of the host's. It never
    /// changes.
    Synthetic,
    /// The path is in the part of the host in which Landlock lets nothing be opened.
    Denied,
    /// The path is in the action's root.
    Inputs,
    /// The path is in one of the action's temporary directories, which hide the host's.
    Temporary,
    /// The path is in `/proc` or in the worker's directory, or is a device that the action is given.
    Own,
}

pub struct PathClassifier {
    /// A path has the class of the longest of these prefixes that it has. The longest come first.
    parts: Vec<(Vec<u8>, PathClass)>,
    rest: PathClass,
    /// Whether the action's root stands in for a build directory.
    pub is_in_place: bool,
}

impl PathClassifier {
    pub fn new(rest: PathClass, view: &HostView) -> Self {
        let mut classifier = Self { parts: Vec::new(), rest, is_in_place: view.root.is_some() };
        for path in &view.system {
            classifier.assign(path, PathClass::Host);
        }
        for (path, visibility) in view.iter() {
            match visibility {
                Visibility::System | Visibility::Exposed => {
                    classifier.assign(path, PathClass::Host)
                }
                Visibility::Masked => classifier.assign(path, rest),
                Visibility::Link(_) => {}
            }
        }
        classifier
    }

    pub fn assign(&mut self, path: &Path, class: PathClass) {
        let path = path.as_os_str().as_bytes();
        let place = self.parts.partition_point(|(other, _)| other.len() > path.len());
        self.parts.insert(place, (path.into(), class));
    }

    /// Classifies an absolute path that contains no link, and also returns it without its prefix.
    pub fn locate<'a>(&self, path: &'a [u8]) -> (PathClass, &'a [u8]) {
        let within = |(top, class): &(Vec<u8>, PathClass)| match path.strip_prefix(&top[..])? {
            rest @ [] | [b'/', rest @ ..] => Some((*class, rest)),
            _ => None,
        };
        self.parts.iter().find_map(within).unwrap_or((self.rest, path))
    }
}
