//! `init`.

use expect_test::expect;
use serde_json::json;

use crate::project::{Project, peers};

/// Returns the project that `init` writes with these options.
pub fn initialised(options: &[&str]) -> Project {
    let project = Project::new(&[]);
    project.shell("rm ROOT");
    project.belljar(&[&["init"], options].concat()).succeeds();
    project
}

/// Returns the project for rules-cc, with a local repository of those rules in place of the pinned one.
pub fn with_rules_cc(language: &str) -> Project {
    let project = initialised(&["--rules", "rules-cc", "--lang", language]);
    let commit = project.shell(&format!(
        "git init -qb master ../rules; cd ../rules; cp -r '{}' rules
         git add .; git commit -qm rules; git rev-parse HEAD",
        peers().join("reference/rules").display()
    ));
    let mut repos = project.read_json("repos.json");
    let root = &mut repos["repositories"]["rules-cc"]["repository"];
    (root["repository"], root["commit"]) = (json!("../rules"), json!(commit));
    project.write("repos.json", repos.to_string());
    project
}

fn runs_and_passes(project: &Project) {
    project.belljar(&["run", "--", "you"]).succeeds().prints("Hello, you!\n");
    let passed = "passed  //greet:test\n1 test: 1 passed, 0 failed.\n";
    project.belljar(&["test"]).succeeds().prints(passed);
    project.belljar(&["run", "//greet:test"]).succeeds().prints("got Hello, you!\n");
    project.belljar(&["check", "--portable"]).succeeds();
}

#[test]
fn a_project_in_c_has_a_library_a_program_and_a_test() {
    let project = initialised(&["--lang", "c"]);
    runs_and_passes(&project);
    project.shell("sed -i s/Hello/Howdy/ greet/greet.c");
    assert!(project.belljar(&["test"]).exits(2).stdout.contains("got Howdy, you!"));
}

#[test]
#[ignore = "needs g++, python3 and justbuild: set PEERS"]
fn so_do_those_in_cpp_and_for_rules_cc() {
    let own = initialised(&["--lang", "c++"]);
    runs_and_passes(&own);
    own.builds_as_under_justbuild(&["greet", "test"]);
    runs_and_passes(&with_rules_cc("c"));
    runs_and_passes(&with_rules_cc("c++"));
}

#[test]
fn flags_stay_with_their_target_and_the_rest_reaches_its_users() {
    let project = initialised(&["--lang", "c"]);
    let targets = json!({
        "app": {"type": ["c", "program"], "name": ["app"], "srcs": ["app.c"], "deps": ["root", "made"]},
        "root": {"type": ["c", "library"], "name": ["root"], "srcs": ["root.c"], "hdrs": ["api/root.h"],
                 "flags": ["-DOWN=2"], "defines": ["SHARED=8"], "includes": ["api"], "libs": ["m"],
                 "ldflags": ["-Wl,--defsym=twice=root"]},
        "made": {"type": ["c", "foreign"], "name": ["made"], "srcs": [["TREE", null, "made"]], "archives": ["lib/made.a"],
                 "cmds": ["cd made; echo '+ 4;' >> made.c; $CC $CFLAGS -c made.c",
                          "ar rc $PREFIX/lib/made.a made.o; cp made.h $PREFIX/include"]},
    });
    for (path, content) in [
        ("TARGETS", &*targets.to_string()),
        ("api/root.h", "double root(double), twice(double);\n"),
        ("root.c", "#include <math.h>\ndouble root(double x) { return cbrt(x) * OWN; }\n"),
        ("made/made.h", "extern int made;\n"),
        ("made/made.c", "int made = 3\n"),
        (
            "app.c",
            r#"#include <stdio.h>
            #include <made.h>
            #include <root.h>
            #ifdef OWN
            #error
            #endif
            int main(void) { printf("%g %d", twice(SHARED), made); }"#,
        ),
    ] {
        project.write(path, content);
    }
    project.belljar(&["run", "app"]).succeeds().prints("4 7");
    project.shell("sed -i 's/cd made;/echo why; false;/' TARGETS");
    project.belljar(&["build", "app"]).exits(1).logs("  why\n");
}

#[test]
#[ignore = "needs pkg-config"]
fn the_flags_of_a_package_reach_the_users_of_a_library() {
    let project = initialised(&["--lang", "c"]);
    let describe = |base: u32| {
        let flags = format!("Cflags: -DBASE={base}\nLibs: -lm\n");
        project.write("../pc/cube.pc", format!("Name: cube\nDescription:\nVersion: 1\n{flags}"));
    };
    project.shell(r#"sed -i 's/"pkg-config": \[/&"cube"/' greet/TARGETS"#);
    project.write(
        "hello.c",
        "#include <math.h>\nint main(int n, char **_) { return cbrt(n * BASE) + .5; }",
    );
    let path = project.top().join("pc").display().to_string();
    let run = ["run", "--expose", &path, "-D", &json!({"PKG_CONFIG_PATH": path}).to_string()];
    describe(27);
    project.belljar(&run).exits(3);
    describe(125);
    project.belljar(&run).exits(5);
    project.belljar(&["build"]).exits(1).logs("cube");
}

#[test]
fn it_writes_a_project_that_runs_and_passes_its_test() {
    let project = Project::new(&[]);
    project.belljar(&["init", "new/app"]).shows(expect![[r#"
        exit code 0
        [stderr]
        INFO: Wrote ROOT, TARGETS, hello.c, test.sh, c/RULES, c/EXPRESSIONS to new/app/
              Try `belljar run` and `belljar test` there.
    "#]]);
    project.belljar(&["run", "-w", "new/app"]).succeeds().prints("Hello, world!\n");
    project.belljar(&["test", "-w", "new/app"]).succeeds();
    project.belljar(&["check", "--portable", "-w", "new/app"]).succeeds();
}

#[test]
fn it_writes_nothing_if_something_is_in_the_way() {
    let project = Project::new(&[("a/test.sh", "mine"), ("b/c", "a file")]);
    project.belljar(&["init", "a"]).shows(expect![[r#"
        exit code 1
        [stderr]
        ERROR: a/test.sh exists already
         |
         = help: nothing was written; name a new directory
    "#]]);
    project.belljar(&["init", "b"]).shows(expect![[r#"
        exit code 1
        [stderr]
        ERROR: cannot make b/c: File exists (os error 17)
    "#]]);
    assert_eq!(project.shell("find a b -type f; cat a/test.sh"), "a/test.sh\nb/c\nmine");
}
