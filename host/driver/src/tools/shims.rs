//! Finds the program that a version manager's shim stands for, by the user's own choice of version.
//!
//! nvm needs nothing here, because it puts the chosen version itself on `PATH`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde::Deserialize;

use super::{ToolFinder, directory_of};

/// Returns the program that running `found` comes to. There is none if `found` is a shim that
/// passes the call on to the next directory of `PATH`.
pub fn see_through(finder: &ToolFinder, found: &Path) -> Result<Option<PathBuf>> {
    let (directory, name) = (directory_of(found), found.file_name().unwrap_or_default());
    if name != "rustup" && is_same_file(found, &directory.join("rustup")) {
        let program = rust_toolchain(finder)?.join("bin").join(name);
        if !program.is_file() {
            bail!("rustup's toolchain has no {}", program.display());
        }
        return Ok(Some(program));
    }
    if directory.ends_with("shims") {
        let versions = chosen_versions(finder, directory_of(directory))?;
        return Ok(versions.iter().map(|it| it.join("bin").join(name)).find(|it| it.is_file()));
    }
    Ok(Some(found.into()))
}

/// Pairs each program beside `program` with its shim beside `shim`, as cargo needs rustc's.
pub fn siblings(shim: &Path, program: &Path) -> Vec<(PathBuf, PathBuf)> {
    let programs = fs::read_dir(directory_of(program)).into_iter().flatten().flatten();
    let pairs = programs.map(|entry| (shim.with_file_name(entry.file_name()), entry.path()));
    let mut pairs: Vec<_> = pairs.filter(|(shim, _)| shim.exists()).collect();
    pairs.sort();
    pairs
}

/// rustup's proxies are symbolic or hard links to it.
fn is_same_file(first: &Path, second: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
    identity(first).is_some_and(|first| Some(first) == identity(second))
}

#[derive(Deserialize)]
struct RustupSettings {
    default_toolchain: String,
}

fn rust_toolchain(finder: &ToolFinder) -> Result<PathBuf> {
    let named = finder.variable("RUSTUP_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
    let home = named.or_else(|| Some(finder.home.as_ref()?.join(".rustup")));
    let home = home.context("neither RUSTUP_HOME nor HOME is set")?;
    let default = || {
        let settings: RustupSettings =
            toml::from_str(&fs::read_to_string(home.join("settings.toml"))?)?;
        anyhow::Ok(settings.default_toolchain)
    };
    let name = finder.variable("RUSTUP_TOOLCHAIN").map(String::from).map_or_else(default, Ok);
    let name = name.with_context(|| format!("{} names no default toolchain", home.display()))?;
    installed(&home.join("toolchains"), &name, '-')
}

/// Lists the versions that pyenv, or a manager that is laid out like it, has been told to use.
fn chosen_versions(finder: &ToolFinder, root: &Path) -> Result<Vec<PathBuf>> {
    let versions = root.join("versions");
    // A plugin's shims, such as pyenv-virtualenv's, stand for no program.
    if directory_of(root).ends_with("plugins") {
        return Ok(Vec::new());
    }
    if !versions.is_dir() {
        bail!(
            "the shims in {} are of an unknown kind; give the real program's path",
            root.display()
        );
    }
    let manager = root.file_name().unwrap_or_default().to_string_lossy();
    let variable = format!("{}_VERSION", manager.trim_start_matches('.').to_uppercase());
    let global = || fs::read_to_string(root.join("version")).unwrap_or_default();
    let names = finder.variable(&variable).map_or_else(global, String::from);
    let names = names.split([':', ' ', '\n']).filter(|name| !name.is_empty());
    names.take_while(|name| *name != "system").map(|name| installed(&versions, name, '.')).collect()
}

/// Finds a version by its name, or else the latest whose name goes on after a `separator`, as
/// `3.12.1` does for `3.12`, and `stable-x86_64-unknown-linux-gnu` for `stable`.
fn installed(versions: &Path, name: &str, separator: char) -> Result<PathBuf> {
    let entries = fs::read_dir(versions).into_iter().flatten().flatten();
    let candidates = entries.filter_map(|entry| {
        let whole = entry.file_name().into_string().ok()?;
        let rest =
            whole.strip_prefix(name).filter(|it| it.is_empty() || it.starts_with(separator))?;
        // A dated toolchain, such as `nightly-2025-01-01`, is not what `nightly` means.
        let is_dated = rest.starts_with("-20");
        let numbers: Vec<u32> = rest.split('.').filter_map(|it| it.parse().ok()).collect();
        (!is_dated).then(|| (rest.is_empty(), numbers, entry.path()))
    });
    let (_, _, path) =
        candidates.max().with_context(|| format!("{} has no {name}", versions.display()))?;
    Ok(path)
}
