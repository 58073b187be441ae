//! Imports point one way, as `docs/architecture.md` lays them out.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use toml::Table;

/// A crate may depend only on those before it. Beside each are the earlier ones that it must not
/// know all the same, even indirectly.
const LAYOUT: &[(&str, &[&str])] = &[
    ("json", &[]),
    ("path", &[]),
    ("evaluator", &[]),
    ("base", &["evaluator"]),
    ("executor", &[]),
    ("report", &["executor"]),
    ("store", &["executor"]),
    ("graph", &["executor"]),
    ("archive", &["executor", "graph"]),
    ("remote", &["executor", "graph"]),
    ("diff", &["executor", "graph"]),
    ("repos", &["executor", "graph"]),
    ("lock", &["executor", "graph"]),
    ("roots", &["executor", "repos"]),
    ("build", &["repos"]),
    ("engine", &[]),
    ("analysis", &["repos"]),
    ("audit", &["analysis"]),
    ("provenance", &["analysis"]),
    ("history", &["analysis"]),
    ("driver", &["evaluator"]),
    ("server", &[]),
    ("belljar", &["evaluator"]),
];

/// Each of these libraries is for the crates beside it alone.
const RESERVED: &[(&str, &[&str])] =
    &[("clap", &["belljar"]), ("wasmtime", &["engine", "analysis"])];

/// These belong to the command line. The executor is exempt, because its worker is a program.
const AMBIENT: [&str; 6] =
    ["env::current_dir", "ExitCode", "process::exit", "println!", "stdout()", "static mut"];

type Edges = BTreeMap<String, BTreeSet<String>>;

fn top() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn manifest(directory: &Path) -> Table {
    fs::read_to_string(directory.join("Cargo.toml")).unwrap().parse().unwrap()
}

fn short(name: &str) -> String {
    name.trim_start_matches("belljar-").to_owned()
}

/// Returns the name and the directory of each crate of the product.
fn crates() -> Vec<(String, PathBuf)> {
    let members = manifest(top())["workspace"]["members"].as_array().unwrap().clone();
    let directories = members.iter().map(|member| top().join(member.as_str().unwrap()));
    let named =
        directories.map(|it| (short(manifest(&it)["package"]["name"].as_str().unwrap()), it));
    named.filter(|(name, _)| !["xtask", "fuzz"].contains(&name.as_str())).collect()
}

/// Returns each Rust file below `directory` with its code, which excludes comments.
fn sources(directory: &Path) -> Vec<(PathBuf, String)> {
    let mut found = Vec::new();
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() && !["target", ".git"].iter().any(|name| path.ends_with(name)) {
            found.extend(sources(&path));
        } else if path.extension().is_some_and(|it| it == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
            found.push((path, code.collect::<Vec<_>>().join("\n")));
        }
    }
    found
}

fn without_tests(code: &str) -> &str {
    code.split("#[cfg(test)]").next().unwrap()
}

fn reachable(edges: &Edges, start: &str) -> BTreeSet<String> {
    let (mut seen, mut pending) = (BTreeSet::new(), vec![start]);
    while let Some(node) = pending.pop() {
        let next = edges.get(node).into_iter().flatten();
        pending.extend(next.filter(|it| seen.insert((*it).clone())).map(String::as_str));
    }
    seen
}

fn forbidden_dependencies(edges: &Edges) -> Vec<String> {
    let row = |name: &str| LAYOUT.iter().position(|(known, _)| *known == name);
    let mut faults = Vec::new();
    for (name, direct) in edges {
        let Some(own) = row(name) else {
            faults.push(format!("{name} has no place in the layout"));
            continue;
        };
        let is_reserved = |other: &str| {
            RESERVED.iter().any(|(it, users)| *it == other && !users.contains(&&**name))
        };
        for other in reachable(edges, name) {
            let is_above = row(&other).is_some_and(|row| row >= own);
            if is_above
                || LAYOUT[own].1.contains(&&*other)
                || direct.contains(&other) && is_reserved(&other)
            {
                faults.push(format!("{name} must not depend on {other}"));
            }
        }
    }
    faults
}

/// Returns the first segment of each path that follows `prefix`, also inside a group of imports.
fn imported<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let in_name = |c: char| c.is_alphanumeric() || c == '_';
    let word = |text: &'a str| text.trim_start().split(|c| !in_name(c)).next().unwrap();
    let mut names = Vec::new();
    for (at, _) in code.match_indices(prefix) {
        if code[..at].ends_with(|c| in_name(c) || c == ':') {
            continue;
        }
        let (rest, mut depth) = (&code[at + prefix.len()..], 0);
        names.push(word(rest));
        for (at, c) in rest.char_indices().take_while(|_| rest.starts_with('{')) {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (depth, c) {
                (0, _) => break,
                (1, '{' | ',') => names.push(word(&rest[at + 1..])),
                _ => {}
            }
        }
    }
    names
}

/// Returns the top-level modules that import themselves by way of others. The paths of the `files`
/// are relative to a crate's `src`.
fn modules_in_cycles(files: &[(PathBuf, String)]) -> Vec<String> {
    let module =
        |path: &Path| path.with_extension("").iter().next().unwrap().to_str().unwrap().to_owned();
    let is_root = |path: &Path| path == "lib.rs" || path == "main.rs";
    let mut homes = BTreeMap::new();
    for name in files.iter().map(|(path, _)| module(path)) {
        for (_, root) in files.iter().filter(|(path, _)| is_root(path)) {
            let exported = imported(root, &format!("use {name}::"));
            homes.extend(
                exported
                    .into_iter()
                    .filter(|it| !it.is_empty())
                    .map(|it| (it.to_owned(), name.clone())),
            );
        }
        homes.insert(name.clone(), name);
    }
    let mut edges = Edges::new();
    for (path, code) in files.iter().filter(|(path, _)| !is_root(path)) {
        let (own, code) = (module(path), without_tests(code));
        let depth = path.iter().count() - usize::from(path.ends_with("mod.rs"));
        let names = [imported(code, "crate::"), imported(code, &"super::".repeat(depth))].concat();
        let others = names.into_iter().filter_map(|name| homes.get(name)).filter(|it| **it != own);
        edges.entry(own.clone()).or_default().extend(others.cloned());
    }
    edges.keys().filter(|name| reachable(&edges, name).contains(*name)).cloned().collect()
}

#[test]
fn a_crate_depends_only_on_what_its_place_allows() {
    let dependencies = |(name, directory): (String, PathBuf)| {
        let table = manifest(&directory).get("dependencies").and_then(|it| it.as_table().cloned());
        (name, table.unwrap_or_default().keys().map(|it| short(it)).collect())
    };
    let edges: Edges = crates().into_iter().map(dependencies).collect();
    assert_eq!(forbidden_dependencies(&edges), [""; 0]);

    for (from, to) in
        [("store", "executor"), ("graph", "roots"), ("audit", "analysis"), ("driver", "clap")]
    {
        let mut edges = edges.clone();
        edges.get_mut(from).unwrap().insert(to.into());
        assert!(
            forbidden_dependencies(&edges).contains(&format!("{from} must not depend on {to}"))
        );
    }
}

#[test]
fn the_modules_of_a_crate_form_no_cycle() {
    let mut cycles = BTreeMap::new();
    for (name, directory) in crates() {
        let top = directory.join("src");
        let relative =
            |(path, code): (PathBuf, _)| (path.strip_prefix(&top).unwrap().to_owned(), code);
        let modules = modules_in_cycles(&Vec::from_iter(sources(&top).into_iter().map(relative)));
        cycles.extend((!modules.is_empty()).then_some((name, modules)));
    }
    assert_eq!(cycles, BTreeMap::new());

    let files = [
        ("lib.rs", "pub use a::{A, Other};"),
        ("a.rs", "use super::{c::{d, e}, b::B};"),
        ("b/inner.rs", "fn f(_: crate::Other) {}"),
        ("c/mod.rs", "use self::a;"),
    ];
    assert_eq!(
        modules_in_cycles(&files.map(|(path, code)| (path.into(), code.into()))),
        ["a", "b"]
    );
}

#[test]
fn only_the_command_line_has_a_terminal_an_exit_code_and_a_working_directory() {
    for (_, directory) in
        crates().iter().filter(|(name, _)| !["belljar", "executor"].contains(&&**name))
    {
        for (path, code) in sources(&directory.join("src")) {
            let used = AMBIENT.iter().find(|word| without_tests(&code).contains(*word));
            assert_eq!(used, None, "in {}", path.display());
        }
    }
}

#[test]
fn no_file_of_the_product_is_included_by_its_path() {
    for (path, code) in sources(top()) {
        for included in code.lines().filter_map(|line| line.trim().strip_prefix("#[path = \"")) {
            let included =
                path.with_file_name(included.trim_end_matches("\"]")).canonicalize().unwrap();
            assert!(
                included.strip_prefix(top()).unwrap().iter().any(|it| it == "tests"),
                "in {}",
                path.display()
            );
        }
    }
}
