//! Directories as the Remote Execution API's `DirectoryMessage` messages.
//!
//! Only the fields that a tree has are declared. Others, such as node properties, are skipped.

use std::ffi::OsStr;

use anyhow::{Context, Result};
use prost::Message;

use crate::{Hash, Kind, Object, Scheme, Tree, TreeEntry};

#[derive(Message)]
struct DirectoryMessage {
    #[prost(message, repeated, tag = "1")]
    files: Vec<DigestNode>,
    #[prost(message, repeated, tag = "2")]
    directories: Vec<DigestNode>,
    #[prost(message, repeated, tag = "3")]
    symlinks: Vec<SymlinkNode>,
}

/// A `FileNode`, or a `DirectoryNode`, which has the same first two fields.
#[derive(Message)]
struct DigestNode {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(message, optional, tag = "2")]
    digest: Option<DigestMessage>,
    #[prost(bool, tag = "4")]
    is_executable: bool,
}

#[derive(Message)]
struct SymlinkNode {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    target: String,
}

#[derive(Message)]
struct DigestMessage {
    #[prost(string, tag = "1")]
    hash: String,
    #[prost(int64, tag = "2")]
    size_bytes: i64,
}

pub fn encode<'a>(
    entries: impl IntoIterator<Item = (&'a OsStr, Object)>,
    link_target: impl Fn(Hash) -> Result<Vec<u8>>,
) -> Result<Vec<u8>> {
    let mut entries: Vec<_> = entries.into_iter().collect();
    entries.sort_by_key(|(name, _)| *name);
    let mut directory = DirectoryMessage::default();
    for (name, Object { hash, size, kind }) in entries {
        let not_text = |what| format!("with --compatible, the {what} of {name:?} must be UTF-8");
        let name = name.to_str().with_context(|| not_text("name"))?.to_owned();
        if kind == Kind::Symlink {
            let target = String::from_utf8(link_target(hash)?).ok();
            let target = target.with_context(|| not_text("target"))?;
            directory.symlinks.push(SymlinkNode { name, target });
            continue;
        }
        let digest = Some(DigestMessage { hash: hash.to_string(), size_bytes: size.try_into()? });
        let nodes =
            if kind == Kind::Tree { &mut directory.directories } else { &mut directory.files };
        nodes.push(DigestNode { name, digest, is_executable: kind == Kind::Executable });
    }
    Ok(directory.encode_to_vec())
}

pub fn decode(bytes: &[u8]) -> Result<Tree> {
    let DirectoryMessage { files, directories, symlinks } = DirectoryMessage::decode(bytes)?;
    let files = files.into_iter().map(|node| (Kind::of_file(node.is_executable), node));
    let mut tree = Tree::default();
    for (kind, node) in files.chain(directories.into_iter().map(|node| (Kind::Tree, node))) {
        let object = node.digest.and_then(|digest| {
            let hash = Scheme::Compatible.parse(&digest.hash).ok()?;
            Some(Object { hash, size: digest.size_bytes.try_into().ok()?, kind })
        });
        let object = object.with_context(|| format!("{:?} has no valid digest", node.name))?;
        tree.entries.push(TreeEntry::new(node.name, object));
    }
    for SymlinkNode { name, target } in symlinks {
        let link = Scheme::Compatible.object(Kind::Symlink, target.as_bytes());
        tree.entries.push(TreeEntry::new(name, link));
        tree.link_targets.push(target.into_bytes());
    }
    tree.checked()
}
