//! Reads dpkg's database, which is plain text.

use std::cell::LazyCell;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};

use super::inventory::{Inventory, Package};
use super::system::System;

const DATABASE: &str = "/var/lib/dpkg";

/// Lets each installed package claim its files. Returns whether there is a database.
pub fn claim(system: &System, inventory: &mut Inventory) -> Result<bool> {
    let read = |name: &str| {
        let path = format!("{DATABASE}/{name}");
        system.read(&path).with_context(|| format!("cannot read {path:?} of the {}", system.label))
    };
    let Some(status) = read("status")? else { return Ok(false) };
    // A diversion has three lines: a path, where other packages' files go instead, and a package.
    let diversions = read("diversions")?.unwrap_or_default();
    let diversions: Vec<_> = lines(&diversions).collect();
    let diversions: HashMap<_, _> =
        diversions.chunks_exact(3).map(|it| (it[0], (it[1], it[2]))).collect();

    for (package, architecture) in
        String::from_utf8_lossy(&status).split("\n\n").filter_map(installed)
    {
        // Only a package that can be installed for several architectures has one in its file names.
        let info = |suffix| match read(&format!("info/{}:{architecture}.{suffix}", package.name))? {
            None => read(&format!("info/{}.{suffix}", package.name)),
            found => Ok(found),
        };
        let checksums =
            LazyCell::new(|| by_path(&info("md5sums").ok().flatten().unwrap_or_default()));
        for listed in lines(&info("list")?.unwrap_or_default()) {
            let diverted = diversions.get(listed).filter(|(_, by)| *by != package.name.as_bytes());
            let path = Path::new(OsStr::from_bytes(diverted.map_or(listed, |(to, _)| to)));
            inventory.claim(system, &package, path, || checksums.get(&listed[1..]).cloned());
        }
    }
    Ok(true)
}

/// Reads a paragraph of the status file, and returns the package with its architecture.
fn installed(paragraph: &str) -> Option<(Package, &str)> {
    let field = |name: &str| {
        paragraph.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
    };
    let state = field("Status")?.rsplit(' ').next()?;
    let architecture = field("Architecture")?;
    // Advisories name the source package. It reads `NAME` or `NAME (VERSION)` here.
    let source = field("Source").map(|it| ("upstream", it.replace(" (", "@").replace(')', "")));
    let package = Package {
        name: field("Package")?.into(),
        version: field("Version")?.into(),
        kind: "deb",
        qualifiers: [("arch", architecture.into())].into_iter().chain(source).collect(),
        supplier: field("Maintainer").map(String::from),
        licence: None,
    };
    (state != "not-installed").then_some((package, architecture))
}

/// Reads the output of `md5sum`, whose paths have no leading slash.
fn by_path(checksums: &[u8]) -> HashMap<Vec<u8>, String> {
    let entry = |line: &[u8]| {
        let (checksum, path) = line.split_at_checked(32)?;
        Some((path.get(2..)?.into(), String::from_utf8_lossy(checksum).into()))
    };
    lines(checksums).filter_map(entry).collect()
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| *byte == b'\n').filter(|line| !line.is_empty())
}
