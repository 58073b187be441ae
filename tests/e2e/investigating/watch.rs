//! `--watch`.

use std::fs::File;
use std::process::Child;

use expect_test::expect;
use serde_json::json;

use super::{edit, eventually, generic, project};
use crate::project::{BELLJAR, Project};

const WAITING: &str = "INFO: Watching for changes. Ctrl-C stops.\n";

pub struct Watching<'a> {
    project: &'a Project,
    process: Child,
    rounds: usize,
}

impl<'a> Watching<'a> {
    pub fn start(project: &'a Project, arguments: &[&str]) -> Self {
        let log = File::create(project.path("../log")).unwrap();
        let process = project.command(BELLJAR).args(arguments).arg("--watch").stderr(log).spawn();
        Self { project, process: process.unwrap(), rounds: 0 }
    }

    /// The log of the next build.
    #[track_caller]
    pub fn round(&mut self) -> String {
        self.rounds += 1;
        eventually(|| {
            let log = self.project.read("../log");
            let rounds: Vec<_> = log.split(WAITING).collect();
            (rounds.len() > self.rounds).then(|| rounds[self.rounds - 1].into()).ok_or(log)
        })
    }

    /// Replaces a file in one step, so that this is one change.
    pub fn put(&self, path: &str, content: impl AsRef<[u8]>) {
        self.project.write("../next", content);
        std::fs::rename(self.project.path("../next"), self.project.path(path)).unwrap();
    }
}

impl Drop for Watching<'_> {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[test]
fn it_builds_again_for_inputs_and_for_nothing_else() {
    let project = project();
    project.write("lib/unused.txt", "");
    // The first round then reuses this build, and opens no source.
    project.belljar(&["install", "-o", "out"]).succeeds();
    let mut watching = Watching::start(&project, &["install", "-o", "out"]);
    watching.round();
    watching.put("lib/unused.txt", "no input");
    watching.put("lib/a.txt", "A\n");
    let round = watching.round().replace(project.top().to_str().unwrap(), "$TOP");
    expect![[r#"
        INFO: Changed: lib/a.txt
        INFO: Processed 3 actions, 1 cache hits.
        INFO: Artifacts can be found in:
                $TOP/work/out/app.out [f21fa3bae865eb4426c7c339fff9536dc07719ad:4:f]
    "#]]
    .assert_eq(&round);
    assert_eq!(project.read("out/app.out"), "A\nb\n");
}

#[test]
fn it_outlives_a_failed_action_a_missing_source_and_a_broken_description() {
    let project = project();
    let targets = project.read("lib/TARGETS");
    project.write("lib/TARGETS", "{");
    let mut watching = Watching::start(&project, &["build"]);
    assert!(watching.round().contains("lib/TARGETS:1:"));
    watching.put("lib/TARGETS", targets);
    assert!(watching.round().contains("Processed 3 actions, 0 cache hits."));
    watching.put("lib/a.txt", "# grep finds nothing\n");
    assert!(watching.round().contains("Build failed."));
    std::fs::remove_file(project.path("lib/a.txt")).unwrap();
    assert!(watching.round().contains("lib/a.txt does not exist"));
    watching.put("lib/a.txt", "a\n");
    assert!(watching.round().contains("Processed 3 actions, 3 cache hits."));
}

#[test]
fn it_notices_a_new_match_of_a_glob_and_a_new_configuration() {
    let command =
        json!({"type": "join", "$1": ["echo *.in ", {"type": "var", "name": "WORD"}, " > out"]});
    let project = generic(json!({"deps": [["GLOB", null, "*.in"]], "cmds": [command]}));
    edit(&project, "TARGETS", |it| it["it"]["arguments_config"] = json!(["WORD"]));
    project.write("1.in", "");
    project.write("../config.json", r#"{"WORD": "one"}"#);
    let mut watching =
        Watching::start(&project, &["install", "-c", "../config.json", "-o", "../out"]);
    watching.round();
    watching.put("2.in", "");
    assert!(watching.round().starts_with("INFO: Changed: 2.in\n"));
    watching.put("../config.json", r#"{"WORD": "two"}"#);
    watching.round();
    assert_eq!(project.read("../out/out"), "1.in 2.in two\n");
}

#[test]
fn run_refuses_it() {
    project().belljar(&["run", "--watch"]).exits(32).logs("cannot --watch");
}

#[test]
fn it_notices_an_import_that_changes_or_appears() {
    let project = Project::with_targets("{a: {type: 'file_gen', data: import 'text.jst'}}");
    let mut watching = Watching::start(&project, &["install", "-o", "out"]);
    assert!(watching.round().contains("text.jst does not exist"));
    for text in ["one", "two"] {
        watching.put("text.jst", format!("'{text}'"));
        watching.round();
        assert_eq!(project.read("out/out.txt"), text);
    }
}
