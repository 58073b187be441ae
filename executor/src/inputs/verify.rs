//! Compares a staged tree with what it should hold, as far as an action has looked at it.
//!
//! Invariant: the comparison leaves no trace that the next action could see, not even in an atime.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;

use belljar_base::parallel;
use cap_std::fs::Dir;
use rustix::fs::{self, FileType, Mode, OFlags, ResolveFlags};
use rustix::process::{getegid, geteuid};

use super::copies::InputStyle;
use super::tree::{InputTree, StageNode};
use crate::action::InputAccess;
use crate::files;
use crate::objects::ObjectStore;

/// A further thread pays off for this many paths.
const PATHS_PER_THREAD: usize = 64;

pub struct StageVerifier<'a, O> {
    pub objects: &'a O,
    pub style: InputStyle,
}

impl<O: ObjectStore> StageVerifier<'_, O> {
    /// Whether the stage `name` in `parent` answers each of the `accesses` as `tree` does.
    pub fn all(
        &self,
        parent: &Dir,
        name: &str,
        tree: &InputTree<O::Id>,
        accesses: &[(&OsString, &InputAccess)],
    ) -> bool {
        let holds = |&(path, access): &(&OsString, &InputAccess)| {
            let path = Path::new(path);
            let Some((above, last)) = path.parent().zip(path.file_name()) else {
                return self.directory(parent, name.as_ref(), tree, *access);
            };
            // Below any other entry, the action can have found only what it has made itself.
            let Some(tree) = tree.directory(above) else { return Ok(true) };
            let (flags, rules) = (OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::NO_SYMLINKS);
            let above = Path::new(name).join(above);
            let dir = fs::openat2(parent, above, flags, Mode::empty(), rules)?;
            self.entry(&dir.into(), last, tree.get(last), *access)
        };
        let shares = accesses.chunks(PATHS_PER_THREAD);
        let all_hold = |share: &[_]| share.iter().all(|it| holds(it).unwrap_or(false));
        !parallel::map(parallel::processors(), shares, all_hold).contains(&false)
    }

    fn entry(
        &self,
        dir: &Dir,
        name: &OsStr,
        node: Option<&StageNode<O::Id>>,
        access: InputAccess,
    ) -> io::Result<bool> {
        match node {
            None | Some(StageNode::Whiteout) => {
                Ok(files::status(dir, name).is_err_and(|it| it.kind() == io::ErrorKind::NotFound))
            }
            // This executor has made the link.
            Some(StageNode::Link(_)) => Ok(true),
            Some(StageNode::Directory(tree)) => self.directory(dir, name, tree, access),
            Some(StageNode::File { id, executable }) => {
                let mode = self.style.mode(*executable);
                if !self.has_status(dir, name, FileType::RegularFile, mode)? {
                    return Ok(false);
                }
                let mut file = files::open_file(dir, name)?;
                fs::fcntl_setfl(&file, OFlags::NOATIME)?;
                Ok(access == InputAccess::Type || self.objects.is_content_of(&mut file, id)?)
            }
        }
    }

    fn directory(
        &self,
        parent: &Dir,
        name: &OsStr,
        tree: &InputTree<O::Id>,
        access: InputAccess,
    ) -> io::Result<bool> {
        let is_sound = self.has_status(parent, name, FileType::Directory, files::DIRECTORY_MODE)?;
        if !is_sound || access == InputAccess::Type {
            return Ok(is_sound);
        }
        let dir = files::open_directory(parent, name)?;
        fs::fcntl_setfl(&dir, OFlags::NOATIME)?;
        let entries = files::list(&dir)?;
        for (name, kind) in &entries {
            let Some(node) = tree.get(name) else { return Ok(false) };
            let holds = if access >= InputAccess::Whole {
                self.entry(&dir, name, Some(node), access)?
            } else {
                *kind == node.file_type() || *kind == FileType::Unknown
            };
            if !holds {
                return Ok(false);
            }
        }
        Ok(entries.len() == tree.width())
    }

    fn has_status(&self, dir: &Dir, name: &OsStr, kind: FileType, mode: Mode) -> io::Result<bool> {
        let status = files::status(dir, name)?;
        Ok(status.st_mode == kind.as_raw_mode() | mode.as_raw_mode()
            && (kind == FileType::Directory || status.st_nlink == 1)
            && (status.st_uid, status.st_gid) == (geteuid().as_raw(), getegid().as_raw())
            && [status.st_mtime, status.st_atime] == [self.style.date; 2]
            && [status.st_mtime_nsec, status.st_atime_nsec] == [0; 2])
    }
}
