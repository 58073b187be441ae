//! The verbs on Lua, with the tests of justbuild's rule library.

use expect_test::expect;
use serde_json::json;

use super::QUIET;
use crate::real_projects::lua;

#[test]
#[ignore = "needs justbuild and third-party sources: set PEERS and THIRD_PARTY"]
fn a_day_with_lua() {
    let project = lua();
    let belljar = |words: &[&str]| {
        project.belljar(&[&[words[0], "-C", "config.json", QUIET], &words[1..]].concat())
    };
    let rule = |module, name| json!(["@", "rules", module, name]);
    let tests = json!({
        "power": {"type": rule("shell/test", "script"), "name": ["power"], "test": ["power.sh"], "deps": [["src", "lua"]]},
        "state": {"type": rule("CC/test", "test"), "name": ["state"], "pure C": ["yes"], "srcs": ["state.c"],
                  "private-deps": [["src", "library"]]},
        "all": {"type": rule("test", "suite"), "deps": ["power", "state", ["", "test"]]},
    });
    project.write("tests/TARGETS", tests.to_string());
    project.write(
        "tests/power.sh",
        "./lua -e 'print(2^3) assert(2^3 == 9, \"not nine\")' 2>&1 | head -2\nexit 1\n",
    );
    project.write(
        "tests/state.c",
        "#include \"lauxlib.h\"\nint main(void) { return !luaL_newstate(); }\n",
    );

    belljar(&["list"]).shows(expect![[r#"
        exit code 0
        [stdout]
        //:            install
        //:test        @rules//shell/test:script  Shell test, given by a test script
        //src:library  @rules//CC:library         A C++ library
        //src:lua      @rules//CC:binary          A binary written in C++
        //src:luac     @rules//CC:binary          A binary written in C++
        //tests:all    @rules//test:suite         Form a compound target out of many test targets.
        //tests:power  @rules//shell/test:script  Shell test, given by a test script
        //tests:state  @rules//CC/test:test       A test written in C++
    "#]]);
    belljar(&["check", "--portable"]).succeeds();
    belljar(&["graph", "//src:lua"]).shows(expect![[r#"
        exit code 0
        [stdout]
        digraph targets {
          rankdir=LR
          node [shape=box]
          n0 [label="//src:library"]
          n0 -> n2
          n1 [label="//src:lua"]
          n1 -> n0
          n1 -> n2
          n2 [label="@rules//CC:defaults"]
        }
    "#]]);
    let actions = belljar(&["graph", "--actions", "--json", "//:"]).succeeds().json();
    assert_eq!(actions["actions"].as_array().unwrap().len(), 37);
    belljar(&["run", "//src:lua", "--", "-e", "print(6 * 7) os.exit(5)"]).exits(5).prints("42\n");
    belljar(&["install", "-o", "out", "//src:lua", "//src:luac"]).succeeds();
    assert_eq!(project.shell("ls out"), "lua\nluac");
    belljar(&["test"]).shows(expect![[r#"
        exit code 2
        [stdout]
        --- //tests:power: shell test power failed (exit code 1)
        stdout:
          8.0
          ./lua: (command line):1: not nine

        passed  //:test
        FAILED  //tests:power
        passed  //tests:state
        3 tests: 2 passed, 1 failed.
    "#]]);
    belljar(&["test", "//tests:all", "-D", r#"{"RUNS_PER_TEST": 2}"#]).shows(expect![[r#"
        exit code 2
        [stdout]
        --- //tests:power: shell test power failed (Run 0) (exit code 1); 2 of 2 runs failed
        stdout:
          8.0
          ./lua: (command line):1: not nine

        passed  //:test
        FAILED  //tests:power
        passed  //tests:state
        3 tests: 2 passed, 1 failed.
    "#]]);

    project.shell("echo oops >> src/lua.c; echo oops >> src/luac.c");
    let broken = belljar(&["test", "--keep-going", "-j1"]).exits(1);
    expect![[r#"
        NOT RUN //:test
        NOT RUN //tests:power
        passed  //tests:state (cached)
        3 tests: 1 passed, 0 failed, 2 not run.
    "#]]
    .assert_eq(&broken.stdout);
    let broken = belljar(&["build", "--keep-going", "-j1", "//src/..."]).exits(1);
    assert_eq!(broken.stderr.matches("an action failed").count(), 2);
}
