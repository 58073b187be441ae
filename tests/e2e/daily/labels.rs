//! Labels, several targets in one command, and `list`.

use expect_test::expect;
use serde_json::{Value, json};

use super::QUIET;
use crate::project::{BELLJAR, Project};

fn file(name: &str, data: &str) -> Value {
    json!({"type": "file_gen", "name": name, "data": data})
}

fn project() -> Project {
    let joined = json!({"type": "generic", "deps": [["lib", "lib"]], "outs": ["joined"],
                        "cmds": ["cat lib lib > joined"]});
    let public = json!({"type": "export", "target": "joined", "doc": ["For others. Stable."]});
    let top = json!({"joined": joined, "public": public, "empty": {"type": "nothing"}});
    let rules = r#"{"nothing": {"doc": ["Has no", "result.", "", "Really."],
                                "expression": {"type": "RESULT"}}}"#;
    let repositories = json!({"main": "app", "repositories": {
        "app": {"bindings": {"dep": "vendored"}},
        "vendored": {"workspace_root": ["file", "vendor"], "bindings": {"next": "far"}},
        "far": {"workspace_root": ["file", "far"]},
    }});
    Project::new(&[
        ("TARGETS", &top.to_string()),
        ("RULES", rules),
        ("lib/TARGETS", &json!({"a": file("a", "A"), "lib": file("lib", "L")}).to_string()),
        ("lib/no module/deep/TARGETS", &json!({"x": file("a", "X")}).to_string()),
        ("vendor/TARGETS", &json!({"v": file("v", "V")}).to_string()),
        ("far/TARGETS", &json!({"f": file("f", "F")}).to_string()),
        ("nested/ROOT", ""),
        ("nested/TARGETS", "not ours"),
        (".hidden/TARGETS", "not ours"),
        ("config.json", &repositories.to_string()),
    ])
}

#[test]
fn each_form_names_its_target() {
    let project = project();
    let built = |directory: &str, label: &str| {
        let mut command = project.command(BELLJAR);
        command.args(["build", "-p", label, "-C"]).arg(project.path("config.json"));
        project.run(command.current_dir(project.path(directory))).succeeds().stdout
    };
    assert_eq!(built("", "//lib:a"), "A");
    assert_eq!(built("", ":joined"), "LL");
    assert_eq!(built("", "//lib"), "L");
    assert_eq!(built("", "//lib/no module/deep"), "X");
    assert_eq!(built("", "@dep//:v"), "V");
    assert_eq!(built("", "@@far//..."), "F");
    project.write("config.json", "{}");
    assert_eq!(built("lib/no module", ":a"), "A");
    assert_eq!(built("lib", "//:joined"), "LL");
}

#[test]
fn list_shows_rules_and_docs_and_stays_out_of_other_projects() {
    let project = project();
    project.belljar(&["list", "-C", "config.json"]).shows(expect![[r#"
        exit code 0
        [stdout]
        //:empty                //:nothing  Has no result.
        //:joined               generic
        //:public               export      For others.
        //lib:a                 file_gen
        //lib:lib               file_gen
        //lib/no module/deep:x  file_gen
    "#]]);
    project.belljar(&["list", "-C", "config.json", "@@vendored//...", "@@far//:f"]).shows(expect![
        [r#"
        exit code 0
        [stdout]
        @dep//:v   file_gen
        @@far//:f  file_gen
    "#]
    ]);
    project.belljar(&["list", "--json", ":empty"]).shows(expect![[r#"
        exit code 0
        [stdout]
        {
          "format": 1,
          "targets": [
            {
              "doc": [
                "Has no",
                "result.",
                "",
                "Really."
              ],
              "label": "//:empty",
              "rule": "//:nothing",
              "target": [
                "@",
                "",
                "",
                "empty"
              ]
            }
          ]
        }
    "#]]);
}

#[test]
fn several_targets_are_one_build() {
    let project = project();
    project.belljar(&["build", "//lib/...", ":joined", "//:public", "//lib:a"]).shows(expect![[
        r#"
        exit code 0
        [stderr]
        INFO: Export targets found: 0 cached, 0 uncached, 1 not eligible for caching
        INFO: Processed 1 actions, 0 cache hits.
        INFO: Artifacts built, logical paths are:
                "//lib/no module/deep:x" a [ID:1:f]
                //:joined joined [ID:2:f]
                //:public joined [ID:2:f]
                //lib:a a [ID:1:f]
                //lib:lib lib [ID:1:f]
    "#
    ]]);
    project.belljar(&["describe", ":public", "//lib:a"]).shows(expect![[r#"
        exit code 0
        [stdout]
        [["@","","","public"],{}] is defined by built-in rule "export".
         | For others. Stable.

        [["@","","lib","a"],{}] is defined by built-in rule "file_gen".
    "#]]);
    let described = project.belljar(&["describe", "--json", ":public", "//lib:a"]).succeeds();
    assert_eq!(
        described.json(),
        json!({"//:public": {"type": "export"}, "//lib:a": {"type": "file_gen"}})
    );
    project.belljar(&["rebuild", ":joined", "//lib:a"]).succeeds().logs("1 actions compared");
    project.belljar(&["audit", ":joined", "//lib:a"]).succeeds().logs("Auditing 1 action.");
}

#[test]
fn a_shared_dependency_is_analysed_once() {
    let project = project();
    let analyse =
        ["analyse", ":joined", ":public", "//lib:a", "--dump-targets=-", "--dump-graph=g"];
    let targets = project.belljar(&analyse).succeeds().json();
    let expected = json!({"": {"joined": [{}], "public": [{}]}, "lib": {"a": [{}], "lib": [{}]}});
    assert_eq!(targets["@"][""], expected);
    let graph = project.read_json("g");
    let action = graph["actions"].as_object().unwrap().values().next().unwrap();
    assert_eq!(action["origins"].as_array().unwrap().len(), 1);
}

#[test]
fn several_targets_install_into_one_directory_unless_they_conflict() {
    let project = project();
    project.belljar(&["install", "-o", "out", "//lib:a", ":joined", ":public"]).shows(expect![[
        r#"
        exit code 0
        [stderr]
        INFO: Export targets found: 0 cached, 0 uncached, 1 not eligible for caching
        INFO: Processed 1 actions, 0 cache hits.
        INFO: Artifacts can be found in:
                $TOP/work/out/a [ID:1:f]
                $TOP/work/out/joined [ID:2:f]
    "#
    ]]);
    assert_eq!(project.shell("cd out; grep . *"), "a:A\njoined:LL");
    project.belljar(&["install", QUIET, "-o", "none", "//lib/..."]).shows(expect![[r#"
        exit code 8
        [stderr]
        ERROR: //lib:a and //lib/no module/deep:x would install different things at "a"
         |
         = help: install them one by one, or arrange them with a target of the rule "install"
    "#]]);
    project.write("below/TARGETS", json!({"b": file("a/b", "")}).to_string());
    project.belljar(&["install", QUIET, "-o", "none", "//below:b", "//lib:a"]).shows(expect![[
        r#"
        exit code 8
        [stderr]
        ERROR: //lib:a and //below:b would install different things at "a"
         |
         = help: install them one by one, or arrange them with a target of the rule "install"
    "#
    ]]);
    assert!(!project.path("none").exists());
}

#[test]
fn mistakes_are_named() {
    let project = project();
    project.write("none/TARGETS", "{}");
    let cases: [&[&str]; 13] = [
        &["build", "//lib:a", "lib"],
        &["build", "//../up:a"],
        &["build", "//none/..."],
        &["build", "//missing/..."],
        &["build", "//nested/..."],
        &["build", "@depp//:v"],
        &["build", "@far//:f"],
        &["build", "@@fat//:f"],
        &["build", "//lib:lob", ":joint"],
        &["list", ":joint"],
        &["build", "-P", "a", "//lib/..."],
        &["build", "--provenance=p", "//lib/..."],
        &["analyse", "--dump-result=-", "//lib/..."],
    ];
    let outcome = |words: &[&str]| {
        let ran = project.belljar(&[words, &[QUIET, "-C", "config.json"]].concat());
        format!("$ {} => {}\n{}", words.join(" "), ran.code.unwrap(), ran.stderr)
    };
    expect![[r#"
        $ build //lib:a lib => 8
        ERROR: "lib" is not a label
         |
         = help: name each of several targets as //MODULE:TARGET or :TARGET
        $ build //../up:a => 8
        ERROR: there is no such module: the path "../up" does not stay inside its directory
        $ build //none/... => 8
        ERROR: //none/... matches no target
        $ build //missing/... => 8
        ERROR: missing does not exist
         |
         = note: while expanding //missing/...
        $ build //nested/... => 8
        ERROR: expected the end of the text, found `ours`
         --> nested/TARGETS:1:5
          |
        1 | not ours
          |     ^^^^
          |
          = note: while expanding //nested/...
        $ build @depp//:v => 8
        ERROR: no repository is bound to "depp"
         |
         = help: did you mean "dep"?
        $ build @far//:f => 8
        ERROR: no repository is bound to "far"
         |
         = help: the repository of that global name is @@far
        $ build @@fat//:f => 8
        ERROR: there is no repository "fat"
         |
         = help: did you mean "far"?
        $ build //lib:lob :joint => 8
        ERROR: there is no target or source file `lob` in the module `lib` of `app`
         |
         = note: lib/lob does not exist
         = note: while analysing ["@","app","lib","lob"]
         = help: did you mean `lib`?
        ERROR: there is no target or source file `joint` in the top module of `app`
         |
         = note: joint does not exist
         = note: while analysing ["@","app","","joint"]
        $ list :joint => 8
        ERROR: there is no target //:joint
         |
         = help: `//DIRECTORY/...` lists all that are in a directory
        $ build -P a //lib/... => 32
        ERROR: -P takes one target, but 3 are named
        $ build --provenance=p //lib/... => 32
        ERROR: --provenance takes one target, but 3 are named
        $ analyse --dump-result=- //lib/... => 32
        ERROR: --dump-result takes one target, but 3 are named
    "#]]
    .assert_eq(&cases.map(outcome).concat());
}

#[test]
fn names_that_look_like_labels_mean_what_they_do_to_justbuild() {
    let top = json!({":x": file("f", "colon"), "x": file("f", "plain"), "y": file("f", "why"),
                     "//z": file("f", "slashes")});
    let project = Project::new(&[
        ("TARGETS", &top.to_string()),
        (":m/TARGETS", &json!({":t": file("f", "module")}).to_string()),
        (":source", "source"),
    ]);
    for persona in [&[][..], &["as", "just"]] {
        let build = |words: &[&str]| project.belljar(&[persona, &["build", "-p"], words].concat());
        build(&[":x"]).prints("colon");
        build(&["//z"]).prints("slashes");
        build(&[":source"]).prints("source");
        build(&[":m", ":t"]).prints("module");
    }
    project.belljar(&["build", "-p", "//:x"]).prints("plain");
    project.belljar(&["build", "-p", ":y"]).prints("why");
    project.belljar(&["as", "just", "build", ":y"]).exits(8).logs("source file `:y`");

    // All that is listed can be built by its label.
    let listed = project.belljar(&["list", "--json"]).succeeds().json();
    let labels =
        listed["targets"].as_array().unwrap().iter().map(|it| it["label"].as_str().unwrap());
    let built = labels.map(|it| format!("{it} {}\n", project.belljar(&["build", "-p", it]).stdout));
    expect![[r#"
        //://z slashes
        //::x colon
        //:x plain
        //:y why
        //\:m::t module
    "#]]
    .assert_eq(&built.collect::<String>());
}
