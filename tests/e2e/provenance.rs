//! `--provenance` and `belljar verify`.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use expect_test::expect;
use serde_json::{Value, json};

use crate::project::{Project, Ran};
use crate::real_projects::lua;

const TARGETS: &str = r#"{
  "all": {"type": "install", "dirs": [["joined", "."], ["tree", "."]]},
  "upper": {"type": "generic", "deps": ["a.txt"], "outs": ["upper.txt"], "cmds": ["tr a-z A-Z <a.txt >upper.txt"]},
  "joined": {"type": "generic", "arguments_config": ["MORE"], "deps": ["upper", "b.txt"], "outs": ["joined.txt"],
    "cmds": ["cat upper.txt b.txt >joined.txt", {"type": "var", "name": "MORE", "default": ""}]},
  "tree": {"type": "generic", "out_dirs": ["d"],
    "cmds": ["mkdir -p d/a; echo 1 >d/a/f; echo 2 >d/a.b; chmod +x d/a.b; ln -s a/f d/link"]}
}"#;

const STATEMENT: &str = "../statement.json";

fn project() -> Project {
    Project::new(&[("TARGETS", TARGETS), ("a.txt", "one\n"), ("b.txt", "two\n")])
}

fn attest(project: &Project, arguments: &[&str]) -> Value {
    project.belljar(&[&["build", "--provenance", STATEMENT], arguments].concat()).succeeds();
    project.read_json(STATEMENT)
}

fn verify(project: &Project, statement: &Value, flags: &[&str]) -> Ran {
    project.write(STATEMENT, statement.to_string());
    project.belljar(&[&["verify", STATEMENT], flags].concat())
}

/// What is said after the rebuild.
fn verdict(ran: &Ran) -> &str {
    ran.stderr.rsplit_once("cache hits.\n").unwrap_or_else(|| panic!("{}", ran.stderr)).1
}

fn dependency<'a>(statement: &'a Value, name: &str) -> &'a Value {
    let all = statement["predicate"]["buildDefinition"]["resolvedDependencies"].as_array().unwrap();
    all.iter().find(|it| it["name"] == name).unwrap_or_else(|| panic!("{name} is not in {all:#?}"))
}

/// Makes the workspace a content-fixed repository, whose export targets are cached.
fn fix_content(project: &Project, more_repositories: &str) {
    let repositories = format!(
        r#"{{"main": "main", "repositories": {{{more_repositories}
            "main": {{"repository": {{"type": "file", "path": ".", "pragma": {{"to_git": true}}}}}}}}}}"#
    );
    project.write("repos.json", repositories);
    project.shell("git init -q; git add .; git commit -qm sources");
}

#[test]
fn other_programs_get_the_same_digests() {
    let project = project();
    project.belljar(&["install", "-o", "../out", "--provenance", STATEMENT]).succeeds();
    let statement = project.read_json(STATEMENT);
    let sha256 = |path: &str| project.shell(&format!("sha256sum <{path} | cut -d' ' -f1"));
    let tree =
        project.shell("cd ../out/d; git init -q --object-format=sha256; git add .; git write-tree");
    let subjects = statement["subject"].as_array().unwrap();
    let [d, executable, file, link, joined] = &subjects[..] else { panic!("{statement}") };
    for (subject, name) in [(executable, "d/a.b"), (file, "d/a/f")] {
        assert_eq!(subject["name"], name);
        assert_eq!(subject["digest"], json!({"sha256": sha256(&format!("../out/{name}"))}));
    }
    assert_eq!(link["digest"]["sha256"], project.shell("printf a/f | sha256sum | cut -d' ' -f1"));
    assert_eq!(d["digest"], json!({"gitTree": tree, "sha256": tree}));
    assert_eq!(joined["digest"], json!({"sha256": sha256("../out/joined.txt")}));
    let tool = project.shell("PATH=/usr/bin:/bin; realpath $(command -v tr)");
    for name in ["a.txt", "b.txt", "TARGETS", &tool] {
        assert_eq!(dependency(&statement, name)["digest"]["sha256"], sha256(name), "{name}");
    }
    let component = crate::project::checkout().join("evaluator/component/evaluator.wasm");
    let evaluator = &statement["predicate"]["runDetails"]["builder"]["builderDependencies"][0];
    assert_eq!(evaluator["digest"]["sha256"], sha256(component.to_str().unwrap()));
}

#[test]
fn another_checkout_and_store_verify_it_and_state_the_same() {
    for flags in [&[][..], &["--compatible"]] {
        let arguments =
            [&["-D", r#"{"MORE": "echo more >>joined.txt"}"#, "joined"], flags].concat();
        let statement = attest(&project(), &arguments);
        let other = project();
        let ran = verify(&other, &statement, &[]).succeeds();
        assert_eq!(verdict(&ran), "INFO: Verified: the artifacts match the statement (1 of 1).\n");
        assert_eq!(attest(&other, &arguments), statement);
    }
}

#[test]
fn a_changed_source_is_named_with_the_first_action_that_it_reaches() {
    let (statement, other) = (attest(&project(), &[]), project());
    other.write("a.txt", "uno\n");
    expect![[r#"
        ERROR: These artifacts do not match the statement:
                 "joined.txt" has changed
                   stated: file, sha256 c78a5ec2c28be893afb6225ef05c556ef289bb4b6b76e7fc358c29e791179123
                   here:   file, sha256 e9137e1b11f3d863482c9b318f7c8ba0ddd5e287bcf92dda15ef1dfc7af98803
                   stored here as [412d5fbdc445101cf0cbf2616f1fb09892aa7785:8:f]
        INFO: What they were built from differs:
                source a.txt has changed
                  stated: file, sha256 2c8b08da5ce60398e1f19af0e5dccc744df274b826abe585eaba68c525434806
                  here:   file, sha256 d9f86d34b0b0e31f595fb0932c06c77b3f18ea32b9f870f5328b6748a844e210
        INFO: The first action that differs:
                "upper.txt" of [["@","","","upper"],{}]
                  its inputs differ
                  "upper.txt": [a2628c1e0953c4bbb3f2195093dab29f1f7ee77e:4:f] in the statement, [4970c58c03e703a961a84a5c31b0632e7e30d809:4:f] here
    "#]].assert_eq(verdict(&verify(&other, &statement, &[]).exits(3)));
}

#[test]
fn a_changed_command_is_explained_with_a_diff_where_the_store_has_both_outputs() {
    let project = project();
    let statement = attest(&project, &["upper"]);
    project.write("TARGETS", TARGETS.replace("A-Z", "b-z"));
    expect![[r#"
        ERROR: These artifacts do not match the statement:
                 "upper.txt" has changed
                   stated: file, sha256 bd52020371c038c4ad38a8d2df05dfa1a220d40fbe1ae83b63d6010cb527e531
                   here:   file, sha256 93e855cb3964aae9890c2f33129b1fb4ec3e13bab89ad2ea5be51b48880444ec
                   stored here as [ae1ce27f55f5fec361b83c49869d94a0595eadae:4:f]
        INFO: What they were built from differs:
                targets file TARGETS has changed
                  stated: sha256 fa4c1e647f08bd8993f9e8ec20f73177d713785571a0bff3d7219bd8168294a3
                  here:   sha256 5f5374dfb1beb9b70b65a11ea6f7eaf3de83bbcf7891a80ce175394029c47e04
        INFO: The first action that differs:
                "upper.txt" of [["@","","","upper"],{}]
                  its command or environment differs
                  "upper.txt": [a2628c1e0953c4bbb3f2195093dab29f1f7ee77e:4:f] in the statement, [ae1ce27f55f5fec361b83c49869d94a0595eadae:4:f] here
                    the text differs
                      @@ -1 +1 @@
                      -ONE
                      +pof
    "#]].assert_eq(verdict(&verify(&project, &statement, &[]).exits(3)));
}

#[test]
fn a_change_without_effect_passes_with_a_warning() {
    let project = project();
    let statement = attest(&project, &[]);
    project.write("a.txt", "ONE\n");
    verify(&project, &statement, &[]).succeeds().logs("source a.txt has changed");
}

#[test]
fn a_changed_tool_is_named_and_is_exposed_only_by_a_flag() {
    let host = tempfile::tempdir_in("/var/tmp").unwrap();
    let tool = host.path().join("my tool");
    let install = |version| {
        fs::write(&tool, format!("#!/bin/sh\necho {version}\n")).unwrap();
        fs::set_permissions(&tool, fs::Permissions::from_mode(0o755)).unwrap();
    };
    let path = tool.to_str().unwrap();
    let configuration = json!({"MORE": format!("'{path}' >>joined.txt")}).to_string();
    install(1);
    let statement = attest(&project(), &["--expose", path, "-D", &configuration]);

    let other = project();
    verify(&other, &statement, &[]).exits(1).logs(&format!("--expose='{path}'\n"));
    let ran = verify(&other, &statement, &["--expose", path]).succeeds();
    assert!(!ran.stderr.contains("WARN"), "{}", ran.stderr);
    install(2);
    let ran = verify(&other, &statement, &["--expose", path]).exits(3);
    let explained = &ran.stderr[ran.stderr.find("INFO: What they").unwrap()..];
    expect![[r#"
        INFO: What they were built from differs:
                host file $TOOL has changed
                  stated: file, sha256 716269d16f6dab02eee206f253f49afa8ee4f36efcd38ef9f65310edd5a1c61f
                  here:   file, sha256 feaae944d8a657c17b71f093494f8ef4a32ce68e4c7181d29d5ad7830d3cbdf1
        INFO: The first action that differs:
                "joined.txt" of [["@","","","joined"],{"MORE":"'$TOOL' >>joined.txt"}]
                  it uses host files that differ: $TOOL
                  "joined.txt": [c33d1a6c8a184003d0c0622dfe5e2a6671ada84a:10:f] in the statement, [4cc100cd9c38cec2b998c0b08525b1ff318e0eb2:10:f] here
                    the text differs
                      @@ -1,3 +1,3 @@
                       ONE
                       two
                      -1
                      +2
    "#]].assert_eq(&explained.replace(path, "$TOOL"));
}

#[test]
fn no_cache_answers_for_a_rebuild() {
    let project = Project::with_targets(
        r#"{"exported": {"type": "export", "target": "random"},
            "random": {"type": "generic", "outs": ["r"], "cmds": ["od -N16 /dev/urandom >r"]}}"#,
    );
    fix_content(&project, "");
    project.belljar(&["build"]).succeeds();
    project.belljar(&["build"]).succeeds().logs("Export targets found: 1 cached");
    let statement = attest(&project, &[]);
    assert_eq!(statement["predicate"]["runDetails"]["byproducts"].as_array().unwrap().len(), 1);
    verify(&project, &statement, &[]).exits(3).logs("so it is not reproducible");
    assert_eq!(attest(&project, &[]), statement, "and the rebuild leaves the caches alone");
}

#[test]
fn a_computed_root_is_rebuilt_and_its_actions_are_stated() {
    let project = Project::with_targets(
        r#"{"exported": {"type": "export", "target": "random"},
            "random": {"type": "generic", "outs": ["r", "TARGETS"], "cmds": ["od -N16 /dev/urandom >r; echo {} >TARGETS"]}}"#,
    );
    let derived = r#""derived": {"repository": {"type": "computed", "repo": "main", "target": ["", "exported"]}},"#;
    fix_content(&project, derived);
    let statement = attest(&project, &["--main", "derived", "r"]);
    verify(&project, &statement, &[])
        .exits(3)
        .logs("source derived//r has changed")
        .logs(r#""TARGETS" of [["@","main","","random"],{}]"#);
}

#[test]
fn a_source_in_a_git_root_is_named_too() {
    let project = project();
    fix_content(&project, "");
    let statement = attest(&project, &[]);
    let root = &dependency(&statement, r#"workspace of "main""#)["digest"]["gitTree"];
    assert_eq!(*root, project.shell("git rev-parse HEAD^{tree}"));
    project.shell("echo dos >b.txt; git commit -qam change");
    verify(&project, &statement, &[]).exits(3).logs("source main//b.txt has changed");
}

#[test]
fn files_that_come_and_go_in_a_source_tree_are_named() {
    let targets = r#"{"list": {"type": "generic", "deps": [["TREE", null, "data"]], "outs": ["l"], "cmds": ["ls data >l"]}}"#;
    let project = Project::new(&[("TARGETS", targets), ("data/kept", ""), ("data/old", "")]);
    let statement = attest(&project, &[]);
    project.shell("mv data/old data/new");
    verify(&project, &statement, &[])
        .exits(3)
        .logs("source data/new is not in the statement")
        .logs("source data/old is only in the statement");
}

#[test]
fn a_changed_file_in_a_tree_is_named_and_so_is_a_tree_of_the_first_format() {
    let (project, other) = (project(), project());
    let statement = attest(&project, &["tree"]);
    other.write("TARGETS", TARGETS.replace("echo 1", "echo 3"));
    let ran = verify(&other, &statement, &[]).exits(3);
    let changed: Vec<_> = ran.stderr.lines().filter(|it| it.ends_with("\" has changed")).collect();
    assert_eq!(changed, [r#"         "d/a/f" has changed"#]);

    let mut first = statement.clone();
    first["subject"] = json!([statement["subject"][0]]);
    verify(&project, &first, &[]).exits(3).logs(r#""d/a/f" is not in the statement"#);
    first["predicate"]["buildDefinition"]["buildType"] = json!("urn:belljar:build:v1");
    verify(&project, &first, &[]).succeeds().logs("(1 of 1)");
    verify(&other, &first, &[]).exits(3).logs(r#""d" has changed"#);

    project.belljar(&["install", "-o", "../out", "tree"]).succeeds();
    verify(&project, &first, &["--no-build", "../out"]).succeeds().logs("../out/d\n");
    project.write("../out/d/a/f", "3");
    verify(&project, &first, &["--no-build", "../out"]).exits(3).logs("../out/d differs");
}

#[test]
fn the_source_that_was_read_comes_before_those_that_were_only_there() {
    let targets = r#"{"copy": {"type": "generic", "deps": [["TREE", null, "src"]], "outs": ["o"],
        "cmds": ["cat src/.git/* >/dev/null; cp src/z.c o"]}}"#;
    let project = Project::with_targets(targets);
    let fill = |text: &str| {
        project.write("src/z.c", text);
        for number in 0..12 {
            project.write(format!("src/.git/{number}"), text);
            project.write(format!("src/doc/{number}"), text);
        }
    };
    fill("1");
    let statement = attest(&project, &[]);
    fill("2");
    let ran = verify(&project, &statement, &[]).exits(3);
    let ran = ran.logs("differs:\n        source src/z.c has changed").logs("and 15 more");
    assert!(!ran.stderr.contains(".git"), "{}", ran.stderr);
}

#[test]
fn files_in_hand_are_checked_without_sources_or_a_build() {
    let (project, user) = (project(), Project::new(&[]));
    let out = user.path("out");
    project
        .belljar(&["install", "-o", out.to_str().unwrap(), "--provenance", STATEMENT])
        .succeeds();
    user.write("out/statement", project.read(STATEMENT));
    let check = |paths: &[&str]| {
        user.belljar(&[&["verify", "--no-build", "out/statement"], paths].concat())
    };
    check(&[]).exits(32).logs("nothing to check");
    user.shell(
        "cp out/d/a/f renamed; cp out/d/a.b .; chmod -x a.b; cp a.b joined.txt; printf a/f >link",
    );
    expect![[r#"
        INFO: These files match the statement:
                out/d/a/f
                out/d/a.b
                out/d/link
                out/joined.txt
                renamed, as d/a/f
                a.b, as d/a.b
    "#]]
    .assert_eq(&check(&["out", "renamed", "a.b"]).succeeds().stderr);
    check(&["joined.txt"]).exits(3).logs("joined.txt differs");
    check(&["link"]).exits(3).logs("stated: link");
    check(&["ROOT"]).exits(3).logs("neither the name nor the content");
    check(&["absent"]).exits(1).logs("cannot check absent");

    user.write("out/d/more", "");
    check(&["out"]).succeeds().logs("says nothing of these:\n        out/d/more\n");
    user.shell("mv out/d/a a; ln -s ../../a out/d/a; ln -sf a.b out/d/link");
    check(&["out"]).exits(3).logs("out/d/a/f is missing").logs("out/d/link differs");
    assert!(!user.build_root().exists());
}

#[test]
fn a_statement_widens_nothing() {
    let project = project();
    let mut statement = attest(&project, &["joined"]);
    let (secret, marker) = (project.top().join("secret"), project.top().join("marker"));
    fs::write(&secret, "secret").unwrap();
    let parameters = &mut statement["predicate"]["buildDefinition"]["externalParameters"];
    parameters["configuration"]["MORE"] =
        json!(format!("cat {secret:?} >>joined.txt; touch {marker:?}; true"));
    parameters["sandbox"] = json!({"level": "off", "exposed": [secret, "it's"], "network": true, "launcher": ["touch", marker]});
    let ran = verify(&project, &statement, &[]).succeeds();
    assert!(!marker.exists());
    let advice = ran.stderr.lines().skip_while(|line| !line.contains("other sandbox settings"));
    expect![[r#"
        WARN: The statement's build had other sandbox settings, which are never taken from a statement. If you trust its author with them, pass:
                --expose=$TOP/secret
                --expose='it'\''s'
                --sandbox=off
                --allow-network
                --local-launcher='["touch","$TOP/marker"]'"#]].assert_eq(&advice.take(6).collect::<Vec<_>>().join("\n"));
}

#[test]
fn a_forged_or_damaged_statement_does_not_pass() {
    let project = project();
    let mut original = attest(&project, &[]);
    // The tree comes first, then a file.
    original["subject"].as_array_mut().unwrap().swap(1, 4);
    let external = "/predicate/buildDefinition/externalParameters";
    let twice = json!([original["subject"][0], original["subject"][0]]);
    let with_another_digest =
        json!({"sha256": original["subject"][1]["digest"]["sha256"], "sha512": "0"});
    let cases = [
        ("/subject".into(), json!([]), 1, "names no artifact"),
        ("/subject".into(), twice, 1, "occurs twice"),
        ("/subject".into(), json!([original["subject"][0]]), 3, "is not in the statement"),
        ("/subject/1/digest".into(), json!({"md5": "0"}), 1, r#""sha256" is missing"#),
        ("/subject/1/digest/sha256".into(), json!("\u{1b}[2J"), 3, "contradicts itself"),
        ("/subject/0/digest/gitTree".into(), json!("0"), 3, "gitTree 0"),
        ("/subject/1/digest".into(), with_another_digest, 3, "sha512 0"),
        ("/subject/1/annotations/kind".into(), json!("executable"), 3, "has changed"),
        ("/predicateType".into(), json!("other"), 1, "verifies only the predicateType"),
        (
            "/predicate/buildDefinition/buildType".into(),
            json!("urn:belljar:build:v3"),
            1,
            "only the buildType",
        ),
        (format!("{external}/target/1"), json!("absent"), 8, r#"the repository "absent""#),
        (format!("{external}/target/2"), json!("../.."), 8, "no such module"),
        (format!("{external}/target/3"), json!("\u{9b}2J"), 1, "control character"),
        (format!("{external}/configuration"), json!([]), 1, "expected a map"),
        (external.into(), json!({"outputDir": "/"}), 1, "which is unknown"),
    ];
    for (pointer, value, code, message) in cases {
        let mut statement = original.clone();
        *statement.pointer_mut(&pointer).unwrap() = value;
        let ran = verify(&project, &statement, &[]).exits(code).logs(message);
        assert!(!ran.stderr.contains(|it: char| it.is_control() && it != '\n'), "{:?}", ran.stderr);
    }
    project.write(STATEMENT, "[".repeat(100_000));
    project.belljar(&["verify", STATEMENT]).exits(1).logs("invalid JSON");
}

#[test]
fn nothing_is_stated_about_a_target_without_artifacts() {
    let project = Project::with_targets(r#"{"nothing": {"type": "install"}}"#);
    project.belljar(&["build", "--provenance", STATEMENT]).exits(1).logs("has no artifacts");
    assert!(!project.path(STATEMENT).exists());
}

#[test]
fn an_endpoint_is_refused_before_it_is_called() {
    let (project, listener) = (project(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = listener.local_addr().unwrap().to_string();
    let refusal = "only by local builds";
    project.belljar(&["build", "--provenance", STATEMENT, "-r", &address]).exits(32).logs(refusal);
    verify(&project, &attest(&project, &[]), &["-r", &address]).exits(32).logs(refusal);
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}

#[test]
#[ignore = "needs justbuild's rules and third-party sources: set PEERS and THIRD_PARTY"]
fn lua_is_verified_in_another_checkout() {
    let flags = ["-C", "config.json"];
    let statement = attest(&lua(), &flags);
    let ran = verify(&lua(), &statement, &flags).succeeds().logs("37 actions, 0 cache hits");
    assert!(verdict(&ran).starts_with("INFO: Verified"), "{}", ran.stderr);
}

#[test]
#[ignore = "needs in-toto's library: set IN_TOTO_PYTHON to what .ci/install-in-toto prints"]
fn in_toto_accepts_the_statement() {
    // Parsing refuses any field that the published messages do not have.
    const VALIDATE: &str = "
import json, sys
from google.protobuf import json_format
from in_toto_attestation.predicates.provenance.v1.provenance_pb2 import Provenance
from in_toto_attestation.v1 import resource_descriptor, statement, statement_pb2
document = json.load(open(sys.argv[1]))
parsed = json_format.ParseDict(document, statement_pb2.Statement())
statement.Statement.copy_from_pb(parsed).validate()
assert parsed.predicate_type == 'https://slsa.dev/provenance/v1'
predicate = json_format.ParseDict(document['predicate'], Provenance())
definition, run = predicate.build_definition, predicate.run_details
assert definition.build_type and len(definition.external_parameters) and run.builder.id
for each in [*definition.resolved_dependencies, *run.byproducts, *run.builder.builder_dependencies]:
    resource_descriptor.ResourceDescriptor.copy_from_pb(each).validate()
    assert each.uri or each.digest or each.content, each  # The specification is stricter than that.
document['predicate'] = json_format.MessageToDict(predicate)
print(json.dumps(document))";
    let python = std::env::var_os("IN_TOTO_PYTHON").expect("set IN_TOTO_PYTHON");
    let project = project();
    let validate = || project.run(project.command(&python).args(["-c", VALIDATE, STATEMENT]));
    let mut statement = attest(&project, &[]);
    let rewritten = validate().succeeds().json();
    verify(&project, &rewritten, &[]).succeeds();

    statement["predicate"]["runDetails"]["actions"] = json!([]);
    project.write(STATEMENT, statement.to_string());
    validate().exits(1).logs(r#"no field named "actions""#);
}
