//! Plans what a strict action sees. Planning looks at the host, and changes nothing.
//!
//! The worker's current directory is a small file system of its own, laid out as in [`outer`]. One
//! directory in it is the root of the worker and of its actions. So an absolute path means the same
//! to both, and a relative path reaches places that only the worker can.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::reusable::TemporaryMount;
use super::steps::{MountStep, outer};
use super::synthetic::{self, VariedEntry};
use crate::error::SandboxUnavailable;
use crate::protocol::names;
use crate::variation::Variations;
use crate::view::{HostView, ViewSettings, Visibility};

/// The paths by which a worker finds things after it has entered its sandbox.
pub struct WorkerPaths {
    /// The worker's directory.
    pub own: PathBuf,
    /// The action's root, as the action sees it.
    pub root: PathBuf,
    /// A `/proc` that hides nothing of the action's processes.
    pub proc: PathBuf,
    /// The mount points of the action's own in-memory file systems.
    pub temporary: &'static [&'static str],
}

impl WorkerPaths {
    /// The paths for a worker that shares the host's mounts.
    pub fn on_host(directory: &Path) -> Self {
        let root = directory.join(names::INPUTS);
        Self { own: directory.into(), root, proc: "/proc".into(), temporary: &[] }
    }
}

const DEVICES: [&str; 6] = ["null", "zero", "full", "random", "urandom", "tty"];

/// These entries of `/proc` stay readable, as do the action's own processes.
const PROC_FILES: [&str; 8] =
    ["cpuinfo", "filesystems", "loadavg", "meminfo", "stat", "sys", "uptime", "version"];

pub struct MountPlan {
    pub once: Vec<MountStep>,
    /// These are mounted again whenever they have been used.
    pub temporary: Vec<TemporaryMount>,
}

pub fn plan(
    directory: &Path,
    confinement: &ViewSettings,
    view: &HostView,
    variations: Variations,
) -> Result<MountPlan, SandboxUnavailable> {
    let machine = variations.machine_profile();
    let mut etc = synthetic::etc(&machine, confinement.network);
    etc.retain(|(path, _)| !view.has(path));
    let system = confinement.rootfs.as_ref().map_or(Path::new("/"), Path::new);
    let mut regional = synthetic::regional(&machine, system);
    regional.retain(|(path, _)| !view.has(path));
    let root = view.root.as_deref().unwrap_or(machine.directory.as_ref());
    let mut once = outer_entries(directory);
    if let Some(rootfs) = &confinement.rootfs {
        let own = ["/dev", "/proc", "/sys", "/tmp", "/var/tmp"];
        let own = own.into_iter().chain(etc.iter().map(|(path, _)| *path));
        let own = own.chain(regional.iter().map(|(path, _)| path.as_str())).map(Path::new);
        let taken: Vec<_> = own.chain([root]).chain(view.iter().map(|(path, _)| path)).collect();
        once.extend(plan_rootfs(Path::new(rootfs), &taken)?);
    }
    once.push(MountStep::Directory(inside(root)));
    once.extend(view.temporary().iter().map(|path| MountStep::Directory(inside(path))));
    once.extend(
        etc.into_iter().map(|(path, content)| MountStep::File { at: inside(path), content }),
    );
    once.extend(regional.into_iter().map(|(path, entry)| match entry {
        VariedEntry::File(content) => MountStep::File { at: inside(path), content },
        VariedEntry::Link(target) => MountStep::Link { at: inside(path), target: target.into() },
    }));
    once.extend(dev());
    once.extend(proc());
    once.extend(synthetic::proc(variations).into_iter().flat_map(cover_with));
    once.extend(view.iter().map(|(path, visibility)| host_step(view, path, visibility)));
    // A mask that contains exposed paths is made read-only last, once their mount points exist.
    let masks = view.iter().filter(|(_, visibility)| matches!(visibility, Visibility::Masked));
    let masks = masks.filter(|(path, _)| view.has_nested_paths(path));
    once.extend(masks.map(|(path, _)| MountStep::Seal(place(view, path))));
    once.extend([MountStep::Seal(outer::ROOT.into()), MountStep::Finish(outer::ROOT.into())]);
    Ok(MountPlan {
        once,
        temporary: view.temporary().iter().map(|at| temporary(view, at)).collect(),
    })
}

/// Plans the entries of [`outer`]. The action's root is still empty after these steps.
fn outer_entries(directory: &Path) -> Vec<MountStep> {
    let bases = directory.parent().unwrap_or(directory);
    vec![
        MountStep::Begin(directory.join("outer")),
        MountStep::BindWritable { source: directory.into(), at: outer::OWN.into() },
        MountStep::Bind { source: bases.into(), at: outer::BASES.into() },
        MountStep::Mount { kind: "proc", options: c"", at: outer::PROC.into() },
        MountStep::File { at: outer::EMPTY_FILE.into(), content: Vec::new() },
        MountStep::Directory(outer::EMPTY_DIRECTORY.into()),
        MountStep::Mount { kind: "tmpfs", options: c"mode=755", at: outer::ROOT.into() },
    ]
}

fn cover_with((path, content): synthetic::SyntheticFile) -> [MountStep; 2] {
    let source = below(outer::SYNTHETIC, Path::new(path));
    [MountStep::File { at: source.clone(), content }, MountStep::Bind { source, at: inside(path) }]
}

fn dev() -> Vec<MountStep> {
    let devices = DEVICES.iter().map(|name| Path::new("/dev").join(name)).filter(|it| it.exists());
    let devices = devices.map(|source| MountStep::BindDevice { at: inside(&source), source });
    let links = [
        ("/dev/fd", "/proc/self/fd"),
        ("/dev/stdin", "/proc/self/fd/0"),
        ("/dev/stdout", "/proc/self/fd/1"),
        ("/dev/stderr", "/proc/self/fd/2"),
        ("/dev/ptmx", "pts/ptmx"),
    ];
    let links = links.map(|(at, target)| MountStep::Link { at: inside(at), target: target.into() });
    let terminals = [
        MountStep::Mount { kind: "devpts", options: c"ptmxmode=666", at: inside("/dev/pts") },
        MountStep::Seal(inside("/dev/pts")),
    ];
    devices.chain(links).chain(terminals).collect()
}

/// Plans `/proc`. Root can write to or `chmod` its machine-wide entries even without capabilities,
/// so each of those is made read-only or covered.
fn proc() -> Vec<MountStep> {
    let mut steps = vec![MountStep::Mount {
        kind: "proc",
        options: c"hidepid=ptraceable",
        at: inside("/proc"),
    }];
    for (path, metadata) in entries(Path::new("/proc"), |name| name.parse::<u32>().is_err()) {
        if PROC_FILES.iter().any(|name| path.ends_with(name)) {
            steps.push(MountStep::Bind { source: inside(&path), at: inside(&path) });
        } else if !metadata.is_symlink() {
            steps.push(MountStep::Cover(inside(&path)));
        }
    }
    if rustix::process::geteuid().is_root() {
        cover_private_settings(Path::new("/proc/sys"), &mut steps);
    }
    steps
}

fn cover_private_settings(directory: &Path, steps: &mut Vec<MountStep>) {
    // The network's settings are those of the sandbox's own namespace.
    for (path, metadata) in entries(directory, |name| !matches!(name, "net" | "binfmt_misc")) {
        if metadata.is_dir() {
            cover_private_settings(&path, steps);
        } else if metadata.permissions().mode() & 0o404 == 0o400 {
            steps.push(MountStep::Cover(inside(&path)));
        }
    }
}

fn entries(directory: &Path, wanted: fn(&str) -> bool) -> Vec<(PathBuf, fs::Metadata)> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let entries = entries.filter(|entry| wanted(&entry.file_name().to_string_lossy()));
    entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?))).collect()
}

fn host_step(view: &HostView, path: &Path, visibility: &Visibility) -> MountStep {
    let (source, at) = (path.to_owned(), place(view, path));
    match visibility {
        Visibility::System => MountStep::BindSystem { source, at, idmapped: None },
        Visibility::Exposed if path.starts_with("/dev") => MountStep::BindDevice { source, at },
        Visibility::Exposed => MountStep::Bind { source, at },
        Visibility::Masked if view.has_nested_paths(path) => {
            MountStep::Mount { kind: "tmpfs", options: c"mode=755", at }
        }
        Visibility::Masked => MountStep::Cover(at),
        Visibility::Link(target) => MountStep::Link { at, target: target.clone() },
    }
}

fn temporary(view: &HostView, at: &'static str) -> TemporaryMount {
    let fresh = MountStep::Mount { kind: "tmpfs", options: c"mode=1777", at: at.into() };
    let outermost = |path: &Path| path.parent().is_none_or(|it| view.enclosing(it).is_none());
    let parked = view.iter().filter(|(path, _)| path.starts_with(at) && outermost(path));
    let parked = parked.map(|(path, visibility)| match visibility {
        Visibility::Link(target) => MountStep::Link { at: path.into(), target: target.clone() },
        _ => MountStep::Bind { source: place(view, path), at: path.into() },
    });
    TemporaryMount::new(at, [fresh].into_iter().chain(parked).collect())
}

/// Where a host path is mounted when the worker starts.
fn place(view: &HostView, path: &Path) -> PathBuf {
    let is_temporary = view.temporary().iter().any(|directory| path.starts_with(directory));
    if is_temporary { below(outer::PARKED, path) } else { inside(path) }
}

/// Where the worker finds a path of the action while it builds the root.
fn inside(path: impl AsRef<Path>) -> PathBuf {
    below(outer::ROOT, path.as_ref())
}

fn below(directory: &str, path: &Path) -> PathBuf {
    Path::new(directory).join(path.strip_prefix("/").unwrap_or(path))
}

/// Plans to show everything in an unpacked root file system except the `taken` paths.
///
/// The file system is read-only and shared, so no mount point can be created in it. A directory
/// that needs one is created anew instead, and its entries are mounted one by one.
fn plan_rootfs(rootfs: &Path, taken: &[&Path]) -> Result<Vec<MountStep>, SandboxUnavailable> {
    let mut steps = Vec::new();
    match bind_entries(rootfs, Path::new("/"), taken, &mut steps) {
        Ok(()) => Ok(steps),
        Err(error) => Err(SandboxUnavailable {
            cause: format!("cannot use the root file system: {error}"),
            remedy: "correct `--rootfs`, or what is exposed".into(),
        }),
    }
}

fn bind_entries(
    source: &Path,
    at: &Path,
    taken: &[&Path],
    steps: &mut Vec<MountStep>,
) -> io::Result<()> {
    for entry in fs::read_dir(source)? {
        let entry = entry?;
        let (source, path, kind) = (entry.path(), at.join(entry.file_name()), entry.file_type()?);
        if taken.contains(&path.as_path()) {
            continue;
        }
        match taken.iter().find(|taken| taken.starts_with(&path)) {
            None if kind.is_symlink() => {
                steps.push(MountStep::Link { at: inside(path), target: fs::read_link(source)? })
            }
            None => steps.push(MountStep::Bind { source, at: inside(path) }),
            Some(_) if kind.is_dir() => {
                steps.push(MountStep::Directory(inside(&path)));
                bind_entries(&source, &path, taken, steps)?;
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
