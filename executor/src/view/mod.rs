//! Decides which of the host's paths a confined action is shown. Nothing here changes the host.

mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs;
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::Access;
use serde::{Deserialize, Serialize};

pub use self::table::{HOST_PATHS, HostPathTable};
use crate::error::SandboxUnavailable;
use crate::variation::Variations;

/// The file in which the dynamic loader looks up libraries by name.
pub const LOADER_CACHE: &str = "/etc/ld.so.cache";

/// Starts [`HostView::key`]. It must change whenever an action may find something else in a way
/// that its footprint does not show, as when a made-up file changes.
const KEY_VERSION: &str = "view-2";

/// These directories are writable, and start empty for each strict action.
pub(crate) const TEMPORARY: [&str; 3] = ["/tmp", "/dev/shm", "/var/tmp"];

/// The first so many of those stay the action's own. The others give way to an exposed path.
const ALWAYS_TEMPORARY: usize = 2;

/// The settings from which a [`HostView`] is worked out.
#[derive(Serialize, Deserialize)]
pub struct ViewSettings {
    pub masked: Vec<OsString>,
    pub exposed: Vec<OsString>,
    pub shims: Vec<(OsString, OsString)>,
    pub network: bool,
    pub rootfs: Option<OsString>,
    pub root: Option<OsString>,
}

/// How a host path appears to an action.
pub enum Visibility {
    System,
    Exposed,
    Masked,
    Link(PathBuf),
}

/// What an action did at a path that is neither the host's nor its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum ViewAccess {
    /// The action found nothing there, or was not allowed to open it.
    Missed,
    Looked,
    Listed,
    /// The action read or ran a file that is made up, or that a pinned root file system has.
    Read,
}

/// What a view adds at a path to the root that every action has.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Appearance {
    Nothing,
    /// The path is the host's.
    Host,
    /// The path is a link with this target, or lies behind it.
    Link(OsString),
    /// The path is a mask, or leads to other paths. It has their names if it was listed.
    Directory(BTreeSet<OsString>),
}

/// The device and inode of a file, or `None` if it does not exist.
pub type FileIdentity = Option<(u64, u64)>;

pub struct HostView {
    /// The map is sorted, so a directory comes before the paths below it.
    paths: BTreeMap<PathBuf, Visibility>,
    /// The system's paths under their usual names, which may be links.
    pub(crate) system: Vec<PathBuf>,
    /// The action's root is here, if not at the usual place.
    pub(crate) root: Option<PathBuf>,
}

impl HostView {
    pub(crate) fn new(confinement: &ViewSettings) -> Result<Self, SandboxUnavailable> {
        let system = HOST_PATHS.system_paths(confinement.network, confinement.rootfs.is_some());
        let root = confinement.root.as_ref().map(PathBuf::from);
        let mut view = Self { paths: BTreeMap::new(), system, root };
        let mut aliases = Vec::new();
        for path in &view.system {
            if let Ok(real) = path.canonicalize() {
                if !real.starts_with("/usr") || real == Path::new("/usr") {
                    view.paths.insert(real.clone(), Visibility::System);
                }
                aliases.push((path.to_path_buf(), real));
            }
        }
        for path in &confinement.exposed {
            let (given, real) = exposable(Path::new(path))?;
            view.paths.insert(real.clone(), Visibility::Exposed);
            aliases.push((given, real));
        }
        let mut masked: Vec<_> = confinement.masked.iter().flat_map(fs::canonicalize).collect();
        masked.sort();
        for path in masked {
            // A root of the build that is shown by name stays so, as `/usr` must.
            if view.is_mounted(&path) && !aliases.iter().any(|(_, real)| *real == path) {
                view.paths.insert(path, Visibility::Masked);
            }
        }
        aliases.extend(confinement.shims.iter().map(|(shim, real)| (shim.into(), real.into())));
        aliases.sort();
        for (given, real) in aliases {
            view.alias(given, real);
        }
        if let Some(root) = &view.root {
            view.paths.retain(|path, _| !path.starts_with(root));
        }
        Ok(view)
    }

    fn alias(&mut self, given: PathBuf, real: PathBuf) {
        // A path inside a mount needs no link of ours, because the host's own links are visible.
        let vacant = matches!(self.enclosing(&given), None | Some(Visibility::Masked));
        let climbs = given.components().any(|part| part == Component::ParentDir);
        if vacant && !climbs {
            self.paths.entry(given).or_insert(Visibility::Link(real));
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Path, &Visibility)> {
        self.paths.iter().map(|(path, visibility)| (path.as_path(), visibility))
    }

    pub(crate) fn has(&self, path: impl AsRef<Path>) -> bool {
        self.paths.contains_key(path.as_ref())
    }

    /// The visibility of `path`, or of the nearest directory above it that has one.
    pub(crate) fn enclosing(&self, path: &Path) -> Option<&Visibility> {
        path.ancestors().find_map(|ancestor| self.paths.get(ancestor))
    }

    /// Whether some path below `path` has a visibility of its own.
    pub(crate) fn has_nested_paths(&self, path: &Path) -> bool {
        self.nested_paths(path).next().is_some()
    }

    /// Lists the paths below `path` that have a visibility of their own, relative to it.
    fn nested_paths<'a>(&'a self, path: &'a Path) -> impl Iterator<Item = &'a Path> {
        let later = self.paths.range::<Path, _>((Bound::Excluded(path), Bound::Unbounded));
        later.map_while(move |(other, _)| other.strip_prefix(path).ok())
    }

    fn is_mounted(&self, path: &Path) -> bool {
        matches!(self.enclosing(path), Some(Visibility::System | Visibility::Exposed))
    }

    /// Whether an action finds at `path` what the host has there. The path must be canonical,
    /// but for its last name.
    pub fn shows(&self, path: &Path) -> bool {
        // This is asked for each fact of each action, and bytes compare faster than components.
        let holds = |top: &Path| {
            let rest = path.as_os_str().as_bytes().strip_prefix(top.as_os_str().as_bytes());
            matches!(rest, Some([] | [b'/', ..]))
        };
        let nearest = self.paths.iter().rfind(|(top, _)| holds(top));
        matches!(nearest, Some((_, Visibility::System | Visibility::Exposed)))
            || self.system.iter().any(|system| system == path)
    }

    /// Says how much of what an action learns by this `access` depends on the view.
    pub fn appearance(&self, path: &Path, access: ViewAccess) -> Appearance {
        if self.shows(path) {
            return Appearance::Host;
        }
        if let Some(Visibility::Link(target)) = self.enclosing(path) {
            return Appearance::Link(target.into());
        }
        if !self.has(path) && !self.has_nested_paths(path) && !HOST_PATHS.is_made_up(path) {
            return Appearance::Nothing;
        }
        let listed = self.nested_paths(path).filter(|_| access == ViewAccess::Listed);
        Appearance::Directory(listed.filter_map(|it| Some(it.iter().next()?.into())).collect())
    }

    /// The directories that are writable, and start empty for each strict action.
    pub fn temporary(&self) -> &'static [&'static str] {
        let gives_way = TEMPORARY.iter().any(|path| self.enclosing(Path::new(path)).is_some());
        if gives_way { &TEMPORARY[..ALWAYS_TEMPORARY] } else { &TEMPORARY }
    }

    /// The directories of our `PATH` that an action can see.
    pub(crate) fn search_path(&self) -> Vec<PathBuf> {
        search_path(|path| !matches!(self.enclosing(path), None | Some(Visibility::Masked)))
    }

    /// The bytes that tell this view from another in a cache key. They leave out which paths are
    /// shown, since a footprint says where that matters. `launcher` is the program that each action
    /// starts with, if there is one.
    ///
    /// The encoding is [`KEY_VERSION`] and then a record for each fact: a tag and a path.
    /// Every field ends in a NUL, which no path can contain.
    pub fn key(&self, launcher: Option<&str>) -> Vec<u8> {
        let mut key = [KEY_VERSION, "\0"].concat().into_bytes();
        let mut record = |tag: &str, path: &Path| {
            for field in [tag.as_bytes(), path.as_os_str().as_bytes()] {
                key.extend(field);
                key.push(0);
            }
        };
        if let Some(root) = &self.root {
            record("root", root);
        }
        let mut search_path = self.search_path();
        if let Some(launcher) = launcher {
            // A root file system is the same everywhere, and a host's /bin may be its /usr/bin.
            search_path.retain(|directory| self.enclosing(directory).is_some());
            if let Some(file) = find(&search_path, launcher) {
                record("launcher", &file.canonicalize().unwrap_or(file));
            }
        } else {
            for directory in &search_path {
                record("search", directory);
            }
        }
        key
    }

    /// Identifies the files that are shown. The result changes when the host replaces one of them,
    /// or installs a package with settings in `/etc`.
    pub(crate) fn identities(&self) -> Vec<FileIdentity> {
        let identity = |path| rustix::fs::stat(path).ok().map(|it| (it.st_dev, it.st_ino));
        let shown = self.iter().filter(|(_, it)| !matches!(it, Visibility::Masked));
        let settings = rustix::fs::stat("/etc").ok();
        let changed = settings.map(|it| (it.st_ctime.cast_unsigned(), it.st_ctime_nsec));
        shown.map(|(path, _)| identity(path)).chain([changed]).collect()
    }
}

/// Checks that `path` may be exposed, and returns its absolute and its canonical form.
fn exposable(path: &Path) -> Result<(PathBuf, PathBuf), SandboxUnavailable> {
    let refuse = |reason: String| SandboxUnavailable {
        cause: format!("cannot expose {}: {reason}", path.display()),
        remedy: "correct or remove that `--expose`".into(),
    };
    let real = path.canonicalize().map_err(|error| refuse(error.to_string()))?;
    let given = std::path::absolute(path).map_err(|error| refuse(error.to_string()))?;
    let [usual, varied] =
        [Variations::NONE, Variations::ALL].map(|it| it.machine_profile().directory);
    for path in [&given, &real] {
        let within = ["/proc", usual, varied].into_iter().find(|own| path.starts_with(own));
        let mut temporary = TEMPORARY.into_iter().take(ALWAYS_TEMPORARY);
        let above = temporary.find(|own| Path::new(own).starts_with(path));
        if let Some(own) = within.or(above) {
            return Err(refuse(format!("an action has its own {own}")));
        }
    }
    Ok((given.components().collect(), real))
}

/// The absolute directories of our `PATH` that are `wanted`, and then the system's.
pub fn search_path(wanted: impl Fn(&Path) -> bool) -> Vec<PathBuf> {
    let ours: OsString = std::env::var_os("PATH").unwrap_or_default();
    let ours = std::env::split_paths(&ours).filter(|path| path.is_absolute() && wanted(path));
    ours.chain(["/usr/bin".into(), "/bin".into()]).collect()
}

/// Finds the file that a command's first word names, as a shell would.
pub fn find(search_path: &[PathBuf], program: &str) -> Option<PathBuf> {
    if program.contains('/') {
        return Some(program.into());
    }
    let runs = |path: &PathBuf| rustix::fs::access(path, Access::EXEC_OK).is_ok() && path.is_file();
    search_path.iter().map(|directory| directory.join(program)).find(runs)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> HostView {
        let paths = [
            ("/absent/system", Visibility::System),
            ("/absent/system-link", Visibility::Link("/absent/system".into())),
            ("/absent/tools", Visibility::Exposed),
            ("/absent/tools-link", Visibility::Link("/absent/tools".into())),
            ("/absent/tools/store", Visibility::Masked),
        ];
        HostView {
            paths: paths.into_iter().map(|(path, visibility)| (path.into(), visibility)).collect(),
            system: vec!["/absent/system-link".into()],
            root: None,
        }
    }

    /// Users' stores hold results under these bytes, so a change to them empties their caches.
    #[test]
    fn the_key_is_pinned() {
        for (launcher, expected) in [
            (Some("/absent/tools/run"), "view-2|launcher|/absent/tools/run|"),
            (Some("not-found"), "view-2|"),
            (None, "view-2|search|/usr/bin|search|/bin|"),
        ] {
            assert_eq!(sample().key(launcher), expected.replace('|', "\0").as_bytes());
        }
        let in_place = HostView { root: Some("/build".into()), ..sample() };
        assert_eq!(in_place.key(Some("not-found")), b"view-2\0root\0/build\0");
    }

    #[test]
    fn each_path_appears_as_the_view_arranges_it() {
        let directory =
            |names: &[&str]| Appearance::Directory(names.iter().map(Into::into).collect());
        for (path, expected) in [
            ("/absent/tools/cc", Appearance::Host),
            ("/absent/system-link", Appearance::Host),
            ("/absent/tools-link/cc", Appearance::Link("/absent/tools".into())),
            ("/absent/tools/store", directory(&[])),
            ("/absent/tools/store/file", Appearance::Nothing),
            ("/absent/toolshed", Appearance::Nothing),
            ("/absent", directory(&["system", "system-link", "tools", "tools-link"])),
            ("/tmp", directory(&[])),
        ] {
            assert_eq!(
                sample().appearance(Path::new(path), ViewAccess::Listed),
                expected,
                "{path}"
            );
        }
        assert_eq!(sample().appearance(Path::new("/absent"), ViewAccess::Looked), directory(&[]));
    }
}
