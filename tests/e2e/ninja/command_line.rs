//! Ninja's flags, tools, messages and exit codes.

use expect_test::expect;

use super::{NO_WORK, project};
use crate::project::BELLJAR;

const FAILING: &str = "build a: run\n  cmd = echo oh; exit 3\nbuild b: run\n  cmd = exit 3\n\
                       build c: run\n  cmd = exit 3\n";

#[test]
fn a_link_named_ninja_shows_steps_as_ninja_does() {
    let project = project(
        "build a: run\n  cmd = printf '\\033[1mloud\\033[m\\n'; touch a\nbuild b c: run a\n  cmd = echo no >&2; false\n",
        &[],
    );
    std::os::unix::fs::symlink(BELLJAR, project.path("ninja")).unwrap();
    let ninja =
        |arguments: &[&str]| project.run(project.command(project.path("ninja")).args(arguments));
    ninja(&["--version"]).succeeds().prints("1.11.1\n");
    expect![[r#"
        ninja: Entering directory `b'
        [1/2] a
        loud
        [2/2] b c
        FAILED: b c 
        echo no >&2; false
        no
        ninja: build stopped: subcommand failed.
    "#]]
    .assert_eq(&ninja(&["-C", "b"]).exits(1).stdout);
}

#[test]
fn a_mistake_has_a_place() {
    for (manifest, arguments, expected) in [
        (
            "build a: rnu\n",
            &[][..],
            expect![[r#"
            ninja: error: unknown build rule 'rnu'
             --> build.ninja:4:10
              |
            4 | build a: rnu
              |          ^^^
              |
              = help: did you mean 'run'?
        "#]],
        ),
        (
            "build a: run b\n",
            &[],
            expect![[r#"
            ninja: error: 'b', needed by 'a', missing and no known rule to make it
             --> build.ninja:4:7
              |
            4 | build a: run b
              |       ^
        "#]],
        ),
        (
            "build a: run b\nbuild b: run a\n",
            &[],
            expect![[r#"
            ninja: error: dependency cycle: a -> b -> a
             --> build.ninja:4:7
              |
            4 | build a: run b
              |       ^
        "#]],
        ),
        (
            "build all: run\n",
            &["al"],
            expect![[r#"
            ninja: error: unknown target 'al', did you mean 'all'?
        "#]],
        ),
        (
            "",
            &["-f", "other"],
            expect![[r#"
            ninja: error: loading 'other': No such file or directory (os error 2)
        "#]],
        ),
    ] {
        expected.assert_eq(&project(manifest, &[]).ninja(arguments).exits(1).stderr);
    }
}

#[test]
fn a_build_stops_after_so_many_failures() {
    let project = project(FAILING, &[]);
    for (limit, failures, ending) in [
        ("1", 1, "subcommand failed.\n"),
        ("2", 2, "subcommands failed.\n"),
        ("0", 3, "cannot make progress due to previous errors.\n"),
    ] {
        let shown = project.ninja(&["-k", limit]).exits(1).stdout;
        assert!(shown.matches("FAILED").count() == failures && shown.ends_with(ending), "{shown}");
    }
}

#[test]
fn a_dry_run_changes_nothing() {
    let project = project(
        "build a: run\n  cmd = cp ../in a\nbuild b: run a\n  cmd = cp a b\nbuild c: run\n  cmd = touch c\n\
         build install: run b\n  cmd = touch ../installed\n  pool = console\n",
        &[("in", "1")],
    );
    project.ninja(&["b", "c"]).succeeds();
    project.ninja(&["-n", "b", "c"]).prints(NO_WORK);
    project.write("in", "2");
    project.ninja(&["-n", "c", "install"]).succeeds().prints("a\nb\ninstall (unconfined)\n");
    assert!(project.read("b/b") == "1" && !project.path("installed").exists());
}

#[test]
fn explain_names_the_change_before_and_after_it_is_built() {
    let project = project(
        "build a: run\n  cmd = cp ../in a\nbuild b: run a\n  cmd = cp a b\nbuild c: run\n  cmd = touch c\n",
        &[("in", "1")],
    );
    project.ninja(&[]).succeeds();
    project.write("in", "2");
    let line = |step| format!("ninja explain: {step} is dirty: the host's $TOP/work/in changed\n");
    assert_eq!(project.ninja(&["-n", "-d", "explain"]).succeeds().stderr, line("a"));
    assert_eq!(project.ninja(&["-d", "explain"]).succeeds().stderr, line("a") + &line("b"));
    assert_eq!(project.ninja(&["-d", "explain"]).prints(NO_WORK).stderr, "");
}

#[test]
#[ignore = "needs ninja"]
fn deps_prints_what_that_of_ninja_does() {
    let project = project(
        "rule cc\n  command = cc -MD -MF $out.d -c $in -o $out\n  depfile = $out.d\n  deps = gcc\n\
         build a.o: cc ../a.c\nbuild b: run\n  cmd = touch b\n",
        &[("a.c", "#include \"d/../a b.h\"\n"), ("a b.h", ""), ("d/x", "")],
    );
    let deps = |ninja: &str| {
        let tools = format!("{ninja} -t deps; {ninja} -t deps b a.o");
        project.shell(&format!("cd b; {ninja} > /dev/null; ({tools}) | sed 's/mtime [0-9]*//'"))
    };
    let real = deps("ninja");
    assert!(real.contains("    ../a b.h\n"), "{real}");
    assert_eq!(deps(&format!("{BELLJAR} as ninja")), real);
}

#[test]
#[ignore = "needs ninja"]
fn the_tools_print_what_those_of_ninja_do() {
    let project = project(
        "rule link\n  command = ld @$out.rsp \"q\"\n  rspfile = $out.rsp\n  rspfile_content = $in_newline\n\
         build a | a2: link b e | c || d |@ v\nbuild v: run a\n  cmd = check\nbuild b: run s\n  cmd = cc\n\
         build c d: phony s\nbuild e: run\n  cmd = make\n",
        &[("b/s", ""), ("b/a", "")],
    );
    for line in [
        "-t targets",
        "-t targets all",
        "-t targets depth 0",
        "-t targets rule",
        "-t targets rule run",
        "-t query a b s v",
        "-t inputs a",
        "-t commands v",
        "-t commands -s s^",
        "-t rules -d",
        "-t compdb",
        "-t compdb -x link",
        "-n -t clean",
    ] {
        let arguments: Vec<_> = line.split(' ').collect();
        let real =
            project.run(project.command("ninja").current_dir(project.path("b")).args(&arguments));
        assert_eq!(project.ninja(&arguments).succeeds().stdout, real.succeeds().stdout, "{line}");
    }
}
