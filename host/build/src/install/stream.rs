//! Writes an object as a stream of bytes.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
use belljar_store::{Hash, Kind, Scheme, Store, Tree, TreeEntry};
use tar::{Builder, EntryType, Header};

/// Writes a tree's entries in the form that `install-cas` takes.
pub fn list(tree: Tree, out: &mut impl Write) -> Result<()> {
    let entry = |it: TreeEntry| {
        let id = match it.hash.scheme() {
            Scheme::Git => format!("[{}::{}]", it.hash, it.kind.letter()),
            Scheme::Compatible => it.object().to_string(),
        };
        (it.name.to_string_lossy().into_owned(), id)
    };
    let listing: serde_json::Value = tree.entries.into_iter().map(entry).collect();
    Ok(writeln!(out, "{listing:#}")?)
}

/// Writes a blob. A stream cannot take bytes back, so they are checked before the first is written.
pub fn write_bytes(store: &Store, hash: Hash, kind: Kind, out: &mut impl Write) -> Result<()> {
    io::copy(&mut File::open(store.file(hash, kind)?)?, out)?;
    Ok(())
}

/// Writes a tree as a tar archive whose bytes depend on the tree alone.
pub fn write_archive(store: &Store, tree: Hash, out: impl Write) -> Result<()> {
    store.require(tree, Kind::Tree)?;
    let mut archive = Builder::new(out);
    append_entries(store, tree, Path::new(""), &mut archive)?;
    Ok(archive.into_inner()?.flush()?)
}

fn append_entries(
    store: &Store,
    tree: Hash,
    directory: &Path,
    archive: &mut Builder<impl Write>,
) -> Result<()> {
    for TreeEntry { name, hash, kind, .. } in store.read_tree(tree)?.entries {
        let path = directory.join(name);
        append(store, hash, kind, &path, archive)
            .with_context(|| format!("cannot archive {}", path.display()))?;
        if kind == Kind::Tree {
            append_entries(store, hash, &path, archive)?;
        }
    }
    Ok(())
}

fn append(
    store: &Store,
    hash: Hash,
    kind: Kind,
    path: &Path,
    archive: &mut Builder<impl Write>,
) -> Result<()> {
    Ok(match kind {
        Kind::Tree => {
            archive.append_data(&mut header(EntryType::Directory, 0o755, 0), path, io::empty())
        }
        Kind::Symlink => {
            let target = store.read(hash, kind)?;
            let mut header = header(EntryType::Symlink, 0o777, 0);
            // `append_link` would normalise a target that is short enough for the header.
            match header.set_link_name_literal(&target) {
                Ok(()) => archive.append_data(&mut header, path, io::empty()),
                Err(_) => archive.append_link(&mut header, path, OsStr::from_bytes(&target)),
            }
        }
        Kind::File | Kind::Executable => {
            let file = File::open(store.file(hash, kind)?)?;
            let mode = if kind == Kind::Executable { 0o555 } else { 0o444 };
            archive.append_data(
                &mut header(EntryType::Regular, mode, file.metadata()?.len()),
                path,
                file,
            )
        }
    }?)
}

fn header(entry_type: EntryType, mode: u32, size: u64) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(entry_type);
    header.set_mode(mode);
    header.set_size(size);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(0);
    header
}
