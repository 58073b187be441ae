//! `cargo xtask component` rebuilds the checked-in component; with `--check` it only compares.

use std::path::Path;

use anyhow::{Result, bail};
use xtask::SourceCheckout;

fn main() -> Result<()> {
    let workspace = SourceCheckout::above(Path::new(env!("CARGO_MANIFEST_DIR")));
    let target = workspace.path("target/evaluator");
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.join(" ").as_str() {
        "component" => workspace.update(&target),
        "component --check" => workspace.verify(&target),
        _ => bail!("usage: cargo xtask component [--check]"),
    }
}
