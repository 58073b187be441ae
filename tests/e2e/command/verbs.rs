//! The verbs that serve a command.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use super::{build, checkout};
use crate::project::{BELLJAR, Project, Ran};

fn in_clone(project: &Project, arguments: &[&str]) -> Ran {
    project.shell("test -d ../clone || git clone -q . ../clone");
    project.run(project.command(BELLJAR).current_dir(project.top().join("clone")).args(arguments))
}

#[test]
fn output_is_shown_in_order_while_the_command_runs() {
    let project = checkout(&[("a", "")]);
    let mut command = project.command(BELLJAR);
    command.args(["build", "--command", "echo one; echo two >&2; echo three; sleep 1000"]);
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let shown: Vec<_> = lines.skip_while(|line| line != "one").take(3).collect();
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(shown, ["one", "two", "three"]);
}

#[test]
fn a_failure_stops_the_script_and_leaves_a_shell() {
    let project = checkout(&[("a", "text")]);
    let failed = build(&project, "echo once; false; echo never", &[]).exits(1);
    let log = failed.logs("the command failed with exit code 1").stderr;
    assert_eq!((log.matches("once").count(), log.matches("never").count()), (1, 0), "{log}");

    let probe = "echo 'pwd; echo more >>a; cat a; ls -d $HOME'";
    let expected = "/action/source\ntextmore\n/action/.home";
    assert_eq!(project.shell(&format!("{probe} | {BELLJAR} shell")), expected);
    assert_eq!(project.shell(&format!("{probe} | {BELLJAR} shell --command make")), expected);
}

#[test]
fn why_names_what_has_changed() {
    let project = checkout(&[("a", "1")]);
    let words = ["--command", "cp a b", "--produces", "b"];
    let rebuild = || project.belljar(&[&["build"], &words[..]].concat()).succeeds();
    rebuild();
    project.write("a", "2");
    rebuild();
    let why = project.belljar(&[&["why"], &words[..]].concat()).succeeds().stdout;
    assert!(why.contains("because the source a changed"), "{why}");
}

#[test]
fn a_statement_is_verified_in_another_clone() {
    let project = checkout(&[("a", "1"), (".gitignore", ".env")]);
    let script = "echo $V >v\ntouch -r a v\ntar --sort=name -cf ../a.tar a v";
    build(&project, script, &["--env", "V=1", "--provenance", "../statement"]).succeeds();
    let statement = project.read_json("../statement");
    let subjects = statement["subject"].as_array().unwrap().iter().map(|it| &it["name"]);
    assert_eq!(subjects.collect::<Vec<_>>(), ["a.tar", "v"]);

    in_clone(&project, &["verify", "../statement"]).succeeds().logs("(2 of 2)");
    project.write("../clone/a", "2");
    in_clone(&project, &["verify", "../statement"]).exits(3).logs("source a has changed");
}

#[test]
fn a_statement_gets_neither_ignored_files_nor_an_open_sandbox() {
    let project = checkout(&[(".gitignore", ".env")]);
    project.write(".env", "secret");
    let script = "cat .env >out || true";
    build(&project, script, &["--include", ".env", "--provenance", "../statement"]).succeeds();
    let verify =
        |options: &[&str]| project.belljar(&[&["verify", "../statement"], options].concat());
    verify(&[]).exits(3).logs("--include=.env");
    verify(&["--include=.env"]).succeeds();
    for open in ["--sandbox=off", "--allow-network"] {
        verify(&[open]).exits(32).logs("only in a sandbox without the network");
        verify(&[open, "--include=.env", "--command", script]).succeeds();
    }
}

#[test]
fn the_standard_recipe_passes_an_audit_and_a_plain_tarball_does_not() {
    let project = checkout(&[("a", "1")]);
    let tar = "tar -cf a.tar --owner=0 --group=0 --numeric-owner --mode=go=rX a";
    let audit = |script: &str| project.belljar(&["audit", "--json", "-", "--command", script]);
    audit(&format!("{tar} --clamp-mtime --mtime=@$(git log -1 --format=%ct)")).succeeds();
    assert_eq!(audit(tar).exits(3).json()["findings"][0]["causes"], json!(["input-mtime"]));
}

#[test]
fn a_finding_names_the_products_that_each_cause_changes() {
    let project = checkout(&[("a", "1")]);
    let script = "mkdir d; cp a same; uname -n >d/host; echo $(id -un) >user; : >../$(umask)";
    let audit = |options: &[&str]| {
        project.belljar(&[&["audit", "--json", "-", "--command", script], options].concat())
    };
    let finding = audit(&["--keep", "../kept"]).exits(3).json()["findings"][0].take();
    assert_eq!(finding["outputs"], json!(["0002", "0022", "d/host", "user"]));
    let evidence = finding["evidence"].as_array().unwrap().iter();
    let by_cause = evidence.map(|it| (it["cause"].as_str().unwrap(), it["outputs"].clone()));
    let expected = json!({"user": ["user"], "hostname": ["d/host"], "umask": ["0002", "0022"]});
    assert_eq!(by_cause.collect::<Value>(), expected);
    assert_eq!(finding["culprits"][1]["through"], json!([{"kind": "file", "name": "d/host"}]));
    assert_eq!(project.shell("cat ../kept/*/hostname/second/d/host"), "elsewhere");

    for (outputs, code) in [(&finding["outputs"], 0), (&json!(["d/host", "user"]), 3)] {
        let entry = json!({"target": "command", "causes": finding["causes"], "outputs": outputs});
        project.write("../allow.json", json!({"format": 1, "allow": [entry]}).to_string());
        audit(&["--allow-list", "../allow.json"]).exits(code).logs("(0 reruns");
    }
}

#[test]
fn options_that_do_not_apply_are_refused() {
    let project = checkout(&[("a", "")]);
    build(&project, "make", &["dist"]).exits(32).logs("a command of several words needs quotes");
    build(&project, "make", &["-r", "localhost:1"]).exits(32).logs("it takes no endpoint");
    project.belljar(&["build", "--produces", "a"]).exits(32).logs("--produces needs --command");
}
