//! The groups of options that several commands share, and the user's files that add to them.
//! This is where the working directory and the environment are turned into the driver's settings.
//!
//! clap would show the doc comment of a group in place of a command's own, so groups have none.

pub mod command;
pub mod evidence;
pub mod execution;
pub mod history;
pub mod logging;
pub mod ninja;
pub mod rc;
pub mod rc_arguments;
pub mod remote;
pub mod remote_cache;
pub mod request;
pub mod results;
pub mod serve_config;
pub mod set_up;
pub mod store;
pub mod user_settings;
pub mod workspace;

use std::fs::File;
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Context, Result};
use belljar_report::{MAX_FILE_BYTES, read_limited};

/// Returns the first of these options that was given.
pub fn first_given<const N: usize>(options: [(&str, bool); N]) -> Option<&str> {
    options.into_iter().find_map(|(name, is_given)| is_given.then_some(name))
}

pub fn read_stdin() -> Result<Vec<u8>> {
    let file = std::io::stdin().as_fd().try_clone_to_owned().map(File::from);
    file.and_then(|file| read_limited(file, MAX_FILE_BYTES)).context("cannot read stdin")
}

pub fn working_directory() -> Result<PathBuf> {
    std::env::current_dir().context("cannot find the working directory")
}

/// Returns the workspace that the working directory lies in, if there is one.
pub fn enclosing_workspace() -> Option<PathBuf> {
    belljar_roots::find_workspace(&working_directory().ok()?).ok()
}

pub fn search_path() -> Vec<PathBuf> {
    std::env::var_os("PATH").iter().flat_map(std::env::split_paths).collect()
}

pub fn default_build_root() -> Result<PathBuf> {
    let cache =
        std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = cache.or_else(|| Some(std::env::home_dir()?.join(".cache")));
    let missing = "there is no home directory for the store; name one with --local-build-root";
    Ok(cache.context(missing)?.join("belljar"))
}
