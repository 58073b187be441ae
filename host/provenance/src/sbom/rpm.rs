//! Asks rpm for its database.
//!
//! The database has had three formats, and a system's own rpm knows the one that it has. So that
//! program is run, in the sandbox and like an action, because an image is not trusted.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use belljar_base::text::{printable, shortened};
use belljar_build::Runner;

use super::inventory::{Inventory, Package};
use super::system::System;

const DATABASES: [&str; 2] = ["/usr/lib/sysimage/rpm", "/var/lib/rpm"];
const DATABASE_FILES: [&str; 3] = ["rpmdb.sqlite", "Packages.db", "Packages"];
/// Each package has a line, which is followed by one for each of its files.
const QUERY: &str = r"P\t%{NAME}\t%{EPOCH}\t%{VERSION}-%{RELEASE}\t%{ARCH}\t%{SOURCERPM}\t%{VENDOR}\t%{LICENSE}\n[F\t%{FILEFLAGS:fflags}\t%{FILEDIGESTS}\t%{FILENAMES}\n]";

/// Lets each installed package claim its files. Returns whether there is a database.
pub fn claim(system: &System, inventory: &mut Inventory, runner: &Runner) -> Result<bool> {
    let mut files =
        DATABASES.iter().flat_map(|it| DATABASE_FILES.map(|name| format!("{it}/{name}")));
    let Some(database) = files.find(|file| system.resolve(file.as_ref()).is_ok()) else {
        return Ok(false);
    };
    let answer = query(&database, runner)
        .with_context(|| format!("cannot ask the {}'s rpm", system.label))?;
    let mut package = None;
    for line in answer.split(|byte| *byte == b'\n') {
        match (&line.splitn(4, |byte| *byte == b'\t').collect::<Vec<_>>()[..], &package) {
            ([b"P", ..], _) => package = parse_package(&String::from_utf8_lossy(line)),
            ([b"F", flags, digest, path], Some(package)) => {
                // A configuration file or a ghost is meant to change.
                let is_fixed = !digest.is_empty() && !flags.iter().any(|it| b"cg".contains(it));
                let checksum = || is_fixed.then(|| String::from_utf8_lossy(digest).into());
                inventory.claim(system, package, Path::new(OsStr::from_bytes(path)), checksum);
            }
            _ => {}
        }
    }
    Ok(true)
}

fn query(database: &str, runner: &Runner) -> Result<Vec<u8>> {
    // rpm wants to write beside its database even to read it, so it gets a copy.
    let script = format!(r#"cp {database}* . && rpm --dbpath "$PWD" -qa --qf '{QUERY}'"#);
    let run = runner.try_script(&script)?;
    let [stdout, stderr] = [run.stdout, run.stderr].map(|it| runner.store().read(it.hash, it.kind));
    let (stdout, stderr) = (stdout?, stderr?);
    let complaint = printable(&shortened(String::from_utf8_lossy(&stderr).trim(), 300));
    ensure!(run.succeeded() && (stderr.is_empty() || !stdout.is_empty()), "it failed: {complaint}");
    Ok(stdout)
}

fn parse_package(line: &str) -> Option<Package> {
    let fields: Vec<_> =
        line.split('\t').map(|it| (it != "(none)").then(|| it.to_owned())).collect();
    let [_, name, epoch, version, architecture, source, supplier, licence] =
        fields.try_into().ok()?;
    let qualifiers = [("arch", architecture), ("epoch", epoch), ("upstream", source)];
    Some(Package {
        name: name?,
        version: version?,
        kind: "rpm",
        qualifiers: qualifiers.into_iter().filter_map(|(key, it)| Some((key, it?))).collect(),
        supplier,
        licence,
    })
}
