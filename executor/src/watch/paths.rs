//! Resolves paths as the kernel does, classifies them, and records each step taken on the host.
//!
//! The worker shares its root with the action, so both find the same files. A link at the end of a
//! path is always followed, because recording one file too many costs at most a rerun.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use rustix::fs::{self, FileType};
use rustix::io::Errno;
use rustix::process::Pid;

use super::territory::{Region, Territory};
use crate::{PathAccess, files};

/// The kernel follows no more links than this in one path.
const MAX_LINKS: usize = 40;
/// This limit on the recorded paths bounds the worker's memory.
const MAX_PATHS: usize = 1_000_000;

#[derive(Clone, PartialEq, Eq)]
pub enum Node {
    Missing,
    File,
    Directory,
    Link(Vec<u8>),
    Special,
}

/// The place to which a path led.
pub struct End {
    /// The path without links. From a missing component on, it is spelt as the action spelt it.
    pub path: Vec<u8>,
    pub node: Node,
    pub region: Region,
}

pub struct Paths {
    pub territory: Arc<Territory>,
    /// This caches the paths that an action cannot change. Those of the host also have their
    /// access.
    known: FxHashMap<Vec<u8>, (Node, Region, Option<PathAccess>)>,
}

impl Paths {
    pub fn new(territory: Arc<Territory>) -> Self {
        Self { territory, known: FxHashMap::default() }
    }

    /// Resolves `path` from `start`, which must contain no link. Returns `None` if the path runs
    /// through a file or through too many links.
    pub fn follow(&mut self, start: &[u8], path: &[u8], caller: Pid) -> io::Result<Option<End>> {
        // The root is the empty path.
        let mut at = Vec::with_capacity(start.len() + 1 + path.len());
        at.extend_from_slice(start.strip_suffix(b"/").unwrap_or(start));
        let mut way = Cow::from(path);
        for _ in 0..=MAX_LINKS {
            if way.starts_with(b"/") {
                at.clear();
            }
            let (node, region, rest) = self.walk(&mut at, &way, caller)?;
            match node {
                Node::Link(target) => {
                    go_up(&mut at);
                    way = [&target, rest].concat().into();
                }
                Node::Missing => {
                    at.extend_from_slice(rest);
                    return Ok(Some(End { path: at, node, region }));
                }
                _ => return Ok(rest.is_empty().then_some(End { path: at, node, region })),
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
    ) -> io::Result<(Node, Region, &'a [u8])> {
        let mut done = 0;
        for name in way.split(|byte| *byte == b'/') {
            let rest = &way[done + name.len()..];
            done += name.len() + 1;
            match name {
                b"" | b"." => continue,
                b".." => go_up(at),
                _ => {
                    at.push(b'/');
                    at.extend_from_slice(name);
                    match self.step(at, caller)? {
                        (Node::Directory, _) => {}
                        (node, region) => return Ok((node, region, rest)),
                    }
                }
            }
        }
        let (node, region) = self.step(at, caller)?;
        Ok((node, region, &[]))
    }

    fn step(&mut self, path: &[u8], caller: Pid) -> io::Result<(Node, Region)> {
        if let Some((node, region, _)) = self.known.get(path) {
            return Ok((node.clone(), *region));
        }
        let (region, _) = self.territory.locate(path);
        let node = match path {
            b"" => Node::Directory,
            b"/proc/self" | b"/proc/thread-self" => Node::Link(caller.to_string().into()),
            _ => examine(path)?,
        };
        // Landlock does not keep a link from being followed.
        let is_used =
            matches!((region, &node), (Region::Host, _) | (Region::Denied, Node::Link(_)));
        if is_used || region == Region::MadeUp {
            if self.known.len() >= MAX_PATHS {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            self.known
                .insert(path.into(), (node.clone(), region, is_used.then_some(PathAccess::Looked)));
        }
        Ok((node, region))
    }

    /// Records that the action also read the file or directory at `end`.
    pub fn read(&mut self, end: &End) {
        if let Some((Node::File | Node::Directory, _, Some(how))) = self.known.get_mut(&end.path) {
            *how = PathAccess::Read;
        }
    }

    pub fn used(self) -> BTreeMap<OsString, PathAccess> {
        let used = self.known.into_iter();
        used.filter_map(|(path, (_, _, how))| Some((OsString::from_vec(path), how?))).collect()
    }
}

fn go_up(path: &mut Vec<u8>) {
    path.truncate(path.iter().rposition(|byte| *byte == b'/').unwrap_or(0));
}

fn examine(path: &[u8]) -> io::Result<Node> {
    let found = fs::lstat(path).and_then(|status| {
        Ok(match files::type_of(&status) {
            FileType::RegularFile => Node::File,
            FileType::Directory => Node::Directory,
            FileType::Symlink => Node::Link(fs::readlink(path, Vec::new())?.into_bytes()),
            _ => Node::Special,
        })
    });
    match found {
        // The action cannot look where we cannot, and its own files may vanish at any moment.
        Err(Errno::NOENT | Errno::NOTDIR | Errno::ACCESS | Errno::INVAL | Errno::SRCH) => {
            Ok(Node::Missing)
        }
        found => Ok(found?),
    }
}
