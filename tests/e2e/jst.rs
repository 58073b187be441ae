//! Projects in jst's language, and belljar under jst's names. The language itself is tested in the
//! evaluator.

use expect_test::expect;
use serde_json::json;

use crate::project::{BELLJAR, Project};

const TARGETS: &str = "local make = import '../lib/make.jst';
{[name]: make.note(name) for name in ['a', 'b']} + {
  ALL: {type: 'export', doc: ['Both\\nnotes.\\n'], target: 'both', flexible_config: make.variables},
  both: {type: 'generic', deps: [@':a', @'//notes:b'], outs: ['both'], cmds: [|||
    cat a b > both
  |||]},
}";

const MAKE: &str = "{
  variables: ['END'],
  note(name): {
    type: 'file_gen', arguments_config: ['END'], name: name,
    data: name + jst.env('END', default=import '/end.jst'),
  },
}";

fn project() -> Project {
    Project::new(&[("notes/TARGETS", TARGETS), ("lib/make.jst", MAKE), ("end.jst", "'.'")])
}

const BUILD: [&str; 5] = ["build", "notes", "ALL", "-P", "both"];

fn as_jst<'a>(arguments: &[&'a str]) -> Vec<&'a str> {
    [&["as", "jst"], arguments].concat()
}

#[test]
fn an_import_counts_for_the_last_analysis_and_for_the_target_cache() {
    let project = project();
    project.belljar(&BUILD).succeeds().prints("a.b.");
    let again = [&BUILD[..], &["--log-limit", "5"]].concat();
    project.belljar(&again).succeeds().logs("The last analysis still holds");
    project.write("end.jst", "'!'");
    project.belljar(&BUILD).succeeds().prints("a!b!");

    let root = json!({"type": "file", "path": ".", "pragma": {"to_git": true}});
    project.write("repos.json", json!({"repositories": {"": {"repository": root}}}).to_string());
    project.shell("git init -q; git add .; git commit -qm one");
    project.belljar(&BUILD).succeeds().logs("1 uncached");
    project.belljar(&BUILD).succeeds().logs("1 cached").prints("a!b!");
    project.shell("echo \"'?'\" > end.jst; git commit -qam two");
    project.belljar(&BUILD).succeeds().logs("1 uncached").prints("a?b?");
}

#[test]
fn provenance_lists_the_imports() {
    let project = project();
    project.belljar(&["build", "//notes:ALL", "--provenance", "../statement"]).succeeds();
    let statement = project.read("../statement");
    for file in ["notes/TARGETS", "lib/make.jst", "end.jst"] {
        let hash = project.shell(&format!("sha256sum < {file}"));
        assert!(statement.contains(file) && statement.contains(&hash[..64]), "{file}");
    }
    project.belljar(&["verify", "../statement"]).succeeds();
}

#[test]
fn the_queries_read_the_language() {
    let project = project();
    project.belljar(&["list"]).shows(expect![[r#"
        exit code 0
        [stdout]
        //notes:ALL   export    Both notes.
        //notes:a     file_gen
        //notes:b     file_gen
        //notes:both  generic
    "#]]);
    project.belljar(&["describe", "//notes"]).shows(expect![[r#"
        exit code 0
        [stdout]
        [["@","","notes","ALL"],{}] is defined by built-in rule "export".
         | Both
         | notes.
         Flexible configuration variables
         - "END"
    "#]]);
    project.belljar(&["check"]).succeeds();
    project.belljar(&["check", "--portable"]).exits(8).logs("justbuild refuses jst's language");
    project.write("lib/make.jst", MAKE.replace("name + ", "[name] + 1 + "));
    project.belljar(&["list"]).shows(expect![[r#"
        exit code 8
        [stderr]
        ERROR: a list and a number cannot be added
         --> lib/make.jst:5:11
          |
        5 |     data: [name] + 1 + jst.env('END', default=import '/end.jst'),
          |           ^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^^
          |
         ::: notes/TARGETS:2:10
          |
        2 | {[name]: make.note(name) for name in ['a', 'b']} + {
          |          --------------- in this call of `note`
          |
          = note: while expanding //...
    "#]]);
}

#[test]
fn an_import_cannot_leave_its_root() {
    let project = Project::new(&[("../outside", "{}")]);
    project.shell("ln -s ../outside link");
    for path in ["../outside", "/../outside", "link", "/", ""] {
        project.write("TARGETS", format!("import '{path}'"));
        let ran = project.belljar(&["analyse", "x"]).exits(8).logs("TARGETS:1:1");
        assert!(ran.stderr.contains("imported here"), "{}", ran.stderr);
    }
}

#[test]
fn the_limits_are_reached_before_the_evaluators_stack_ends() {
    let project = Project::with_targets("local f(g) = jst.foreach(g, [g]); f(f)");
    project.belljar(&["build"]).exits(8).logs("nested more than 1000 deep");
    project.write("TARGETS", "(".repeat(1000));
    project.belljar(&["list"]).exits(8).logs("nested more than 300 deep");
}

#[test]
fn eval_prints_values_and_the_json_that_means_the_same() {
    let project = project();
    let eval = |flags: &str| {
        project.shell(&format!(
            "echo \"[import 'end.jst'] + \\$'L'\" | {BELLJAR} {flags} - | tr -d ' \\n'"
        ))
    };
    assert_eq!(eval(r#"as jst -D '{"L": [true]}' eval"#), r#"[".",true]"#);
    assert_eq!(eval("eval --ir"), r#"{"$1":[["."],{"name":"L","type":"var"}],"type":"++"}"#);

    let actions =
        || project.belljar(&["analyse", "notes", "both", "--dump-actions", "-"]).succeeds().json();
    let before = actions();
    let json = project.belljar(&["eval", "--targets", "notes/TARGETS"]).succeeds().stdout;
    project.write("notes/TARGETS", json);
    assert_eq!(before[0]["command"][0], "/bin/sh");
    assert_eq!(actions(), before);
    project.belljar(&["check", "--portable"]).succeeds();
}

#[test]
fn jst_builds_without_a_repository_configuration() {
    let project = project();
    project.belljar(&["aliases", "--jst", "../bin"]).succeeds();
    assert_eq!(project.shell("../bin/jst build notes ALL -P both"), "a.b.");
    assert_eq!(project.shell("../bin/jst backend build notes ALL -P both"), "a.b.");
    let verbose = as_jst(&["build", "notes", "ALL", "-v", "-D", r#"{"END": ""}"#]);
    project.belljar(&verbose).succeeds().logs(r#"Ran: ["/bin/sh","-c","cat a b > both\n\n"]"#);
}

#[test]
fn each_name_has_its_own_rc_file() {
    let project = project();
    project.write("../home/end.json", r#"{"END": "+"}"#);
    let rc = json!({
        "jst files": {"config": [{"root": "home", "path": "end.json"}]},
        "jst args": {"build": ["-P", "both"]},
        "just args": {"describe": ["--no-such-flag"]},
    });
    project.write("../home/.jstrc", rc.to_string());
    project.belljar(&as_jst(&BUILD[..3])).succeeds().prints("a+b+");
    project.belljar(&as_jst(&["describe", "notes", "ALL"])).succeeds();

    project.write("../home/.jstrc", r#"{"jst args": {"build": ["-P", "both"]}}"#);
    project.belljar(&BUILD[..3]).succeeds().prints("a.b.");
    project.write("../home/.just-mrrc", r#"{"just args": {"build": ["-D", "{\"END\": \"-\"}"]}}"#);
    project.belljar(&BUILD).succeeds().prints("a-b-");
    project.belljar(&as_jst(&BUILD)).succeeds().prints("a.b.");

    let backend = json!({"backend": {"root": "system", "path": "bin/echo"}});
    project.write("../home/.jstrc", backend.to_string());
    project.belljar(&as_jst(&["serve", "file"])).succeeds().prints("serve file\n");
}

#[test]
fn jst_has_its_own_names_for_configurations() {
    let project = project();
    let root = json!({"type": "file", "path": project.path("")});
    let repositories = json!({"repositories": {"from home": {"repository": root}}}).to_string();
    project.write("../home/.jst-repos.json", &repositories);
    project.belljar(&as_jst(&BUILD)).succeeds().logs("from home");
    project.belljar(&["as", "just-mr", "setup"]).exits(68);

    project.write("etc/other.in.json", &repositories);
    project.belljar(&["as", "jst-lock", "-C", "etc/other.in.json"]).succeeds();
    assert!(project.read("etc/other.json").contains("from home"));
    project.belljar(&["as", "jst-lock", "-C", "etc/other.json"]).exits(1).logs("-o");
}
