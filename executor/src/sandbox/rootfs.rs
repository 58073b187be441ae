//! Plans a root from an unpacked file system.
//!
//! That is read-only and shared, so no place for a mount can be made in it. A directory that
//! needs one is made anew instead, and its entries are mounted one by one.

use std::fs;
use std::io;
use std::path::Path;

use super::layout::inside;
use super::steps::Step;
use crate::protocol::Unavailable;

/// Plans to show everything in an unpacked root file system except the `taken` paths.
///
/// The file system is read-only and shared, so no mount point can be created in it. A directory
/// that needs one is created anew instead, and its entries are mounted one by one.
pub fn plan(rootfs: &Path, taken: &[&Path]) -> Result<Vec<Step>, Unavailable> {
    let mut steps = Vec::new();
    match spread(rootfs, Path::new("/"), taken, &mut steps) {
        Ok(()) => Ok(steps),
        Err(error) => Err(Unavailable {
            cause: format!("cannot use the root file system: {error}"),
            remedy: "correct `--rootfs`, or what is exposed".into(),
        }),
    }
}

fn spread(source: &Path, at: &Path, taken: &[&Path], steps: &mut Vec<Step>) -> io::Result<()> {
    for entry in fs::read_dir(source)? {
        let entry = entry?;
        let (source, path, kind) = (entry.path(), at.join(entry.file_name()), entry.file_type()?);
        if taken.contains(&path.as_path()) {
            continue;
        }
        match taken.iter().find(|taken| taken.starts_with(&path)) {
            None if kind.is_symlink() => {
                steps.push(Step::Link { at: inside(path), target: fs::read_link(source)? })
            }
            None => steps.push(Step::Bind { source, at: inside(path) }),
            Some(_) if kind.is_dir() => {
                steps.push(Step::Directory(inside(&path)));
                spread(&source, &path, taken, steps)?;
            }
            // Following a link here could lead anywhere on the host.
            Some(below) => {
                let (path, below) = (path.display(), below.display());
                let cause =
                    format!("its {path} is not a directory, so there is no room for {below}");
                return Err(io::Error::other(cause));
            }
        }
    }
    Ok(())
}
