//! The pinned compiler, and how the evaluator is compiled with it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

const VERSION: &str = "1.96.0";
const TARGET: &str = "wasm32-unknown-unknown";

/// The evaluator has a stack of this size. Its limits on nesting keep it within that.
const STACK_BYTES: usize = 64 << 20;

pub struct WasmToolchain {
    bin: PathBuf,
}

impl WasmToolchain {
    /// Looks in `$BELLJAR_WASM_TOOLCHAIN`, in the user's cache, and among rustup's toolchains.
    pub fn find() -> Result<Self> {
        let cache = directory("XDG_CACHE_HOME", ".cache").join("belljar-toolchain").join(VERSION);
        let rustup = fs::read_dir(directory("RUSTUP_HOME", ".rustup").join("toolchains"));
        let chosen = env::var_os("BELLJAR_WASM_TOOLCHAIN").map(PathBuf::from);
        let candidates = chosen.into_iter().chain([cache]);
        candidates
            .chain(rustup.into_iter().flatten().flatten().map(|entry| entry.path()))
            .find(|root| is_pinned(root))
            .map(|root| Self { bin: root.join("bin") })
            .with_context(|| {
                format!(
                    "compiling the evaluator needs Rust {VERSION} with the target {TARGET}; get it with\n    \
                     rustup toolchain install {VERSION} --profile minimal --target {TARGET}\n\
                     or, without rustup, with .ci/install-wasm-toolchain"
                )
            })
    }

    /// Compiles the evaluator to a core module.
    pub fn compile_evaluator(&self, workspace: &Path, target: &Path) -> Result<Vec<u8>> {
        let mut cargo = Command::new(self.bin.join("cargo"));
        // Inside a build script, the outer build's settings are all in the environment.
        for (name, _) in env::vars_os() {
            let prefixes = [
                "RUSTC",
                "RUSTFLAGS",
                "CLIPPY",
                "CARGO_PROFILE",
                "CARGO_BUILD",
                "CARGO_INCREMENTAL",
            ];
            if prefixes.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
                cargo.env_remove(name);
            }
        }
        let status = cargo
            .current_dir(workspace)
            .env("RUSTC", self.bin.join("rustc"))
            .env("CARGO_ENCODED_RUSTFLAGS", rustflags().join("\x1f"))
            .args(["rustc", "--locked", "--package", "belljar-evaluator", "--crate-type", "cdylib"])
            .args(["--profile", "component", "--target", TARGET, "--target-dir"])
            .arg(target)
            .status()
            .context("cannot run cargo")?;
        ensure!(status.success(), "the evaluator does not compile");
        Ok(fs::read(target.join(TARGET).join("component/belljar_evaluator.wasm"))?)
    }
}

fn is_pinned(root: &Path) -> bool {
    let version = || Command::new(root.join("bin/rustc")).arg("--version").output();
    root.join("lib/rustlib").join(TARGET).is_dir()
        && version()
            .is_ok_and(|output| output.stdout.starts_with(format!("rustc {VERSION} ").as_bytes()))
}

/// Panic messages hold source paths, and those of dependencies differ between machines.
fn rustflags() -> Vec<String> {
    let registries = fs::read_dir(directory("CARGO_HOME", ".cargo").join("registry/src"));
    let registries = registries.into_iter().flatten().flatten();
    let remapped =
        registries.map(|entry| format!("--remap-path-prefix={}=/registry", entry.path().display()));
    remapped.chain([format!("-Clink-arg=-zstack-size={STACK_BYTES}")]).collect()
}

/// Returns the directory that `variable` names, or else `default` in the home directory.
fn directory(variable: &str, default: &str) -> PathBuf {
    env::var_os(variable)
        .map_or_else(|| env::home_dir().unwrap_or_default().join(default), PathBuf::from)
}
