//! Reads a tree of a repository in git's SHA-256 format, so that it can be given a SHA-1 id.
//!
//! A root has SHA-1 ids. So such a tree is copied, and gets the id that the same files have in any
//! other repository.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use belljar_archive::{PutBlob, link_node};
use belljar_store::{Hash, Kind, MAX_TREE_ENTRIES, TreeBuilder, TreeNode};

use super::{GitDirectory, GitProgram};

const LINK_MODE: u32 = 0o120000;

struct ListedBlob {
    mode: u32,
    id: String,
    path: PathBuf,
}

impl GitProgram {
    /// A submodule becomes an empty directory, since a SHA-1 tree cannot name its commit.
    pub(crate) fn read_sha256_tree(
        &self,
        at: GitDirectory,
        tree: Hash,
        put: &mut PutBlob,
    ) -> Result<TreeBuilder> {
        let list = ["ls-tree", "-r", "-t", "-z", "--full-tree", &tree.to_string()];
        let listing = BufReader::new(self.output(at, &list, Stdio::null())?);
        let (mut builder, mut blobs) = (TreeBuilder::default(), Vec::new());
        for line in listing.split(0) {
            let (is_blob, entry) = parse_entry(&line?).context("git listed an invalid entry")?;
            if is_blob {
                ensure!(
                    blobs.len() < MAX_TREE_ENTRIES,
                    "it has more than {MAX_TREE_ENTRIES} files"
                );
                blobs.push(entry);
            } else {
                builder.insert(&entry.path, TreeNode::empty_directory())?;
            }
        }

        let mut ids = tempfile::tempfile()?;
        ids.write_all(String::from_iter(blobs.iter().flat_map(|it| [&*it.id, "\n"])).as_bytes())?;
        ids.rewind()?;
        let mut contents = BufReader::new(self.output(at, &["cat-file", "--batch"], ids.into())?);
        for ListedBlob { mode, path, .. } in blobs {
            let node = next_blob(&mut contents, mode, put);
            let inserted = node.and_then(|node| builder.insert(&path, node));
            inserted.with_context(|| format!("cannot read {path:?}"))?;
        }
        Ok(builder)
    }
}

/// Parses `MODE TYPE ID\tPATH`, and says whether the type is `blob`.
fn parse_entry(line: &[u8]) -> Option<(bool, ListedBlob)> {
    let tab = line.iter().position(|byte| *byte == b'\t')?;
    let mut words = str::from_utf8(&line[..tab]).ok()?.split(' ');
    let mode = u32::from_str_radix(words.next()?, 8).ok()?;
    let (is_blob, id) = (words.next()? == "blob", words.next()?.to_owned());
    Some((is_blob, ListedBlob { mode, id, path: OsStr::from_bytes(&line[tab + 1..]).into() }))
}

/// Reads `ID blob SIZE\nCONTENT\n`. For an object that it lacks, git prints `ID missing\n`.
fn next_blob(contents: &mut impl BufRead, mode: u32, put: &mut PutBlob) -> Result<TreeNode> {
    let mut header = String::new();
    contents.read_line(&mut header)?;
    let size = header.trim_end().rsplit_once(" blob ").and_then(|(_, size)| size.parse().ok());
    let size = size.context("the repository lacks its content; is it a partial clone?")?;
    let mut content = contents.by_ref().take(size);
    let node = match mode {
        LINK_MODE => link_node(size, &mut content)?,
        _ => TreeNode::File(put(size, &mut content)?, Kind::of_file(mode & 0o100 != 0)),
    };
    contents.skip_until(b'\n')?;
    Ok(node)
}
