//! Unpacks the archive of a root file system, without privileges.
//!
//! Invariant: the result depends on the archive alone. Everything is dated 1970 and readable by
//! all, and nothing is set-user-id. Links keep their targets, absolute ones too, and are never
//! followed. Devices, sockets and pipes are left out.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use belljar_store::{Hash, Kind, TreeNode};
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps};

/// Unpacks `file` into `destination`, an empty directory that nobody else writes to.
pub fn unpack(file: File, destination: &Path) -> Result<()> {
    let blobs = tempfile::tempdir_in(destination)?;
    let builder = crate::read_into(file, blobs.path())?;
    let is_system = ["bin", "usr"].iter().any(|name| builder.get(Path::new(name)).is_some());
    ensure!(
        is_system,
        "it has neither bin nor usr at its top; make it with `tar -C ROOT -c .` or `docker export`"
    );
    // A builder has entries only in directories, so none of these paths leads through a link.
    let entries = builder.iter().filter(|(_, content)| !matches!(content, TreeNode::Special(_)));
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
