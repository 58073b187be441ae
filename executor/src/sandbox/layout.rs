//! Plans what a strict action sees. Planning looks at the host, and changes nothing.
//!
//! The worker's current directory is a small file system of its own, laid out as in [`outer`]. One
//! directory in it is the root of the worker and of its actions. So an absolute path means the same
//! to both, and a relative path reaches places that only the worker can.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::steps::Step;
use super::{made_up, rootfs};
use crate::Variations;
use crate::protocol::{Confinement, Unavailable};
use crate::view::{TEMPORARY, Treatment, View};

/// The names of the entries in the worker's current directory, which lies outside the action's
/// root.
pub mod outer {
    pub const ROOT: &str = "root";
    /// The worker's directory.
    pub const OWN: &str = "own";
    /// The directory that holds the base layers.
    pub const BASES: &str = "bases";
    /// A `/proc` with nothing hidden.
    pub const PROC: &str = "proc";
    /// This holds the exposed paths below `/tmp` and `/dev/shm`, to be bound into each new one.
    pub const ASIDE: &str = "aside";
    /// This holds the synthetic files that are mounted over files of `/proc`.
    pub const MADE_UP: &str = "made-up";
    pub const EMPTY_FILE: &str = "empty-file";
    pub const EMPTY_DIRECTORY: &str = "empty-directory";
}

const DEVICES: [&str; 6] = ["null", "zero", "full", "random", "urandom", "tty"];

/// These entries of `/proc` stay readable, as do the action's own processes.
const PROC_FILES: [&str; 8] =
    ["cpuinfo", "filesystems", "loadavg", "meminfo", "stat", "sys", "uptime", "version"];

pub struct Plan {
    pub once: Vec<Step>,
    /// These steps mount the temporary directories, and are repeated when those have been used.
    pub temporary: Vec<Step>,
}

pub fn plan(
    directory: &Path,
    confinement: &Confinement,
    view: &View,
    variations: Variations,
) -> Result<Plan, Unavailable> {
    let scene = variations.machine_profile();
    let mut etc = made_up::etc(&scene, confinement.network);
    etc.retain(|(path, _)| !view.has(path));
    let mut once = surroundings(directory);
    if let Some(rootfs) = &confinement.rootfs {
        let own = [scene.directory, "/dev", "/proc", "/sys", "/tmp"];
        let own = own.into_iter().chain(etc.iter().map(|(path, _)| *path)).map(Path::new);
        let taken: Vec<_> = own.chain(view.iter().map(|(path, _)| path)).collect();
        once.extend(rootfs::plan(Path::new(rootfs), &taken)?);
    }
    once.push(Step::Directory(inside(scene.directory)));
    once.extend(TEMPORARY.map(|path| Step::Directory(inside(path))));
    once.extend(etc.into_iter().map(|(path, content)| Step::File { at: inside(path), content }));
    once.extend(dev());
    once.extend(proc());
    once.extend(made_up::proc(variations).into_iter().flat_map(cover_with));
    once.extend(view.iter().map(|(path, treatment)| host_step(view, path, treatment)));
    // A mask that contains exposed paths is made read-only last, once their mount points exist.
    let masks = view.iter().filter(|(_, treatment)| matches!(treatment, Treatment::Masked));
    let masks = masks.filter(|(path, _)| view.is_divided(path));
    once.extend(masks.map(|(path, _)| Step::Seal(place(path))));
    once.extend([Step::Seal(outer::ROOT.into()), Step::Finish(outer::ROOT.into())]);
    Ok(Plan { once, temporary: temporary(view) })
}

/// Plans the entries of [`outer`]. The action's root is still empty after these steps.
fn surroundings(directory: &Path) -> Vec<Step> {
    let bases = directory.parent().unwrap_or(directory);
    vec![
        Step::Begin(directory.join("outer")),
        Step::BindWritable { source: directory.into(), at: outer::OWN.into() },
        Step::Bind { source: bases.into(), at: outer::BASES.into() },
        Step::Mount { kind: "proc", options: c"", at: outer::PROC.into() },
        Step::File { at: outer::EMPTY_FILE.into(), content: Vec::new() },
        Step::Directory(outer::EMPTY_DIRECTORY.into()),
        Step::Mount { kind: "tmpfs", options: c"mode=755", at: outer::ROOT.into() },
    ]
}

fn cover_with((path, content): made_up::File) -> [Step; 2] {
    let source = below(outer::MADE_UP, Path::new(path));
    [Step::File { at: source.clone(), content }, Step::Bind { source, at: inside(path) }]
}

fn dev() -> Vec<Step> {
    let devices = DEVICES.iter().map(|name| Path::new("/dev").join(name)).filter(|it| it.exists());
    let devices = devices.map(|source| Step::BindDevice { at: inside(&source), source });
    let links = [
        ("/dev/fd", "/proc/self/fd"),
        ("/dev/stdin", "/proc/self/fd/0"),
        ("/dev/stdout", "/proc/self/fd/1"),
        ("/dev/stderr", "/proc/self/fd/2"),
        ("/dev/ptmx", "pts/ptmx"),
    ];
    let links = links.map(|(at, target)| Step::Link { at: inside(at), target: target.into() });
    let terminals = [
        Step::Mount { kind: "devpts", options: c"ptmxmode=666", at: inside("/dev/pts") },
        Step::Seal(inside("/dev/pts")),
    ];
    devices.chain(links).chain(terminals).collect()
}

/// Plans `/proc`. Root can write to or `chmod` its machine-wide entries even without capabilities,
/// so each of those is made read-only or covered.
fn proc() -> Vec<Step> {
    let mut steps =
        vec![Step::Mount { kind: "proc", options: c"hidepid=ptraceable", at: inside("/proc") }];
    for (path, metadata) in entries(Path::new("/proc"), |name| name.parse::<u32>().is_err()) {
        if PROC_FILES.iter().any(|name| path.ends_with(name)) {
            steps.push(Step::Bind { source: inside(&path), at: inside(&path) });
        } else if !metadata.is_symlink() {
            steps.push(Step::Cover(inside(&path)));
        }
    }
    if rustix::process::geteuid().is_root() {
        cover_private_settings(Path::new("/proc/sys"), &mut steps);
    }
    steps
}

fn cover_private_settings(directory: &Path, steps: &mut Vec<Step>) {
    // The network's settings are those of the sandbox's own namespace.
    for (path, metadata) in entries(directory, |name| !matches!(name, "net" | "binfmt_misc")) {
        if metadata.is_dir() {
            cover_private_settings(&path, steps);
        } else if metadata.permissions().mode() & 0o404 == 0o400 {
            steps.push(Step::Cover(inside(&path)));
        }
    }
}

fn entries(directory: &Path, wanted: fn(&str) -> bool) -> Vec<(PathBuf, fs::Metadata)> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let entries = entries.filter(|entry| wanted(&entry.file_name().to_string_lossy()));
    entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?))).collect()
}

fn host_step(view: &View, path: &Path, treatment: &Treatment) -> Step {
    let (source, at) = (path.to_owned(), place(path));
    match treatment {
        Treatment::System => Step::BindSystem { source, at, disowned: None },
        Treatment::Exposed if path.starts_with("/dev") => Step::BindDevice { source, at },
        Treatment::Exposed => Step::Bind { source, at },
        Treatment::Masked if view.is_divided(path) => {
            Step::Mount { kind: "tmpfs", options: c"mode=755", at }
        }
        Treatment::Masked => Step::Cover(at),
        Treatment::Link(target) => Step::Link { at, target: target.clone() },
    }
}

fn temporary(view: &View) -> Vec<Step> {
    let fresh = |at: &str| Step::Mount { kind: "tmpfs", options: c"mode=1777", at: at.into() };
    let outermost = |path: &Path| path.parent().is_none_or(|it| view.enclosing(it).is_none());
    let aside = view.iter().filter(|(path, _)| is_temporary(path) && outermost(path));
    let aside = aside.map(|(path, treatment)| match treatment {
        Treatment::Link(target) => Step::Link { at: path.into(), target: target.clone() },
        _ => Step::Bind { source: place(path), at: path.into() },
    });
    TEMPORARY.map(fresh).into_iter().chain(aside).collect()
}

fn is_temporary(path: &Path) -> bool {
    TEMPORARY.iter().any(|directory| path.starts_with(directory))
}

/// Where a host path is mounted when the worker starts.
fn place(path: &Path) -> PathBuf {
    if is_temporary(path) { below(outer::ASIDE, path) } else { inside(path) }
}

/// Where the worker finds a path of the action while it builds the root.
pub fn inside(path: impl AsRef<Path>) -> PathBuf {
    below(outer::ROOT, path.as_ref())
}

fn below(directory: &str, path: &Path) -> PathBuf {
    Path::new(directory).join(path.strip_prefix("/").unwrap_or(path))
}
