//! Random configurations give the same JSON as with justbuild's scripts.
//!
//! The generators keep away from the cases that docs/locking.md lists as different.

use fastrand::Rng;
use serde_json::{Map, Value, json};

use crate::project::{BELLJAR, Project, peers};

const NAMES: [&str; 9] = ["", "a", "bb", "a/b", "c", "é", "x", "x/a", "x/"];

/// Roots only refer to repositories made earlier, so there is no cycle among them.
/// With `for_import`, the repositories that serve as layers spell their roots out.
fn random_config(random: &mut Rng, for_import: bool) -> Value {
    let mut names = NAMES;
    random.shuffle(&mut names);
    let names = &names[..random.usize(2..=NAMES.len())];
    let mut repositories = Map::new();
    for (index, name) in names.iter().enumerate() {
        let mut repository = json!({"repository": random_root(random, &names[..index])});
        let is_layer = |name: &&&str| !for_import || repositories[**name]["repository"].is_object();
        let layers: Vec<_> = names[..index].iter().filter(is_layer).collect();
        let extras = [
            ("target_root", json!(random.choice(&layers))),
            ("rule_root", json!(random.choice(&layers))),
            ("expression_root", json!(random.choice(&layers))),
            ("rule_file_name", json!(random.choice(["RULES", "R"]))),
            ("note", json!(index)),
        ];
        for (key, value) in extras.into_iter().filter(|(_, value)| !value.is_null()) {
            if random.u8(..8) == 0 {
                repository[key] = value;
            }
        }
        if random.bool() {
            let locals = &["p", "q"][..random.usize(..3)];
            let bindings = locals.iter().map(|local| (*local, json!(random.choice(names))));
            repository["bindings"] = bindings.collect();
        }
        repositories.insert((*name).into(), repository);
    }
    let mut config = json!({"repositories": repositories});
    if random.bool() {
        config["main"] = json!(random.choice(names));
    }
    config
}

fn random_root(random: &mut Rng, earlier: &[&str]) -> Value {
    let (other, url) = (random.choice(earlier), random.choice(["u", "v"]));
    let mut root = match (random.u8(..12), other) {
        (0..3, Some(other)) => return json!(other),
        (3, Some(other)) => json!({"type": "computed", "repo": other, "target": ["", ""]}),
        (4, Some(other)) => json!({"type": "tree structure", "repo": other}),
        (5, _) => json!({"type": "archive", "content": "1", "fetch": url}),
        (6, _) => json!({"type": "git", "commit": "1", "repository": url, "branch": "b"}),
        (7, _) => json!({"type": "file", "path": "./src/", "pragma": {"special": "ignore"}}),
        _ => json!({"type": "file", "path": "."}),
    };
    for key in ["absent", "to_git"] {
        if random.u8(..4) == 0 {
            root["pragma"][key] = json!(random.u8(..4) > 0);
        }
    }
    root
}

/// Runs one of justbuild's scripts, and belljar under its name. Each reads `input.json` on stdin.
fn compare(project: &Project, program: &str, arguments: &[&str], case: &Value) {
    // The test harness shows this if a program fails.
    println!("{program} {arguments:?} on {case}");
    let mut ours = project.command(BELLJAR);
    ours.args(["as", program]);
    let [theirs, ours] =
        [project.command(peers().join("bin").join(program)), ours].map(|mut it| {
            let input = std::fs::File::open(project.path("input.json")).unwrap();
            let mut output = project.run(it.args(arguments).stdin(input)).succeeds().json();
            // When justbuild merges repositories, it leaves this key pointing at a dropped one.
            if program != "just-import-git" {
                for repository in output["repositories"].as_object_mut().unwrap().values_mut() {
                    repository.get_mut("expression_root").map(Value::take);
                }
            }
            output.to_string()
        });
    assert_eq!(ours, theirs);
}

fn commit_foreign(project: &Project, config: &Value) -> String {
    project.write("foreign/etc/repos.json", config.to_string());
    project.write("foreign/src/file", "");
    project.shell("cd foreign; git init -qb master; git add .; git commit -qm x --allow-empty");
    project.path("foreign").to_str().unwrap().into()
}

fn names_in(config: &Value) -> Vec<&str> {
    config["repositories"].as_object().unwrap().keys().map(String::as_str).collect()
}

#[test]
#[ignore = "needs justbuild: set PEERS"]
fn deduplicate() {
    let project = Project::new(&[]);
    for seed in 0..300 {
        let random = &mut Rng::with_seed(seed);
        let config = random_config(random, false);
        project.write("input.json", config.to_string());
        let keep: Vec<_> = NAMES.into_iter().filter(|_| random.u8(..6) == 0).collect();
        compare(&project, "just-deduplicate-repos", &keep, &config);
    }
}

#[test]
#[ignore = "needs justbuild: set PEERS"]
fn import_git() {
    let project = Project::new(&[]);
    for seed in 0..100 {
        let random = &mut Rng::with_seed(seed);
        let (own, foreign) = (random_config(random, false), random_config(random, true));
        project.write("input.json", own.to_string());
        let url = commit_foreign(&project, &foreign);
        let mut names = names_in(&foreign);
        random.shuffle(&mut names);
        let mut arguments = vec!["-C", "-", &url];
        // An empty name means the main repository, and justbuild crashes if that is mapped.
        if random.bool() && !names[0].is_empty() {
            arguments.extend([names[0], "--map", names[1], "ours"]);
        }
        for option in [&["--as", "x"][..], &["--absent"], &["--mirror", "m", "--inherit-env", "E"]]
        {
            arguments.extend(option.iter().take(random.usize(..2) * option.len()));
        }
        compare(&project, "just-import-git", &arguments, &json!([own, foreign]));
    }
}

#[test]
#[ignore = "needs justbuild: set PEERS"]
fn lock() {
    let project = Project::new(&[]);
    let just = peers().join("bin/just");
    for seed in 0..60 {
        let random = &mut Rng::with_seed(seed);
        let (mut own, foreign) = (random_config(random, false), random_config(random, true));
        let path = commit_foreign(&project, &foreign);
        // justbuild's script takes a known archive from its store, and cannot read a file URL.
        let content = project.shell(&format!(
            "tar cf foreign.tar foreign/etc foreign/src
             {BELLJAR} as just add-to-cas --local-build-root ../root foreign.tar
             {just:?} add-to-cas --local-build-root ../root foreign.tar"
        ));
        let sources = [
            json!({"source": "git", "url": path, "branch": "master", "mirrors": ["m"]}),
            json!({"source": "file", "path": "./foreign/"}),
            json!({"source": "archive", "fetch": "file:///nonexistent/u", "content": content[..40], "subdir": "foreign"}),
            json!({"source": "git tree", "cmd": ["cp", "-r", path, "sub"], "subdir": "sub"}),
            json!({"source": "generic", "cmd": ["cat"]}),
        ];
        let source = |_| {
            let mut source = random.choice(&sources).unwrap().clone();
            let pragma = json!({"absent": random.bool(), "to_git": random.bool()});
            let repository = random.choice(names_in(&foreign));
            source["repos"] = json!([{"repo": repository, "pragma": pragma}, {"alias": "x"}]);
            source
        };
        own["imports"] = (0..2).map(source).collect();
        own["keep"] = json!([random.choice(NAMES)]);
        project.write("input.json", own.to_string());
        let arguments = ["-C", "input.json", "-o", "/dev/stdout", "--local-build-root", "../root"];
        let arguments = [&arguments[..], &["--just", just.to_str().unwrap()]].concat();
        compare(&project, "just-lock", &arguments, &json!([own, foreign]));
    }
}
