//! Builds the evaluator's component, byte for byte the same on every machine.
//!
//! The component is checked in, so that plain Rust without a wasm target can build belljar.
//! Beside it lies a hash of the sources it came from; a stale component is never used.

mod sources;
mod toolchain;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

pub use sources::SOURCES;
use toolchain::WasmToolchain;

const COMPONENT: &str = "evaluator/component/evaluator.wasm";
const SOURCES_HASH: &str = "evaluator/component/sources.sha256";

/// Returns the hash by which provenance refers to a component.
pub fn sha256(component: &[u8]) -> String {
    hex::encode(Sha256::digest(component))
}

/// A checkout of belljar.
pub struct SourceCheckout {
    root: PathBuf,
}

impl SourceCheckout {
    /// Finds the workspace from the directory of one of its top-level members.
    pub fn above(member: &Path) -> Self {
        Self { root: member.parent().unwrap_or(member).to_owned() }
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.root.join(relative)
    }

    /// Returns the checked-in component if it is current, and otherwise compiles one in `target`.
    pub fn component(&self, target: &Path) -> Result<Vec<u8>> {
        if self.is_current()? {
            return fs::read(self.path(COMPONENT)).context(COMPONENT);
        }
        self.compile(target)
            .context("the evaluator's sources have changed since its component was built")
    }

    /// Compiles the component and puts it where it is checked in.
    pub fn update(&self, target: &Path) -> Result<()> {
        let component = self.compile(target)?;
        fs::create_dir_all(self.path(COMPONENT).with_file_name(""))?;
        fs::write(self.path(COMPONENT), component).context(COMPONENT)?;
        fs::write(self.path(SOURCES_HASH), sources::hash(&self.root)? + "\n").context(SOURCES_HASH)
    }

    /// Fails unless compiling the sources gives exactly the checked-in component.
    pub fn verify(&self, target: &Path) -> Result<()> {
        let remedy = "run `cargo xtask component` and commit the result";
        ensure!(self.is_current()?, "{SOURCES_HASH} is not the hash of the sources; {remedy}");
        let checked_in = fs::read(self.path(COMPONENT)).context(COMPONENT)?;
        ensure!(
            self.compile(target)? == checked_in,
            "{COMPONENT} is not what its sources compile to; {remedy}"
        );
        Ok(())
    }

    fn is_current(&self) -> Result<bool> {
        let recorded = fs::read_to_string(self.path(SOURCES_HASH)).unwrap_or_default();
        Ok(recorded.trim() == sources::hash(&self.root)?)
    }

    fn compile(&self, target: &Path) -> Result<Vec<u8>> {
        let module = WasmToolchain::find()?.compile_evaluator(&self.root, target)?;
        wit_component::ComponentEncoder::default().validate(true).module(&module)?.encode()
    }
}
