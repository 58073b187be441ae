//! Precompiles the evaluator, so that the program needs no compiler and starts at once.

use std::path::PathBuf;
use std::{env, fs};

use anyhow::{Context, Result, anyhow};
use belljar_engine::Bounds;
use xtask::SourceCheckout;

fn main() -> Result<()> {
    let manifest = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?);
    let workspace =
        SourceCheckout::above(manifest.parent().context("the crate is in no workspace")?);
    for watched in xtask::SOURCES.iter().chain(&["evaluator/component", "Cargo.toml", "Cargo.lock"])
    {
        println!("cargo::rerun-if-changed={}", workspace.path(watched).display());
    }
    let component = workspace.component(&workspace.path("target/evaluator"))?;
    println!("cargo::rustc-env=EVALUATOR_SHA256={}", xtask::sha256(&component));
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // The directory above `build/CRATE/out` is that of the profile, whose builds and checks share it.
    let cache =
        out.ancestors().nth(3).context("cargo's directories have moved")?.join("precompiled");
    let target = env::var("TARGET")?;
    let lock = fs::read_to_string(workspace.path("Cargo.lock"))?;
    for (name, bounds) in [("reserved", Bounds::Reserved), ("checked", Bounds::Checked)] {
        // Cargo runs this script for each change of a manifest, and compiling takes long.
        let kept = cache.join(format!("{}-{name}", cache_key(&component, &target, &lock)));
        if !kept.exists() {
            let code =
                precompile(&component, &target, bounds).map_err(|error| anyhow!("{error:?}"))?;
            let unfinished = kept.with_extension(std::process::id().to_string());
            fs::create_dir_all(&cache)?;
            fs::write(&unfinished, code)?;
            fs::rename(unfinished, &kept)?;
        }
        fs::copy(kept, out.join(name).with_extension("cwasm"))?;
    }
    Ok(())
}

fn precompile(component: &[u8], target: &str, bounds: Bounds) -> wasmtime::Result<Vec<u8>> {
    let mut settings = belljar_engine::settings(bounds);
    // Naming the target keeps to its baseline CPU, whatever the build machine has.
    settings.target(target)?.cranelift_nan_canonicalization(true);
    wasmtime::Engine::new(&settings)?.precompile_component(component)
}

/// Hashes all that decides the machine code: the component, the target, the settings, and the
/// locked releases of the compiler.
fn cache_key(component: &[u8], target: &str, lock: &str) -> String {
    let is_compiler = |package: &&str| {
        ["wasmtime", "cranelift"].iter().any(|name| package.contains(&format!("name = \"{name}")))
    };
    let compiler: String = lock.split("[[package]]").filter(is_compiler).collect();
    let settings = [include_str!("build.rs"), include_str!("engine/src/lib.rs")].concat();
    xtask::sha256([&xtask::sha256(component), target, &settings, &compiler].join("\0").as_bytes())
}
