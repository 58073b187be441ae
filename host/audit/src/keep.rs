//! Saves both versions of what differs, for other tools to compare.

use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result};
use belljar_store::Store;

use super::report::Report;
use belljar_build::install::Installer;

/// Writes `ACTION/CAUSE/first/OUTPUT` and `ACTION/CAUSE/second/OUTPUT` below `directory`.
pub fn keep(report: &Report, store: &Store, directory: &Path) -> Result<()> {
    let mut installer = Installer::new(store, directory)?;
    for finding in report.findings.iter().chain(&report.allowed) {
        // A tree would be merged into that of an earlier audit, and differ in more than it does.
        let earlier = directory.join(&finding.action);
        std::fs::remove_dir_all(&earlier)
            .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
            .with_context(|| format!("cannot replace {}", earlier.display()))?;
        for proof in &finding.evidence {
            for differing in &proof.differences {
                for (side, version) in ["first", "second"].iter().zip(differing.versions) {
                    let output = belljar_base::path::checked(&differing.output)
                        .map_err(anyhow::Error::msg)?;
                    let path = Path::new(&finding.action).join(proof.cause).join(side).join(output);
                    installer.install(&path, version.hash, version.kind)?;
                }
            }
        }
    }
    Ok(())
}
