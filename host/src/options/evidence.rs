//! The options that have a build write down what it made, and from what.

use std::path::PathBuf;
use std::sync::OnceLock;

use belljar_driver::{Build, Error, provenance};
use belljar_provenance::{Envelope, SigningKey};
use belljar_report::Diagnostic;

use crate::exit::Outcome;
use crate::output::{pretty, to_file_or_stdout};

#[derive(clap::Args)]
#[command(next_help_heading = "Provenance")]
pub struct EvidenceOptions {
    /// Write an in-toto statement of what was built and from what, for `verify`; - is stdout
    #[arg(long, value_name = "FILE")]
    provenance: Option<PathBuf>,

    /// Sign the statement with this Ed25519 or P-256 key in PEM, and write it as a DSSE envelope
    #[arg(long, value_name = "FILE", requires = "provenance")]
    sign_key: Option<PathBuf>,

    /// Write a CycloneDX SBOM: the products, the repositories, and the packages whose files were used; - is stdout
    #[arg(long, value_name = "FILE")]
    sbom: Option<PathBuf>,

    /// The key is read only once, because its file may be a pipe.
    #[arg(skip)]
    signing_key: OnceLock<Box<SigningKey>>,
}

impl EvidenceOptions {
    /// Returns the name of one of these options that was given.
    pub fn any(&self) -> Option<&'static str> {
        self.provenance.as_ref().map(|_| "--provenance").or(self.sbom.as_ref().map(|_| "--sbom"))
    }

    /// Reads the key. A build does that first, so that a bad one does not waste it.
    pub fn load_key(&self) -> Outcome<Option<&SigningKey>> {
        if let (Some(path), None) = (&self.sign_key, self.signing_key.get()) {
            _ = self.signing_key.set(SigningKey::read(path).map_err(Error::input)?.into());
        }
        Ok(self.signing_key.get().map(AsRef::as_ref))
    }

    pub fn write(&self, build: &Build) -> Outcome {
        let Some(option) = self.any() else { return Ok(()) };
        if build.products().next().is_none() {
            let refusal = format!("the target has no artifacts, so {option} has nothing to write");
            return Err(Error::input(Diagnostic::new(refusal)).into());
        }
        let recorded = provenance::record(build)?;
        if let Some(path) = &self.provenance {
            let statement = recorded.provenance.to_statement();
            let document = match self.load_key()? {
                Some(key) => Envelope::sign(&statement, key)?.to_json(),
                None => statement,
            };
            to_file_or_stdout(path, pretty(&document))?;
        }
        let Some(path) = &self.sbom else { return Ok(()) };
        to_file_or_stdout(path, pretty(&provenance::sbom(build, &recorded)?.to_cyclonedx()))
    }
}
