//! Decides which of the host's paths a confined action is shown. Nothing here changes the host.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::Access;
use serde::{Deserialize, Serialize};

use crate::error::SandboxUnavailable;
use crate::variation::Variations;

/// The file in which the dynamic loader looks up libraries by name.
pub const LOADER_CACHE: &str = "/etc/ld.so.cache";

/// Starts [`HostView::key`]. It must change whenever the same bytes would mean another view.
const KEY_VERSION: &str = "view-1";

/// These directories are writable, and start empty for each strict action.
pub const TEMPORARY: [&str; 2] = ["/tmp", "/dev/shm"];

/// Programs such as gcc, sh and python3 need these paths.
const SYSTEM: [&str; 9] = [
    "/usr",
    "/bin",
    "/sbin",
    "/lib",
    "/lib32",
    "/lib64",
    "/libx32",
    "/etc/alternatives",
    LOADER_CACHE,
];

/// An action with the network needs these files to resolve host names.
const RESOLVER: [&str; 2] = ["/etc/hosts", "/etc/resolv.conf"];

/// The distributions keep service names and TLS certificates in these places.
const NETWORK: [&str; 7] = [
    "/etc/protocols",
    "/etc/services",
    "/etc/ssl/cert.pem",
    "/etc/ssl/certs",
    "/etc/ca-certificates",
    "/etc/pki/ca-trust",
    "/etc/pki/tls/certs",
];

/// The settings from which a [`HostView`] is worked out.
#[derive(Serialize, Deserialize)]
pub struct ViewSettings {
    pub masked: Vec<OsString>,
    pub exposed: Vec<OsString>,
    pub network: bool,
    pub rootfs: Option<OsString>,
}

/// How a host path appears to an action.
pub enum Visibility {
    System,
    Exposed,
    Masked,
    Link(PathBuf),
}

/// The device and inode of a file, or `None` if it does not exist.
pub type FileIdentity = Option<(u64, u64)>;

pub struct HostView {
    /// The map is sorted, so a directory comes before the paths below it.
    paths: BTreeMap<PathBuf, Visibility>,
    /// The system's paths under their usual names, whether or not this host has them.
    pub system: Vec<&'static Path>,
}

impl HostView {
    pub fn new(confinement: &ViewSettings) -> Result<Self, SandboxUnavailable> {
        let mut view = Self { paths: BTreeMap::new(), system: system_paths(confinement) };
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
            view.mask(path)?;
        }
        aliases.sort();
        for (given, real) in aliases {
            view.alias(given, real);
        }
        Ok(view)
    }

    fn mask(&mut self, path: PathBuf) -> Result<(), SandboxUnavailable> {
        if matches!(self.paths.get(&path), Some(Visibility::System)) {
            let path = path.display();
            return Err(SandboxUnavailable {
                cause: format!("{path} is a root of the build, which actions must not see"),
                remedy: "use a directory below it as the root, or build with `--sandbox=off`"
                    .into(),
            });
        }
        if matches!(self.enclosing(&path), Some(Visibility::System | Visibility::Exposed)) {
            self.paths.insert(path, Visibility::Masked);
        }
        Ok(())
    }

    fn alias(&mut self, given: PathBuf, real: PathBuf) {
        // A path inside a mount needs no link of ours, because the host's own links are visible.
        let vacant = matches!(self.enclosing(&given), None | Some(Visibility::Masked));
        let climbs = given.components().any(|part| part == Component::ParentDir);
        if vacant && !climbs {
            self.paths.entry(given).or_insert(Visibility::Link(real));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Path, &Visibility)> {
        self.paths.iter().map(|(path, visibility)| (path.as_path(), visibility))
    }

    pub fn has(&self, path: impl AsRef<Path>) -> bool {
        self.paths.contains_key(path.as_ref())
    }

    /// The visibility of `path`, or of the nearest directory above it that has one.
    pub fn enclosing(&self, path: &Path) -> Option<&Visibility> {
        path.ancestors().find_map(|ancestor| self.paths.get(ancestor))
    }

    /// Whether some path below `path` has a visibility of its own.
    pub fn has_nested_paths(&self, path: &Path) -> bool {
        self.paths.keys().any(|other| other != path && other.starts_with(path))
    }

    /// The directories of our `PATH` that an action can see.
    pub fn search_path(&self) -> Vec<PathBuf> {
        search_path(|path| !matches!(self.enclosing(path), None | Some(Visibility::Masked)))
    }

    /// The bytes that tell this view from another in a cache key. They leave out the system's
    /// paths, whose coming and going shows in a footprint. `launcher` is the program that each
    /// action starts with, if there is one.
    ///
    /// The encoding is [`KEY_VERSION`] and then a record for each fact: a tag and one or two paths.
    /// Every field ends in a NUL, which no path can contain.
    pub fn key(&self, launcher: Option<&str>) -> Vec<u8> {
        let mut key = [KEY_VERSION, "\0"].concat().into_bytes();
        let mut record = |tag: &str, paths: &[&Path]| {
            let paths = paths.iter().map(|path| path.as_os_str().as_bytes());
            for field in [tag.as_bytes()].into_iter().chain(paths) {
                key.extend(field);
                key.push(0);
            }
        };
        for (path, visibility) in self.iter() {
            match visibility {
                Visibility::System => {}
                Visibility::Link(_) if self.system.contains(&path) => {}
                Visibility::Link(target) => record("link", &[path, target]),
                Visibility::Exposed => record("exposed", &[path]),
                Visibility::Masked => record("masked", &[path]),
            }
        }
        let mut search_path = self.search_path();
        if let Some(launcher) = launcher {
            // A root file system is the same everywhere, and a host's /bin may be its /usr/bin.
            search_path.retain(|directory| self.enclosing(directory).is_some());
            if let Some(file) = find(&search_path, launcher) {
                record("launcher", &[&file.canonicalize().unwrap_or(file)]);
            }
        } else {
            for directory in &search_path {
                record("search", &[directory]);
            }
        }
        key
    }

    /// Identifies the files that are shown. The result changes when the host replaces one of them.
    pub fn identities(&self) -> Vec<FileIdentity> {
        let identity = |path| rustix::fs::stat(path).ok().map(|it| (it.st_dev, it.st_ino));
        let shown = self.iter().filter(|(_, it)| !matches!(it, Visibility::Masked));
        shown.map(|(path, _)| identity(path)).collect()
    }
}

fn system_paths(confinement: &ViewSettings) -> Vec<&'static Path> {
    let (network, pinned) = (confinement.network, confinement.rootfs.is_some());
    let groups = [(&SYSTEM[..], !pinned), (&RESOLVER, network), (&NETWORK, network && !pinned)];
    let wanted = groups.into_iter().filter(|(_, wanted)| *wanted);
    wanted.flat_map(|(paths, _)| paths).map(Path::new).collect()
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
        let above = TEMPORARY.into_iter().find(|own| Path::new(own).starts_with(path));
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

    /// Users' stores hold results under these bytes, so a change to them empties their caches.
    #[test]
    fn the_key_is_pinned() {
        let paths = [
            ("/absent/system", Visibility::System),
            ("/absent/system-link", Visibility::Link("/absent/system".into())),
            ("/absent/tools", Visibility::Exposed),
            ("/absent/tools-link", Visibility::Link("/absent/tools".into())),
            ("/absent/tools/store", Visibility::Masked),
        ];
        let view = HostView {
            paths: paths.into_iter().map(|(path, visibility)| (path.into(), visibility)).collect(),
            system: vec![Path::new("/absent/system-link")],
        };
        let common = "view-1|exposed|/absent/tools|masked|/absent/tools/store|\
                      link|/absent/tools-link|/absent/tools|";
        for (launcher, rest) in [
            (Some("/absent/tools/run"), "launcher|/absent/tools/run|"),
            (Some("not-found"), ""),
            (None, "search|/usr/bin|search|/bin|"),
        ] {
            let expected = [common, rest].concat().replace('|', "\0");
            assert_eq!(str::from_utf8(&view.key(launcher)), Ok(&*expected));
        }
    }
}
