//! Compares directories, and the files and links in them.
//!
//! As in a stored tree, a file has no time, no owner, and no mode but whether it is executable.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, ensure};
use belljar_store::{Kind, MAX_TREE_DEPTH};

use crate::PartKind;
use crate::differ::binary;
use crate::differ::parts::{NamedPart, match_parts};
use crate::differ::{Differ, versions};
use crate::input::InputNode;
use crate::limits::LimitKind;

const CHUNK_BYTES: u64 = 1 << 16;

impl Differ<'_> {
    pub fn compare_nodes(&mut self, nodes: [&InputNode; 2]) -> Result<()> {
        let kinds = nodes.map(|node| node.kind);
        if kinds[0] != kinds[1] {
            self.report("the kind of file differs", versions(kinds.map(kind_name)), Vec::new());
        }
        let is_file = |kind| matches!(kind, Some(Kind::File | Kind::Executable));
        match kinds {
            _ if nodes[0].id().is_some() && nodes[0].id() == nodes[1].id() => Ok(()),
            [Some(Kind::Tree), Some(Kind::Tree)] => self.compare_directories(nodes),
            [Some(Kind::Symlink), Some(Kind::Symlink)] => self.compare_links(nodes),
            _ if kinds.into_iter().all(is_file) => self.compare_files(nodes),
            _ => Ok(()),
        }
    }

    fn compare_directories(&mut self, nodes: [&InputNode; 2]) -> Result<()> {
        ensure!(
            self.path.len() <= MAX_TREE_DEPTH,
            "directories are nested more than {MAX_TREE_DEPTH} deep"
        );
        let found = self.found;
        let entries = [nodes[0].entries()?, nodes[1].entries()?];
        let pairs = match_parts([&entries[0], &entries[1]]);
        self.report_unmatched("entries", &pairs);
        for [(name, first), (_, second)] in pairs.both {
            if self.should_stop() {
                break;
            }
            self.inside(PartKind::Entry, name.as_bytes(), |this| {
                this.compare_nodes([first, second])
            })?;
        }
        if let [Some(first), Some(second)] = nodes.map(InputNode::id)
            && first.scheme() == second.scheme()
            && self.found == found
        {
            let what = "the trees have the same files, but other submodules or another encoding";
            self.report(what, versions([first, second].map(|id| id.to_string())), Vec::new());
        }
        Ok(())
    }

    fn compare_links(&mut self, nodes: [&InputNode; 2]) -> Result<()> {
        let limit = self.limits.file_bytes;
        let targets = [take(&mut nodes[0].open()?, limit)?, take(&mut nodes[1].open()?, limit)?];
        if targets[0] != targets[1] {
            self.report_values("the link's target differs", [&targets[0], &targets[1]], None);
        }
        Ok(())
    }

    fn compare_files(&mut self, nodes: [&InputNode; 2]) -> Result<()> {
        let Some((offset, chunks)) = first_differing_chunks(nodes)? else { return Ok(()) };
        let limit = self.limits.file_bytes;
        let read = |node: &InputNode| take(&mut node.open()?, limit.saturating_add(1));
        let contents = [read(nodes[0])?, read(nodes[1])?];
        if contents.iter().all(|content| content.len() as u64 <= limit) {
            self.compare_contents([&contents[0], &contents[1]]);
        } else {
            self.hit_limit(LimitKind::FileBytes);
            let lines = binary::rows([&chunks[0], &chunks[1]], offset);
            self.report("the bytes differ, first here", lines, Vec::new());
        }
        Ok(())
    }
}

/// Finds the first chunks that differ, and their offset. A file of any size needs little memory.
fn first_differing_chunks(nodes: [&InputNode; 2]) -> Result<Option<(u64, [Vec<u8>; 2])>> {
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

impl NamedPart for (OsString, InputNode<'_>) {
    fn name(&self) -> &[u8] {
        self.0.as_bytes()
    }
}
