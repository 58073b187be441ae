//! What a command finds.

use super::{build, checkout, printed};
use crate::project::{BELLJAR, Project};

const LIST: &str = "find . -name .git -prune -o ! -type d -print -o -empty -print | LC_ALL=C sort";

#[test]
fn a_checkout_gives_all_that_git_does_not_ignore() {
    let project = checkout(&[(".gitignore", "*.o\nnode_modules/\n"), ("a.c", ""), ("gone", "")]);
    project.shell(
        "rm gone; touch new a.o kept.o; git add -f kept.o; ln -s /etc/hostname link; mkfifo pipe
         mkdir -p node_modules/x nested; touch node_modules/x/index.js
         cd nested; git init -q; echo junk >.gitignore; touch own junk",
    );
    let sources =
        "./.gitignore\n./a.c\n./kept.o\n./link\n./nested/.gitignore\n./nested/own\n./new\n";
    assert_eq!(printed(&project, LIST, &[]), sources);
    build(&project, "true", &[]).logs("Leaving out 3 paths that git ignores (a.o, node_modules, ");

    let included = printed(&project, LIST, &["--include", "node_mod*"]);
    assert_eq!(included, format!("{sources}./node_modules/x/index.js\n"));
    build(&project, "true", &["--include", "vendor"]).exits(1).logs("it matches no file");
    build(&project, "true", &["--include", "../home"]).exits(1).logs("it leads out");
    build(&project, "cat node_modules/x/index.js", &[])
        .exits(1)
        .logs("which git ignores; `--include node_modules` would supply it");
}

#[test]
fn no_source_comes_through_a_link() {
    let project = checkout(&[("tracked/secret", "old")]);
    project.shell("echo new >../home/secret; rm -r tracked; ln -s ../home tracked");
    assert_eq!(printed(&project, LIST, &[]), "./tracked\n");
    build(&project, "true", &["--include", "tracked/*"]).exits(1).logs("it matches no file");
}

#[test]
fn a_plain_directory_gives_all_but_the_store_and_the_destination() {
    let project = Project::new(&[(".gitignore", "*"), ("repos.json", "not read")]);
    project.shell(r"mkdir empty; echo latin >$(printf 'caf\351')");
    let script = "{ ls -A | grep -av caf; cat caf*; } >../list";
    let install = ["install", "-o", "dist", "--local-build-root", "store", "--command", script];
    project.belljar(&install).succeeds();
    assert_eq!(project.read("dist/list"), ".gitignore\nROOT\nempty\nrepos.json\nlatin\n");
    project.belljar(&install).succeeds().logs("1 cache hits");
}

#[test]
fn a_command_gets_its_own_directory_unless_one_above_is_named() {
    let project = checkout(&[("shared.h", "shared\n"), ("tool/a.c", "")]);
    let in_tool = |options: &[&str]| {
        let words = ["build", "--command", "cat ../shared.h >out", "-P", "out"];
        project.run(
            project.command(BELLJAR).current_dir(project.path("tool")).args(words).args(options),
        )
    };
    in_tool(&[]).exits(1).logs("which lies outside the sources; `-w DIRECTORY`");
    in_tool(&["-w", ".."]).succeeds().prints("shared\n");
    build(&project, "true", &["-w", "tool"]).exits(32).logs("which is not inside");
}

#[test]
fn sources_are_writable_copies_at_each_level() {
    let project = checkout(&[("a", "old\n"), ("d/b", "")]);
    let script =
        r#"echo new >>a; mv d e; touch "$HOME/.rc"; stat -c '%a %Y' e/b; echo $USER; cat a"#;
    for level in ["strict", "landlock", "off"] {
        let found = printed(&project, script, &["--sandbox", level]);
        assert_eq!(found, "644 1709294400\nbuild\nold\nnew\n", "under {level}");
        assert_eq!(project.shell("git status --porcelain --ignored"), "");
    }
}

#[test]
fn the_date_is_the_latest_that_the_sources_name() {
    let date = |project: &Project, options: &[&str]| printed(project, "date -ur a +%F", options);
    let project = Project::new(&[("a", "")]);
    assert_eq!(date(&project, &[]), "2026-01-01\n");
    assert_eq!(date(&project, &["--env", "SOURCE_DATE_EPOCH=0"]), "1980-01-02\n");
    project.write("debian/changelog", "p (1)\n\n -- A <a@b>  Mon, 4 Jan 2022 23:30:00 -0100\n");
    assert_eq!(date(&project, &[]), "2022-01-05\n");
    assert_eq!(date(&project, &["--env", "SOURCE_DATE_EPOCH=1700000000"]), "2023-11-14\n");
}

#[test]
fn variables_are_passed_only_when_named_and_a_dropped_one_is_named() {
    let project = checkout(&[("a", "")]);
    let run = |options: &[&str]| {
        let script = "echo ${VERSION-none} ${CFLAGS-none} ${TOKEN-none} $LANG >out";
        let mut command = project.command(BELLJAR);
        command.env("VERSION", "7").env("CFLAGS", "-O3").env("LANG", "de_DE");
        project.run(command.args(["build", "--command", script, "-P", "out"]).args(options))
    };
    run(&[]).prints("none none none C.UTF-8\n").logs("`--env CFLAGS --env VERSION` would pass");
    let passed = run(&["--env", "VERSION", "--env", "CFLAGS=a=b"]).prints("7 a=b none C.UTF-8\n");
    assert!(!passed.stderr.contains("WARN"), "{}", passed.stderr);
    run(&["--env", "TOKEN"]).exits(32).logs("cannot pass on the variable TOKEN");
}

#[test]
fn the_objects_of_an_earlier_build_get_a_warning_unless_they_are_tracked() {
    let project = checkout(&[("fixture.o", "")]);
    assert!(!build(&project, "true", &[]).succeeds().stderr.contains("WARN"));
    project.write("main.o", "");
    build(&project, "true", &[]).succeeds().logs("an earlier build seems to have left main.o\n");
}
