//! The sandbox for machines that deny namespaces. The action runs among the host's files, and
//! Landlock lets it open only some of them.
//!
//! Each action gets a Landlock domain of its own, which keeps it from tracing or, from
//! Linux 6.12, signalling the worker or any other action.

use std::fs;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::Command;

use landlock::{
    ABI, Access, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreated, RulesetCreatedAttr, RulesetError, Scope,
};
use rustix::fs::{Mode, OFlags};

use super::layout::WorkerPaths;
use super::{filter, identity};
use crate::error::{SandboxUnavailable, StepContext};
use crate::variation::Variations;
use crate::view::{HostView, ViewSettings, Visibility};
use crate::{files, sys};

/// This ABI, from Linux 5.19, is the first that lets a file be moved to another directory.
const NEEDED: ABI = ABI::V2;

pub const DEVICES: [&str; 5] =
    ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom"];

const LOCAL_TIME: &str = "/etc/localtime";

pub struct LandlockSandbox {
    /// The rights that every action has, by path.
    grants: Vec<(PathBuf, BitFlags<AccessFs>)>,
    root: PathBuf,
    /// This directory stands in for `/tmp`.
    temporary: PathBuf,
    shows_time_zone: bool,
    /// The ruleset of the current action.
    ruleset: Option<OwnedFd>,
    /// This filter stands in for the right to truncate, which Landlock has only from Linux 6.2.
    truncation_filter: Option<Vec<libc::sock_filter>>,
}

impl LandlockSandbox {
    pub fn new(
        paths: &WorkerPaths,
        confinement: &ViewSettings,
        view: &HostView,
    ) -> Result<Self, SandboxUnavailable> {
        if confinement.rootfs.is_some() {
            let cause = "it cannot change the root file system".into();
            return Err(SandboxUnavailable {
                cause,
                remedy: "`--rootfs` needs the level `strict`".into(),
            });
        }
        let unavailable = |cause: String| SandboxUnavailable {
            cause,
            remedy: "use Linux 5.19 or later, with `landlock` in its `lsm=` list".into(),
        };
        ruleset()
            .map_err(|_| unavailable("this kernel has no Landlock, or too old a one".into()))?;
        restrict_worker(confinement.network).map_err(|error| unavailable(error.to_string()))?;
        let temporary = paths.own.join("tmp");
        let truncation_filter = (!checks_truncation()).then(filter::against_truncation);
        let (grants, root) = (grants(view), paths.root.clone());
        let shows_time_zone = view.enclosing(Path::new(LOCAL_TIME)).is_some();
        Ok(Self { grants, root, temporary, shows_time_zone, ruleset: None, truncation_filter })
    }

    pub fn begin(&mut self) -> io::Result<()> {
        fs::create_dir(&self.temporary).context("create a temporary directory")?;
        let mut rules = ruleset().map_err(io::Error::other)?;
        let all = AccessFs::from_all(wanted()) & !(AccessFs::MakeChar | AccessFs::MakeBlock);
        let own = [(&self.root, all), (&self.temporary, all)];
        for (path, rights) in self.grants.iter().map(|(path, it)| (path, *it)).chain(own) {
            let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            // A path that has vanished since the worker started needs no rule.
            if let Ok(handle) = rustix::fs::open(path, flags, Mode::empty()) {
                rules = with_rule(rules, handle, rights)?;
            }
        }
        self.ruleset = rules.into();
        Ok(())
    }

    pub fn confine(&self, command: &mut Command) -> io::Result<()> {
        // Only a relative path can name a place that the action may write to.
        if super::tmpdir_of(command).is_none_or(Path::is_absolute) {
            command.env("TMPDIR", &self.temporary);
        }
        // Landlock cannot keep the action from following this link into `/usr`.
        if !self.shows_time_zone
            && !command.get_envs().any(|(name, _)| name == "TZ")
            && fs::read_link(LOCAL_TIME).is_ok_and(|zone| !zone.ends_with("UTC"))
        {
            command.env("TZ", "UTC0");
        }
        let ruleset = self.ruleset.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        sys::apply_landlock(command, ruleset.try_clone()?);
        if let Some(filter) = &self.truncation_filter {
            sys::apply_filter(command, filter.clone());
        }
        Ok(())
    }

    pub fn end(&self) -> io::Result<()> {
        files::remove_tree(&self.temporary).context("remove the temporary directory")
    }
}

fn restrict_worker(network: bool) -> io::Result<()> {
    identity::set_defaults(Variations::NONE.machine_profile().umask)?;
    rustix::thread::set_no_new_privs(true).context("set no_new_privs")?;
    let denials = filter::for_landlock(network);
    sys::install_filter(&denials, 0).map(drop).context("install the seccomp filter")
}

/// The ABI whose rights and scopes we use, as far as the kernel has them.
fn wanted() -> ABI {
    if sys::poses_as_old_kernel() { NEEDED } else { ABI::V6 }
}

fn ruleset() -> Result<RulesetCreated, RulesetError> {
    let ruleset = requiring(AccessFs::from_all(NEEDED))?
        .set_compatibility(CompatLevel::BestEffort)
        .handle_access(AccessFs::from_all(wanted()))?;
    let scopes = Scope::from_all(wanted());
    if scopes.is_empty() { ruleset } else { ruleset.scope(scopes)? }.create()
}

fn checks_truncation() -> bool {
    let right = AccessFs::Truncate;
    AccessFs::from_all(wanted()).contains(right) && requiring(right.into()).is_ok()
}

/// Starts a ruleset that handles these rights, or fails if the kernel lacks one of them.
fn requiring(rights: BitFlags<AccessFs>) -> Result<Ruleset, RulesetError> {
    Ruleset::default().set_compatibility(CompatLevel::HardRequirement).handle_access(rights)
}

/// Grants `rights` below `handle`. A file gets only those that apply to files.
fn with_rule(
    rules: RulesetCreated,
    handle: impl AsFd,
    rights: BitFlags<AccessFs>,
) -> io::Result<RulesetCreated> {
    rules.add_rule(PathBeneath::new(handle, rights)).map_err(io::Error::other)
}

fn grants(view: &HostView) -> Vec<(PathBuf, BitFlags<AccessFs>)> {
    let (read, device) = (AccessFs::from_read(wanted()), AccessFs::from_file(wanted()));
    let mut shown = vec![PathBuf::from("/proc")];
    for (path, visibility) in view.iter() {
        if matches!(visibility, Visibility::System | Visibility::Exposed) {
            collect_unmasked(view, path, &mut shown);
        }
    }
    let rights = |path: &Path| if path.starts_with("/dev") { read | device } else { read };
    let all = shown.into_iter().chain(DEVICES.map(PathBuf::from));
    all.map(|path| (path.clone(), rights(&path))).collect()
}

/// Adds to `shown` the paths that cover `path` except for its masks. A Landlock right applies to
/// everything below a directory, so a directory with a mask in it is replaced by its other entries.
fn collect_unmasked(view: &HostView, path: &Path, shown: &mut Vec<PathBuf>) {
    let masks = view.iter().filter(|(_, visibility)| matches!(visibility, Visibility::Masked));
    match masks.map(|(mask, _)| mask).find(|mask| mask.starts_with(path)) {
        None => shown.push(path.into()),
        Some(mask) if mask == path => {}
        Some(_) => {
            for entry in fs::read_dir(path).into_iter().flatten().flatten() {
                collect_unmasked(view, &entry.path(), shown);
            }
        }
    }
}
