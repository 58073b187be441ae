//! The strict sandbox.
//!
//! The worker makes its namespaces, its root and its seccomp filter once, and becomes process 1
//! there. It keeps its capabilities in the new user namespace, which puts it out of its actions'
//! reach; they have none, because `execve` drops those of a user who is not the namespace's root.
//!
//! Invariant: all that an action can change is replaced before the next one starts.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use rustix::fs::{Access, StatVfsMountFlags};
use rustix::io::Errno;
use rustix::mount::{self, MountFlags, UnmountFlags};
use rustix::process::{self, Resource, Rlimit};
use rustix::thread::UnshareFlags;

use super::layout::{self, MountPlan, WorkerPaths};
use super::reusable::{NetworkNamespace, TemporaryMount};
use super::steps::{self, outer};
use super::{filter, identity, locale};
use crate::error::{SandboxUnavailable, StepContext};
use crate::incomplete::RetryReason;
use crate::protocol::{StagingMethod, WorkerRequest, WorkerSetup, names};
use crate::sys;
use crate::variation::{MachineProfile, UnappliedVariation, Variation, Variations};
use crate::view::{HostView, ViewSettings, Visibility};

/// If one of these host files is exposed, an action sees the real value in spite of the variation.
const REVEALING_FILES: [(Variation, &str); 2] = [
    (Variation::Timezone, "/etc/localtime"),
    (Variation::CpuCount, "/sys/devices/system/cpu/online"),
];

pub struct StrictSandbox {
    variations: Variations,
    machine: MachineProfile,
    /// The action's root is mounted here.
    root: PathBuf,
    staging: StagingMethod,
    temporary_paths: &'static [&'static str],
    temporary: Vec<TemporaryMount>,
    /// This is `None` if actions share the host's network.
    network: Option<NetworkNamespace>,
    /// The kernel's `ns_last_pid`, which exists only if it was built with checkpoint and restore.
    last_pid: Option<File>,
    pub unapplied: Vec<UnappliedVariation>,
}

impl StrictSandbox {
    pub fn enter(
        setup: &WorkerSetup,
        confinement: &ViewSettings,
        view: &HostView,
    ) -> Result<Self, SandboxUnavailable> {
        let variations = setup.mode.variations.unwrap_or_default();
        let mut plan = layout::plan(Path::new(&setup.directory), confinement, view, variations)?;
        identity::idmap_system_mounts(&mut plan.once);
        identity::enter_namespaces(&variations.machine_profile(), confinement.network)
            .and_then(|()| Self::set_up(plan, setup, confinement, view))
            .map_err(unavailable)
    }

    fn set_up(
        plan: MountPlan,
        setup: &WorkerSetup,
        confinement: &ViewSettings,
        view: &HostView,
    ) -> io::Result<Self> {
        let variations = setup.mode.variations.unwrap_or_default();
        let machine = variations.machine_profile();
        identity::set_defaults(Variations::NONE.machine_profile().umask)?;
        steps::apply(&plan.once)?;
        let network = (!confinement.network).then(NetworkNamespace::new).transpose()?;
        identity::limit_children()?;
        limit_processes(setup.limits.processes)?;
        let denials = filter::for_namespaces();
        sys::install_filter(&denials, 0).context("install the seccomp filter")?;
        identity::refuse_other_owners(machine.id)?;
        let last_pid = Path::new(outer::PROC).join("sys/kernel/ns_last_pid");
        let mut strict = Self {
            variations,
            machine,
            root: view.root.clone().unwrap_or(machine.directory.into()),
            staging: setup.mode.staging,
            temporary_paths: view.temporary(),
            temporary: plan.temporary,
            network,
            last_pid: File::options().write(true).open(last_pid).ok(),
            unapplied: Vec::new(),
        };
        if let Some(variations) = setup.mode.variations {
            strict.apply_variations(variations, view);
        }
        Ok(strict)
    }

    /// Applies the variations that the namespaces and the root have not, and notes those that fail.
    fn apply_variations(&mut self, variations: Variations, view: &HostView) {
        let mut unapplied = |variation, reason: String| {
            self.unapplied.push(UnappliedVariation { variation, reason });
        };
        process::umask(rustix::fs::Mode::from_raw_mode(self.machine.umask));
        if self.last_pid.is_none() {
            unapplied(Variation::Pid, "this kernel does not let process ids be chosen".into());
        }
        if view.root.is_some() {
            unapplied(Variation::BuildPath, "the commands name the build directory's path".into());
        }
        for (variation, path) in REVEALING_FILES {
            if let Some(Visibility::Exposed | Visibility::Link(_)) = view.enclosing(Path::new(path))
            {
                unapplied(variation, format!("the host's {path} is exposed"));
            }
        }
        let is_random = variations.contains(Variation::AddressLayout);
        if let Err(error) = sys::randomise_addresses(is_random) {
            let reason = format!("address randomisation cannot be switched: {error}");
            unapplied(Variation::AddressLayout, reason);
        } else if is_set("kernel/randomize_va_space", "0") {
            unapplied(Variation::AddressLayout, "this machine randomises no addresses".into());
        }
    }

    pub fn paths(&self) -> WorkerPaths {
        WorkerPaths {
            own: outer::OWN.into(),
            root: self.root.clone(),
            proc: outer::PROC.into(),
            temporary: self.temporary_paths,
        }
    }

    pub fn begin(
        &mut self,
        request: &WorkerRequest,
    ) -> io::Result<Result<Vec<PathBuf>, RetryReason>> {
        self.temporary.iter_mut().try_for_each(TemporaryMount::mount_if_needed)?;
        if self.temporary_paths.iter().any(|temporary| self.root.starts_with(temporary)) {
            std::fs::create_dir_all(&self.root).context("create the place for the inputs")?;
        }
        let inputs = format!("{}/{}", outer::OWN, names::INPUTS);
        let mut layers = Vec::new();
        if self.staging == StagingMethod::Overlay {
            layers.push(inputs);
            layers.extend(request.base.iter().map(|name| format!("{}/{name}", outer::BASES)));
            if !mount_overlay(&layers, &self.root)? {
                return Ok(Err(RetryReason::NoOverlay));
            }
        } else {
            mount::mount_bind(inputs, &self.root).context("mount the inputs")?;
        }
        sys::unshare(UnshareFlags::NEWIPC).context("create an IPC namespace")?;
        if let Some(network) = &mut self.network {
            network.renew_if_used()?;
        }
        if let Some(file) = &self.last_pid {
            let last = (self.machine.first_pid - 1).to_string();
            file.write_at(last.as_bytes(), 0).context("reset process ids")?;
        }
        Ok(Ok(layers.into_iter().map(PathBuf::from).collect()))
    }

    /// Creates the directory that the command's `TMPDIR` names. If that lies where an action
    /// cannot write, the command gets `/tmp` instead.
    pub fn provide_tmpdir(&self, command: &mut Command) {
        let Some(wanted) = super::tmpdir_of(command).filter(|path| path.is_absolute()) else {
            return;
        };
        let mut writable = self.temporary_paths.iter().map(Path::new).chain([&*self.root]);
        let is_provided = writable.any(|directory| wanted.starts_with(directory))
            && !wanted.components().any(|name| name == Component::ParentDir)
            && std::fs::create_dir_all(wanted).is_ok()
            && rustix::fs::access(wanted, Access::WRITE_OK).is_ok();
        if !is_provided {
            command.env("TMPDIR", "/tmp");
        }
    }

    /// Applies the variations that consist of variables.
    pub fn vary_environment(&self, command: &mut Command) {
        if let Some(name) = self.machine.locale {
            // Unlike `LC_ALL`, these leave a command free to choose any one category for itself.
            let classes = locale::character_classes(Path::new("/")).map(|_| "LC_CTYPE");
            for category in locale::CATEGORIES.map(|(it, _)| it).into_iter().chain(classes) {
                if super::variable_of(command, category).is_none() {
                    command.env(category, name);
                }
            }
        }
        if self.variations.contains(Variation::Environment) {
            command.env("BELLJAR_VARIED", "yes");
            if let Some(mut path) = super::variable_of(command, "PATH").map(OsString::from) {
                path.push(":/nonexistent/varied");
                command.env("PATH", path);
            }
        }
    }

    pub fn end(&mut self) -> io::Result<()> {
        // Detached, the action's root lives on until the executor has taken the outputs.
        mount::unmount(&self.root, UnmountFlags::DETACH).context("unmount the inputs")?;
        self.temporary.iter_mut().try_for_each(TemporaryMount::discard_if_used)
    }
}

/// Guards against fork bombs. The worker ends an action that has too many processes, but needs
/// processor time to do so. So the kernel enforces a higher limit too, from which root is exempt.
fn limit_processes(limit: u32) -> io::Result<()> {
    let inherited = process::getrlimit(Resource::Nproc).current.unwrap_or(u64::MAX);
    let most = Some(inherited.min(2 * u64::from(limit) + 1024));
    process::setrlimit(Resource::Nproc, Rlimit { current: most, maximum: most })
        .context("limit the number of processes")
}

/// Mounts the overlay, and returns `false` if this file system does not allow one.
fn mount_overlay(layers: &[String], at: &Path) -> io::Result<bool> {
    // All these paths are relative and ours, so none has a comma or a colon. Without
    // `volatile`, unmounting would sync the whole file system.
    let (lower, own, upper, work) = (layers.join(":"), outer::OWN, names::UPPER, names::WORK);
    let options = std::ffi::CString::new(format!(
        "lowerdir={lower},upperdir={own}/{upper},workdir={own}/{work},\
         userxattr,volatile,index=off,uuid=off"
    ))?;
    let flags = MountFlags::NOSUID | MountFlags::NODEV;
    match mount::mount("overlay", at, "overlay", flags, &*options) {
        Err(Errno::INVAL | Errno::NODEV | Errno::PERM | Errno::ACCESS) => return Ok(false),
        result => result.context("mount the inputs")?,
    }
    // An overlay that cannot use its work directory is mounted read-only, without an error.
    Ok(!rustix::fs::statvfs(at)?.f_flag.contains(StatVfsMountFlags::RDONLY))
}

fn is_set(setting: &str, value: &str) -> bool {
    let found = std::fs::read_to_string(Path::new("/proc/sys").join(setting));
    found.is_ok_and(|found| found.trim() == value)
}

/// Finds the likeliest reason why the kernel refused a step.
fn unavailable(cause: io::Error) -> SandboxUnavailable {
    let remedy = if cause.kind() == io::ErrorKind::Unsupported {
        "use Linux 5.12 or later"
    } else if is_set("user/max_user_namespaces", "0") {
        "allow user namespaces with `sysctl user.max_user_namespaces=10000`"
    } else if is_set("kernel/unprivileged_userns_clone", "0") {
        "allow user namespaces with `sysctl kernel.unprivileged_userns_clone=1`"
    } else if is_set("kernel/apparmor_restrict_unprivileged_userns", "1") {
        "allow user namespaces with an AppArmor profile for this program, \
         or with `sysctl kernel.apparmor_restrict_unprivileged_userns=0`"
    } else {
        "allow user namespaces and mounts in them (for Docker: `--security-opt seccomp=unconfined \
         --security-opt apparmor=unconfined --security-opt systempaths=unconfined`)"
    };
    SandboxUnavailable { cause: cause.to_string(), remedy: remedy.into() }
}
