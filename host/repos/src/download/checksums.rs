//! The checksums that a description gives for a download.

use std::fs::File;
use std::io::Seek;

use anyhow::{Result, ensure};
use belljar_base::checksum;
use belljar_report::{Diagnostic, Field};
use sha2::{Digest, Sha256, Sha512};

/// Each checksum comes with its key in the description.
#[derive(Clone, Default)]
pub struct Checksums(pub Vec<(&'static str, String)>);

impl Checksums {
    pub fn read(field: Field) -> Result<Self, Diagnostic> {
        let read = |key| field.optional(key, |sum| Ok((key, sum.string()?.to_owned()))).transpose();
        ["sha256", "sha512"].into_iter().filter_map(read).collect::<Result<_, _>>().map(Self)
    }

    /// Computes the `"sha256"` of `file`, from its start, where it also leaves it.
    pub(crate) fn sha256(file: &mut File) -> Result<String> {
        sum::<Sha256>(file)
    }

    /// Reads `file` from its start, where it also leaves it.
    pub fn verify(&self, file: &mut File) -> Result<()> {
        for (key, expected) in &self.0 {
            let found = if *key == "sha256" { sum::<Sha256>(file) } else { sum::<Sha512>(file) }?;
            ensure!(found.eq_ignore_ascii_case(expected), "its {key:?} is {found}, not {expected}");
        }
        Ok(())
    }
}

fn sum<Sum: Digest>(file: &mut File) -> Result<String> {
    let sum = checksum::of::<Sum>(&*file)?;
    file.rewind()?;
    Ok(hex::encode(sum))
}
