//! Compares directories, and the files and links in them.
//!
//! As in a stored tree, a file has no time, no owner, and no mode but whether it is executable.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, ensure};
use belljar_store::{Kind, MAX_TREE_DEPTH};

use crate::comparison::{Comparison, versions};
use crate::limits::Limit;
use crate::node::Node;
use crate::pairs::{Named, pair};
use crate::{PartKind, binary};

const CHUNK_BYTES: u64 = 1 << 16;

impl Comparison<'_> {
    pub fn nodes(&mut self, nodes: [&Node; 2]) -> Result<()> {
        let kinds = nodes.map(|node| node.kind);
        if kinds[0] != kinds[1] {
            self.add("the kind of file differs", versions(kinds.map(kind_name)), Vec::new());
        }
        let is_file = |kind| matches!(kind, Some(Kind::File | Kind::Executable));
        match kinds {
            _ if nodes[0].id().is_some() && nodes[0].id() == nodes[1].id() => Ok(()),
            [Some(Kind::Tree), Some(Kind::Tree)] => self.directories(nodes),
            [Some(Kind::Symlink), Some(Kind::Symlink)] => self.links(nodes),
            _ if kinds.into_iter().all(is_file) => self.files(nodes),
            _ => Ok(()),
        }
    }

    fn directories(&mut self, nodes: [&Node; 2]) -> Result<()> {
        ensure!(
            self.path().len() <= MAX_TREE_DEPTH,
            "directories are nested more than {MAX_TREE_DEPTH} deep"
        );
        let found = self.found();
        let entries = [nodes[0].entries()?, nodes[1].entries()?];
        let pairs = pair([&entries[0], &entries[1]]);
        self.unmatched("entries", &pairs);
        for [(name, first), (_, second)] in pairs.both {
            if self.has_enough() {
                break;
            }
            self.inside(PartKind::Entry, name.as_bytes(), |this| this.nodes([first, second]))?;
        }
        if let [Some(first), Some(second)] = nodes.map(Node::id)
            && first.scheme() == second.scheme()
            && self.found() == found
        {
            let what = "the trees have the same files, but other submodules or another encoding";
            self.add(what, versions([first, second].map(|id| id.to_string())), Vec::new());
        }
        Ok(())
    }

    fn links(&mut self, nodes: [&Node; 2]) -> Result<()> {
        let limit = self.limits.file_bytes;
        let targets = [take(&mut nodes[0].open()?, limit)?, take(&mut nodes[1].open()?, limit)?];
        if targets[0] != targets[1] {
            self.values("the link's target differs", [&targets[0], &targets[1]], None);
        }
        Ok(())
    }

    fn files(&mut self, nodes: [&Node; 2]) -> Result<()> {
        let Some((offset, chunks)) = first_differing_chunks(nodes)? else { return Ok(()) };
        let limit = self.limits.file_bytes;
        let read = |node: &Node| take(&mut node.open()?, limit.saturating_add(1));
        let contents = [read(nodes[0])?, read(nodes[1])?];
        if contents.iter().all(|content| content.len() as u64 <= limit) {
            self.contents([&contents[0], &contents[1]]);
        } else {
            self.reach(Limit::FileBytes);
            let lines = binary::rows([&chunks[0], &chunks[1]], offset);
            self.add("the bytes differ, first here", lines, Vec::new());
        }
        Ok(())
    }
}

/// With where they start. Files of any size are compared in little memory.
fn first_differing_chunks(nodes: [&Node; 2]) -> Result<Option<(u64, [Vec<u8>; 2])>> {
    let (mut first, mut second) = (nodes[0].open()?, nodes[1].open()?);
    let mut offset = 0;
    loop {
        let chunks = [take(&mut first, CHUNK_BYTES)?, take(&mut second, CHUNK_BYTES)?];
        if chunks[0] != chunks[1] {
            return Ok(Some((offset, chunks)));
        }
        if chunks[0].is_empty() {
            return Ok(None);
        }
        offset += CHUNK_BYTES;
    }
}

fn take(reader: &mut dyn Read, bytes: u64) -> Result<Vec<u8>> {
    let mut taken = Vec::with_capacity(bytes.min(CHUNK_BYTES) as usize);
    reader.take(bytes).read_to_end(&mut taken)?;
    Ok(taken)
}

fn kind_name(kind: Option<Kind>) -> &'static str {
    match kind {
        Some(Kind::File) => "a file",
        Some(Kind::Executable) => "an executable file",
        Some(Kind::Symlink) => "a symbolic link",
        Some(Kind::Tree) => "a directory",
        None => "a device, a socket or a pipe",
    }
}

impl Named for (OsString, Node<'_>) {
    fn name(&self) -> &[u8] {
        self.0.as_bytes()
    }
}
