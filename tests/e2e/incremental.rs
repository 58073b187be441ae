//! Whatever has changed, a build that starts from the last one gives what one from nothing gives.

use std::time::Duration;

use serde_json::{Value, json};

use crate::project::{Project, Ran};

const REUSED: &str = "The last analysis still holds";

fn targets(greeting: u8) -> String {
    let generic = |out: &str, deps: Value, command: &str| {
        json!({"type": "generic", "arguments_config": ["N", "TOOL"], "deps": deps, "outs": [out],
               "cmds": [format!("({command}) >{out}")],
               "env": {"type": "env", "vars": ["N", "TOOL"]}})
    };
    json!({
        "": {"type": "install", "deps": [["TREE", null, "tree"]], "files": {"all": "all.out", "tool": "tool.out"}},
        "all.out": generic("all.out", json!([["glob", "glob.out"], "tree.out", "first.out"]), "cat *.out 2>&-; true"),
        "tree.out": generic("tree.out", json!([["TREE", null, "tree"]]), "ls -RF tree; grep -r . tree | sort"),
        "first.out": generic("first.out", json!(["a"]), &format!("echo {greeting} $N; head -c1 a")),
        "tool.out": generic("tool.out", json!(["b"]), "cat b; ls $TOOL; cat $TOOL/data"),
    })
    .to_string()
}

const GLOB_TARGETS: &str = r#"{"glob.out": {"type": "generic", "deps": [["GLOB", null, "*.c"]],
    "outs": ["glob.out"], "cmds": ["(ls *.c; cat *.c) >glob.out"]}}"#;

struct World {
    project: Project,
    number: u8,
}

impl World {
    fn new() -> Self {
        let files = [("a", "00"), ("b", "00"), ("glob/kept.c", ""), ("tree/kept", "x")];
        let project = Project::new(&files);
        project.write("TARGETS", targets(0));
        project.write("glob/TARGETS", GLOB_TARGETS);
        project.write("../tool/data", "00");
        Self { project, number: 0 }
    }

    fn build(&self, store: &str) -> Ran {
        let tool = self.project.top().join("tool").display().to_string();
        let defines = json!({"N": self.number.to_string(), "TOOL": tool}).to_string();
        let options = ["-D", &defines, "--expose", &tool, "--local-build-root", store];
        let shown = ["build", "--dump-artifacts", "-", "--log-limit", "5"];
        self.project.belljar(&[&shown[..], &options].concat()).succeeds().logs("5 actions")
    }

    /// There are few values, so that a change often goes back to what was built before.
    fn change(&mut self, random: &mut fastrand::Rng) -> String {
        let (text, name) = (format!("{}{}", random.u8(..2), random.u8(..2)), random.u8(..2));
        let file = random.choice(["a", "b", "glob/kept.c", "tree/kept", "../tool/data"]).unwrap();
        let place = random.choice(["glob", "tree", "tree/deep", "../tool"]).unwrap();
        let script = match random.u8(..12) {
            0 | 1 => format!("printf {text} >{file}"),
            2 => format!("touch -r {file} ../date; printf {text} >{file}; touch -r ../date {file}"),
            3 => format!("touch {file}"),
            4 => format!("chmod {}x tree/kept", if name == 0 { '+' } else { '-' }),
            5 => format!("mkdir -p {place}; rm -f {place}/{name}.c; echo {text} >{place}/{name}.c"),
            6 => format!("rm -f {place}/{name}.c; rmdir tree/deep || true"),
            7 => format!("ln -sf kept tree/{name}.c"),
            8 => {
                self.project.write("TARGETS", targets(name));
                return format!("TARGETS {name}");
            }
            9 => {
                self.number = name;
                return format!("-D {name}");
            }
            10 => {
                self.project.belljar(&["gc", "--local-build-root", "../kept"]).succeeds();
                return "gc".into();
            }
            _ => "true".into(),
        };
        self.project.shell(&script);
        script
    }
}

#[test]
fn each_incremental_result_equals_a_build_from_nothing() {
    let (mut world, mut random) = (World::new(), fastrand::Rng::with_seed(7));
    let (mut history, mut reuses) = (Vec::new(), 0);
    for round in 0..50 {
        if round % 25 == 0 {
            // The times of a file are trusted only once they are this old.
            std::thread::sleep(Duration::from_millis(2100));
        } else {
            history.extend((0..random.u8(1..3)).map(|_| world.change(&mut random)));
        }
        let incremental = world.build("../kept");
        let fresh = world.build(&format!("../fresh-{round}"));
        assert_eq!(incremental.json(), fresh.json(), "after {history:#?}");
        reuses += usize::from(incremental.stderr.contains(REUSED));
    }
    assert!((10..45).contains(&reuses), "{reuses} analyses were reused");
}

#[test]
fn a_change_to_a_description_is_noticed_whatever_its_date() {
    let changes = [
        "sed 's/echo 0/echo 1/' TARGETS >../t; touch -r TARGETS ../t; cp -p ../t TARGETS",
        "touch -r glob ../date; echo new >glob/new.c; touch -r ../date glob",
    ];
    let worlds = changes.map(|_| World::new());
    // Only a stamp of this age is kept with an analysis.
    std::thread::sleep(Duration::from_millis(2100));
    for (world, change) in worlds.iter().zip(changes) {
        let before = world.build("../kept").json();
        world.build("../kept").logs(REUSED);
        world.project.shell(change);
        let after = world.build("../kept").json();
        assert_ne!(after, before, "{change}");
        assert_eq!(after, world.build("../fresh").json(), "{change}");
    }
}

#[test]
fn a_description_that_has_moved_behind_a_link_out_of_its_root_is_refused() {
    let project =
        Project::new(&[("a/m/TARGETS", r#"{"": {"type": "file_gen", "name": "f", "data": ""}}"#)]);
    project.write("TARGETS", r#"{"": {"type": "install", "deps": [["a/m", ""]]}}"#);
    std::thread::sleep(Duration::from_millis(2100));
    project.belljar(&["build"]).succeeds();
    project.shell("mv a ../a; ln -s ../a a");
    project.belljar(&["build"]).exits(8).logs("leads out of its root");
}

#[test]
fn a_reused_build_says_all_that_the_first_one_said() {
    let project = Project::with_targets(
        r#"{"": {"type": "generic", "outs": ["out"], "deps": ["in"], "comment": "",
                 "cmds": ["echo chatter; grep good in >out"]}}"#,
    );
    project.write("in", "good");
    let build = || project.belljar(&["build", "--log-limit", "5"]);
    assert!(!build().succeeds().stderr.contains(REUSED));
    let again = build().succeeds().logs(REUSED).logs("Processed 1 actions, 1 cache hits.");
    again.logs("TARGETS:1:59").logs("\n        chatter");
    project.write("in", "bad");
    build().exits(1).logs(REUSED).logs("TARGETS:1:2");
}

#[test]
fn several_targets_start_from_their_last_build_too() {
    let copying = |name: &str| {
        json!({name: {"type": "generic", "deps": ["in"], "outs": [name], "cmds": [format!("cp in {name}")]}})
            .to_string()
    };
    let project = Project::new(&[("a/in", "1"), ("b/in", "2"), ("c/in", "3"), ("TARGETS", "{}")]);
    project.write("a/TARGETS", copying("a"));
    project.write("b/TARGETS", copying("b"));
    let install = || project.belljar(&["install", "-o", "../out", "--log-limit", "5", "//..."]);
    let installed = || project.shell("cat ../out/*; rm -r ../out");
    assert!(!install().succeeds().stderr.contains(REUSED));
    assert_eq!(installed(), "12");

    project.write("b/in", "4");
    install().succeeds().logs(REUSED).logs("Processed 2 actions, 1 cache hits.");
    assert_eq!(installed(), "14");

    project.write("c/TARGETS", copying("c"));
    assert!(!install().succeeds().stderr.contains(REUSED));
    assert_eq!(installed(), "143");
}

#[test]
fn a_warning_of_the_search_for_the_default_target_is_shown_once() {
    let project = Project::with_targets(r#"{"": {"type": "install"}, "": {"type": "install"}}"#);
    for _ in 0..2 {
        let ran = project.belljar(&["build"]).succeeds();
        assert_eq!(ran.stderr.matches("WARN").count(), 1, "{}", ran.stderr);
    }
}

/// Removes the stored files that have this line.
fn lose(project: &Project, line: &str) {
    project.shell(&format!("rm $(grep -rlx {line} ~/.cache/belljar/*/generations/*/f)"));
}

#[test]
fn nothing_that_the_store_has_lost_is_taken_over() {
    let project = Project::with_targets(
        r#"{"": {"type": "tree", "deps": ["made", "in"]},
            "made": {"type": "generic", "outs": ["out"], "cmds": ["echo chatter; echo made >out"]}}"#,
    );
    for (round, line) in ["chatter", "made"].into_iter().enumerate() {
        project.write("in", "before");
        project.belljar(&["build"]).succeeds();
        lose(&project, line);
        project.write("in", round.to_string());
        project.belljar(&["build"]).succeeds().logs("0 cache hits").logs("\n        chatter");
    }
}

#[test]
fn what_only_an_analysis_puts_into_the_store_comes_back() {
    let repositories = r#"{"repositories": {"": {"repository":
        {"type": "file", "path": "src", "pragma": {"to_git": true}}}}}"#;
    let files = [("repos.json", repositories), ("src/TARGETS", "{}"), ("src/f", "content\n")];
    let project = Project::new(&files);
    let build = || project.belljar(&["build", "--compatible", "f", "-p"]).prints("content\n");
    build().succeeds();
    let id = project.shell("sha256sum src/f | cut -c3-64");
    project.shell(&format!("rm ~/.cache/belljar/*/generations/*/f/*/{id}"));
    build().succeeds();
}
