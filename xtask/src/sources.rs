//! The hash of everything that decides the component's bytes.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};
use toml::{Table, Value};

/// These files and directories are hashed in full; the workspace's manifest and lock file in part.
pub const SOURCES: &[&str] = &[
    "evaluator/Cargo.toml",
    "evaluator/json/Cargo.toml",
    "evaluator/json/src",
    "evaluator/path/Cargo.toml",
    "evaluator/path/src",
    "evaluator/src",
    "wit",
    "xtask/src/toolchain.rs",
];

pub fn hash(root: &Path) -> Result<String> {
    let mut hasher = Sha256::new();
    for source in SOURCES {
        hash_path(&mut hasher, root, source).with_context(|| format!("cannot read {source}"))?;
    }
    let manifest = read_toml(&root.join("Cargo.toml"))?;
    for profile in ["release", "component"] {
        let settings = manifest.get("profile").and_then(|profiles| profiles.get(profile));
        for (key, value) in settings.and_then(Value::as_table).into_iter().flatten() {
            hasher.update(format!("{profile} {key} {value:?}\n"));
        }
    }
    let lock = read_toml(&root.join("Cargo.lock"))?;
    for package in locked_packages(&lock, &direct_dependencies(root)?) {
        hasher.update(package + "\n");
    }
    Ok(hex::encode(hasher.finalize()))
}

fn hash_path(hasher: &mut Sha256, root: &Path, path: &str) -> Result<()> {
    let full = root.join(path);
    if full.is_dir() {
        let names =
            fs::read_dir(full)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        // Editors leave hidden and backup files beside the sources.
        let names: BTreeSet<String> = names.collect::<Result<_>>()?;
        for name in names.iter().filter(|name| !name.starts_with('.') && !name.ends_with('~')) {
            hash_path(hasher, root, &format!("{path}/{name}"))?;
        }
    } else {
        // A checkout with CRLF line endings compiles to the same bytes.
        let text = String::from_utf8_lossy(&fs::read(full)?).replace("\r\n", "\n");
        hasher.update(format!("{path} {}\n{text}", text.len()));
    }
    Ok(())
}

fn read_toml(path: &Path) -> Result<Table> {
    let read = || anyhow::Ok(fs::read_to_string(path)?.parse()?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Names the third-party packages that the component is made from or with. The lock file cannot
/// tell: it lists a workspace member's dev-dependencies among the others.
fn direct_dependencies(root: &Path) -> Result<Vec<String>> {
    let mut names = vec!["wit-component".to_owned()];
    for manifest in SOURCES.iter().filter(|source| source.ends_with("Cargo.toml")) {
        if let Some(Value::Table(table)) = read_toml(&root.join(manifest))?.remove("dependencies") {
            names.extend(table.keys().filter(|name| !name.starts_with("belljar-")).cloned());
        }
    }
    Ok(names)
}

/// Returns `name version` for each of `roots`, and for all that they depend on.
fn locked_packages(lock: &Table, roots: &[String]) -> BTreeSet<String> {
    fn list(value: Option<&Value>) -> impl Iterator<Item = &Value> {
        value.and_then(Value::as_array).into_iter().flatten()
    }
    let mut found = BTreeSet::new();
    let mut wanted = Vec::from_iter(roots.iter().map(String::as_str));
    while let Some(reference) = wanted.pop() {
        for package in list(lock.get("package")) {
            let field = |key| package.get(key).and_then(Value::as_str).unwrap_or_default();
            let id = format!("{} {}", field("name"), field("version"));
            if (reference == field("name") || reference == id) && found.insert(id) {
                wanted.extend(list(package.get("dependencies")).filter_map(Value::as_str));
            }
        }
    }
    found
}
