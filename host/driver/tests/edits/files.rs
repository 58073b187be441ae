//! A small tree of sources, and random edits to it.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use fastrand::Rng;

/// Edits and steps name only these paths, so that they often meet.
pub const PATHS: [&str; 14] =
    ["a", "b", "d", "d/x", "d/y", "d/s", "d/s/x", "d/s/y", "e", "e/x", "l", "m", "n", "n/x"];
pub const LINK_TARGETS: [&str; 8] = ["a", "b", "d", "d/s", "x", "n", "../a", "l"];
/// Two of these have the same size. Each is a script too.
const CONTENTS: [&str; 4] = ["#!/bin/echo 1\n", "#!/bin/echo 2\n", "#!/bin/echo three\n", ""];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    File(&'static str),
    Executable(&'static str),
    Link(&'static str),
    Directory,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Files(pub BTreeMap<String, Node>);

impl Files {
    pub fn initial() -> Self {
        let [file, directory] = [Node::File(CONTENTS[0]), Node::Directory];
        let nodes = [
            ("a", file),
            ("b", Node::Executable(CONTENTS[1])),
            ("d", directory),
            ("d/x", file),
            ("d/s", directory),
            ("d/s/x", file),
            ("e", directory),
            ("l", Node::Link("a")),
            ("m", Node::Link("d/s")),
        ];
        Self(nodes.map(|(path, node)| (path.to_owned(), node)).into())
    }

    /// Changes something, mostly at or just below one of the `favoured` paths.
    pub fn edit(&mut self, random: &mut Rng, favoured: &[&str]) {
        let is_near = |path: &&str| {
            let parent = path.rsplit_once('/').map(|(parent, _)| parent);
            favoured.iter().any(|it| it == path || Some(*it) == parent)
        };
        let near: Vec<_> = PATHS.into_iter().filter(is_near).collect();
        let before = self.clone();
        while *self == before {
            let paths = if near.is_empty() || random.u8(..4) == 0 { &PATHS[..] } else { &near };
            let path = *random.choice(paths).unwrap();
            self.edit_at(path, random);
        }
    }

    fn edit_at(&mut self, path: &str, random: &mut Rng) {
        let content = random.choice(CONTENTS).unwrap();
        let link = Node::Link(random.choice(LINK_TARGETS).unwrap());
        match (random.u8(..12), self.0.get(path).copied()) {
            (0..6, Some(Node::File(_))) => self.put(path, Node::File(content)),
            (0..6, Some(Node::Executable(_))) => self.put(path, Node::Executable(content)),
            (0..6, Some(Node::Link(_))) | (7, _) => self.put(path, link),
            (6, Some(Node::File(same))) => self.put(path, Node::Executable(same)),
            (6, Some(Node::Executable(same))) => self.put(path, Node::File(same)),
            (0..3, None) | (8, _) => self.put(path, Node::File(content)),
            (0..7, _) | (9, _) => self.put(path, Node::Directory),
            (10, _) => _ = self.take(path),
            _ => {
                let new = random.choice(PATHS).unwrap();
                for (rest, node) in self.take(path) {
                    self.put(&format!("{new}{rest}"), node);
                }
            }
        }
    }

    fn put(&mut self, path: &str, node: Node) {
        if let Some((parent, _)) = path.rsplit_once('/') {
            self.put(parent, Node::Directory);
        }
        if self.0.get(path) != Some(&node) {
            self.take(path);
            self.0.insert(path.into(), node);
        }
    }

    /// Removes a path and all below it. Returns each node with the rest of its path.
    fn take(&mut self, path: &str) -> Vec<(String, Node)> {
        let taken = self.0.extract_if(.., |other, _| Path::new(other).starts_with(path));
        taken.map(|(other, node)| (other[path.len()..].to_owned(), node)).collect()
    }

    /// Replaces `directory` with these files.
    pub fn write_to(&self, directory: &Path) {
        _ = fs::remove_dir_all(directory);
        fs::create_dir(directory).unwrap();
        for (path, node) in &self.0 {
            let path = directory.join(path);
            let written = match node {
                Node::File(content) => fs::write(path, content),
                Node::Executable(content) => fs::write(&path, content)
                    .and_then(|()| fs::set_permissions(path, PermissionsExt::from_mode(0o755))),
                Node::Link(target) => symlink(target, path),
                Node::Directory => fs::create_dir(path),
            };
            written.unwrap();
        }
    }
}
