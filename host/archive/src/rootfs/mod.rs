//! Unpacks a root file system from an archive, an image or a directory, without privileges.
//!
//! Invariant: the result depends on the content alone. Everything is dated 1970 and readable by
//! all, and nothing is set-user-id. Links keep their targets, absolute ones too, and are never
//! followed. Devices, sockets and pipes are left out.

mod directory;
mod image;

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use belljar_store::{Hash, Kind, TreeBuilder, TreeNode};
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps};

use crate::FlatTree;
pub use directory::{DirectoryEntry, DirectoryListing};
use image::ImageFiles;

/// Says whether a directory is an OCI image layout.
pub fn is_layout(directory: &Path) -> bool {
    directory.join(image::LAYOUT_MARK).is_file()
}

/// Returns the SHA-256 of an image's manifest, which stands for all of its layers. Without a
/// `name`, the layout must have only one image for this machine.
pub fn manifest_digest(layout: &Path, name: Option<&str>) -> Result<[u8; 32]> {
    ImageFiles::Directory(layout).choose_manifest(name)
}

/// Unpacks the image whose manifest has this digest. As for the other sources, `destination` is an
/// empty directory that nobody else writes to.
pub fn unpack_layout(layout: &Path, manifest: [u8; 32], destination: &Path) -> Result<()> {
    write(destination, |blobs| ImageFiles::Directory(layout).flatten_manifest(manifest, blobs))
}

/// Unpacks an archive of the files themselves, or one of images, among which `name` chooses.
pub fn unpack_archive(file: File, name: Option<&str>, destination: &Path) -> Result<()> {
    write(destination, |blobs| {
        let archive = crate::read_into(file, None, blobs)?;
        let has = |name: &str| archive.get(Path::new(name)).is_some();
        let files = ImageFiles::Archive(&archive, blobs);
        if !SYSTEM_MARKS.into_iter().any(has) {
            // `docker save` may write both, and its own list has the images' full names.
            if has(image::DOCKER_LIST) {
                return files.flatten_docker(name, blobs);
            } else if has(image::LAYOUT_MARK) {
                return files.flatten_manifest(files.choose_manifest(name)?, blobs);
            }
        }
        ensure!(name.is_none(), "it holds no images, so it takes no name of one");
        Ok(flat(&archive))
    })
}

pub fn unpack_directory(listing: &DirectoryListing, destination: &Path) -> Result<()> {
    write(destination, |blobs| listing.import(blobs))
}

const SYSTEM_MARKS: [&str; 2] = ["bin", "usr"];

fn require_system(has: impl Fn(&Path) -> bool) -> Result<()> {
    ensure!(
        SYSTEM_MARKS.iter().any(|name| has(Path::new(name))),
        "it has neither bin nor usr at its top; make it with `tar -C ROOT -c .`, `docker save` or \
         `skopeo copy ... oci:DIRECTORY`"
    );
    Ok(())
}

fn flat(builder: &TreeBuilder) -> FlatTree {
    builder.iter().map(|(path, content)| (path, content.clone())).collect()
}

/// Writes the tree that `read` returns. That leaves the content of each file in the directory that
/// it is given, named by its id.
fn write(destination: &Path, read: impl FnOnce(&Path) -> Result<FlatTree>) -> Result<()> {
    let blobs = tempfile::tempdir_in(destination)?;
    let tree = read(blobs.path())?;
    require_system(|path| tree.contains_key(path))?;
    // A tree has entries only in directories, so none of these paths leads through a link.
    let entries = tree.iter().filter(|(_, content)| !matches!(content, TreeNode::Special(_)));
    let entries: Vec<_> =
        entries.map(|(path, content)| (destination.join(path), content)).collect();
    for (path, content) in &entries {
        let name = path.strip_prefix(destination)?;
        create(path, content, blobs.path()).with_context(|| format!("cannot unpack {name:?}"))?;
    }
    blobs.close()?;
    fs::set_permissions(destination, Permissions::from_mode(0o755))?;
    let epoch = Timespec::default();
    let times = Timestamps { last_access: epoch, last_modification: epoch };
    let mut paths = entries.iter().map(|(path, _)| path.as_path()).chain([destination]);
    Ok(paths
        .try_for_each(|it| rustix::fs::utimensat(CWD, it, &times, AtFlags::SYMLINK_NOFOLLOW))?)
}

fn create(path: &Path, content: &TreeNode, blobs: &Path) -> std::io::Result<()> {
    match content {
        TreeNode::File(hash, kind) => create_file(path, *hash, *kind, blobs),
        TreeNode::Link(target) => std::os::unix::fs::symlink(target, path),
        _ => fs::create_dir(path).and_then(|()| set_mode(path, 0o755)),
    }
}

/// Creates a file. Equal files become hard links to one, as the hundreds of names of a busybox
/// need.
fn create_file(path: &Path, hash: Hash, kind: Kind, blobs: &Path) -> std::io::Result<()> {
    let mode = if kind == Kind::Executable { 0o755 } else { 0o644 };
    let [plain, ours, other] = [String::new(), format!(".{mode}"), format!(".{}", mode ^ 0o111)]
        .map(|suffix| blobs.join(format!("{hash}{suffix}")));
    if !ours.exists() {
        fs::rename(&plain, &ours).or_else(|_| fs::copy(&other, &ours).map(drop))?;
        set_mode(&ours, mode)?;
    }
    // A file can have only so many links.
    fs::hard_link(&ours, path).or_else(|_| fs::copy(&ours, path).map(drop))
}

fn set_mode(path: &Path, mode: u32) -> std::io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}
