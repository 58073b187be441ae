//! Applies the root file system that a project pins.
//!
//! Invariant: a pin only narrows what actions see. It names content and never a path of the host,
//! and it changes no other setting, except that no weaker sandbox will do.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use belljar_build::RunnerSettings;
use belljar_build::host_files::HostFiles;
use belljar_executor::SandboxLevel;
use belljar_report::{Diagnostic, Field, JsonFile, Log, MAX_FILE_BYTES, read_limited};
use belljar_repos::{Fetcher, ReposFile, RootfsPin};
use belljar_store::{Kind, Store};

use crate::error::{Error, ErrorKind, Result};
use crate::settings::{RepositorySource, Settings};

/// Returns the pin of the `file` that defines the repositories. A front end that reads no such file
/// still gets the pin of its source tree, or else of its `workspace`.
pub fn find_pin(
    file: Option<Field>,
    settings: &Settings,
    workspace: &Path,
    log: &dyn Log,
) -> Result<Option<RootfsPin>> {
    let is_directory = matches!(settings.repositories, RepositorySource::Directory);
    let project = settings.source_tree.as_deref().or(is_directory.then_some(workspace));
    let own = project.and_then(ReposFile::find).filter(|path| mentions_pin(path));
    let own = own.map(|path| JsonFile::read(&path, log)).transpose().map_err(Error::input)?;
    let Some(file) = file.or(own.as_ref().map(JsonFile::root)) else { return Ok(None) };
    RootfsPin::read(file, log).map_err(|error| Error::new(ErrorKind::SetUp, error))
}

/// A project without descriptions may have a `repos.json` for some other program, which must not
/// stop its build.
fn mentions_pin(path: &Path) -> bool {
    let bytes = File::open(path).and_then(|file| read_limited(file, MAX_FILE_BYTES));
    // Without its NULs, ASCII text in UTF-16 reads as in UTF-8.
    String::from_utf8_lossy(&bytes.unwrap_or_default()).replace('\0', "").contains(r#""rootfs""#)
}

/// Returns the settings for running actions under `pin`. The `store` is that of the `fetcher`.
pub fn pinned(
    pin: &RootfsPin,
    settings: &Settings,
    fetcher: &Fetcher,
    store: &Arc<Store>,
    log: &dyn Log,
) -> Result<RunnerSettings> {
    let own = settings.execution.clone();
    if let Some(chosen) = &own.rootfs {
        log.info(&format!("Using {} in place of the pinned root file system.", chosen.display()));
        return Ok(own);
    }
    let refuse = |cause: &str| {
        let refusal =
            Diagnostic::new(format!("the project pins a root file system, which {cause}"));
        Err(Error::request(refusal.at(pin.place.clone()).help("--no-rootfs builds without it")))
    };
    if !settings.endpoints.backend.is_local() {
        return refuse("has no say over actions that run remotely");
    }
    if own.level != SandboxLevel::Strict {
        return refuse("needs the strict sandbox");
    }
    // The store would read the whole archive to check it, where its stamp is enough.
    let is_intact = |path: &PathBuf| {
        HostFiles::new(store.clone()).hash_file(path).is_ok_and(|it| it.to_string() == pin.sha256)
    };
    let held = store.unverified_file(pin.content(), Kind::File)?.filter(is_intact);
    let archive = held.map_or_else(|| fetcher.rootfs(pin), Ok);
    let mut given = archive.map_err(|error| Error::new(ErrorKind::SetUp, error))?.into_os_string();
    if let Some(image) = &pin.image {
        given.push(format!(":{image}"));
    }
    Ok(RunnerSettings { rootfs: Some(given.into()), may_fall_back: false, ..own })
}
