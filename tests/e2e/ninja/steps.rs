//! What a step sees, and what becomes of what it writes.

use super::{NO_WORK, project};
use crate::project::BELLJAR;

#[test]
fn only_a_step_that_read_a_change_runs_again() {
    let project = project(
        "build gen.h: run ../gen.in\n  cmd = cat ../gen.in > gen.h\n\
         build o/a: run || gen.h\n  cmd = cat ../a.h gen.h config > o/a\n\
         build o/b: run || gen.h\n  cmd = grep -v comment ../b.h > o/b\n\
         build all: run o/a o/b\n  cmd = cat o/a o/b > all\n",
        &[("gen.in", "g\n"), ("a.h", "a\n"), ("b.h", "b\n"), ("b/config", "c\n"), ("b/other", "")],
    );
    project.ninja(&[]).succeeds();
    assert_eq!(project.read("b/all"), "a\ng\nc\nb\n");
    project.ninja(&[]).prints(NO_WORK);
    for (path, content, expected) in [
        ("a.h", "A\n", "o/a\nall\n"),
        ("b.h", "b\ncomment\n", "o/b\n"),
        ("gen.in", "G\n", "gen.h\no/a\nall\n"),
        ("b/config", "C\n", "o/a\nall\n"),
        ("b/other", "changed", NO_WORK),
        ("b/new", "", NO_WORK),
        ("a.h", "A\n", NO_WORK),
    ] {
        project.write(path, content);
        project.ninja(&[]).succeeds().prints(expected);
    }
    assert_eq!(project.read("b/all"), "A\nG\nC\nb\n");
}

#[test]
fn a_step_is_at_the_real_path_and_sees_only_what_it_depends_on() {
    let project = project(
        "build first: run\n  cmd = touch first side\nbuild apart: run\n  cmd = touch apart\n\
         build group: phony first\n\
         build seen: run || group\n  cmd = found=$$(ls -A; pwd; ls ../..); echo $$found > seen\n",
        &[("b/plain", "")],
    );
    project.ninja(&["apart"]).succeeds();
    project.ninja(&["seen"]).succeeds();
    let here = project.path("b").canonicalize().unwrap();
    assert_eq!(
        project.read("b/seen"),
        format!("build.ninja first plain side {} work\n", here.display())
    );
}

#[test]
fn outputs_come_back_from_the_store_and_stale_ones_go() {
    let project = project(
        "build a: run\n  cmd = head -c9 /dev/urandom | od > a; mkdir -p d/e; cp a d/$$(cat ../name); \
         ln -s a link; echo > tool; chmod +x tool\n",
        &[("name", "one")],
    );
    project.ninja(&[]).succeeds();
    let state = || project.shell("cd b; find * -printf '%p %y %m %l\\n' | sort; cat a d/one");
    let before = state();
    for damage in ["rm -r a d link tool", "echo edit >> a", "chmod +x a", "rm a; ln -s tool a"] {
        project.shell(&format!("cd b; {damage}"));
        project.ninja(&[]).succeeds().prints("a\n");
        assert_eq!(state(), before, "{damage}");
    }
    project.write("name", "two");
    project.ninja(&[]).succeeds();
    assert_eq!(project.shell("ls b/d"), "e\ntwo");
    project.ninja(&["-t", "clean"]).prints("Cleaning... 6 files.\n");
    assert_eq!(project.shell("ls b"), "build.ninja");
}

#[test]
fn each_change_is_noticed_after_builds_with_nothing_to_do() {
    let manifest = "build a: run\n  cmd = cat ../in plain > a; cp a side\n\
                    build b: run a\n  cmd = cat a side > b\n";
    let changes = [
        ("touch -r in date; echo 2 >in; touch -r date in", "2\np\n", "a\nb\n"),
        ("echo q >b/plain", "1\nq\n", "a\nb\n"),
        ("rm b/side", "1\np\n", "a\n"),
        ("touch -r b/b date; tr p x <b/b >x; cat x >b/b; touch -r date b/b", "1\np\n", "b\n"),
        ("sed -i 's/in plain/in/' b/build.ninja", "1\n", "a\nb\n"),
    ];
    let projects = changes.map(|_| project(manifest, &[("in", "1\n"), ("b/plain", "p\n")]));
    projects.iter().for_each(|project| _ = project.ninja(&[]).succeeds());
    // The times of a file are trusted only once they are this old.
    std::thread::sleep(std::time::Duration::from_millis(2100));
    for (project, (change, half, steps)) in projects.iter().zip(changes) {
        project.ninja(&[]).prints(NO_WORK);
        assert!(project.read("b/.belljar_ledger").contains(r#""concluded":""#));
        project.ninja(&[]).prints(NO_WORK);
        project.shell(change);
        project.ninja(&[]).succeeds().prints(steps);
        assert_eq!(project.shell("cat b/side b/b") + "\n", half.repeat(3), "{change}");
    }
}

#[test]
fn a_later_step_may_change_the_output_of_an_earlier_one() {
    let project = project(
        "build a: run\n  cmd = echo 1 > a\nbuild b: run a\n  cmd = echo 2 >> a; touch b\n\
         build c: run a\n  cmd = touch c\nbuild d: run b c\n  cmd = cp a d\n",
        &[],
    );
    project.ninja(&[]).succeeds();
    project.ninja(&[]).prints(NO_WORK);
    assert_eq!([project.read("b/a"), project.read("b/d")], ["1\n2\n"; 2]);
}

/// The names of the first step's undeclared outputs are in `in`.
const GENERATOR: &str = "build stamp: run\n  cmd = rm -rf s; mkdir s; (cd s; touch $$(cat ../../in)); cat ../in >stamp\n\
                         build list: run stamp\n  cmd = ls s | cut -d. -f1 | uniq > list\n";

#[test]
fn a_leftover_that_a_step_removes_in_vain_is_told_of() {
    let project = project(GENERATOR, &[("in", "new"), ("b/s/old", "")]);
    project.ninja(&[]).succeeds().logs("'stamp' removes 's/old', but it stays");
    assert_eq!(project.ninja(&[]).prints(NO_WORK).stderr, "");
    project.shell("rm b/s/old");
    assert_eq!(project.ninja(&[]).succeeds().stderr, "");
    assert_eq!(project.read("b/list"), "new\n");
    // This time the step's result is a cache hit.
    project.shell("rm -r b/s b/.belljar_ledger; mkdir b/s; touch b/s/old");
    project.ninja(&[]).succeeds().logs("'stamp' removes 's/old'");
}

#[test]
fn a_result_that_another_step_removes_in_vain_is_told_of_once() {
    for removal in ["rm d/side", "mv d/side elsewhere", "mv d e"] {
        let project = project(
            &format!(
                "build a: run\n  cmd = mkdir d; touch a d/side\n\
                 build b: run a\n  cmd = {removal}; rm a; touch a b\n"
            ),
            &[],
        );
        let ran = project.ninja(&[]).logs("'b' removes 'd");
        assert_eq!(ran.stderr.matches("stays").count(), 1, "{}", ran.stderr);
        ran.logs("the step for 'a' makes it");
        assert_eq!(project.ninja(&[]).prints(NO_WORK).stderr, "");
    }
}

#[test]
fn a_later_step_may_put_a_file_in_the_place_of_a_directory() {
    let project = project(
        "build a: run\n  cmd = mkdir -p d/e; touch a d/e/f\n\
         build b: run a\n  cmd = rm -r d; echo file >d; touch b\n",
        &[],
    );
    for goal in ["a", "b", "a", "b"] {
        project.ninja(&[goal]).succeeds();
    }
    assert_eq!(project.read("b/d"), "file\n");
}

#[test]
fn a_build_that_is_killed_while_it_places_results_leaves_none_behind() {
    let project = project(GENERATOR, &[]);
    project.shell(&format!(
        "seq -f old.%g 3000 >in; {BELLJAR} as ninja -C b &
         timeout 100 sh -c 'until [ -e b/s/old.1 ]; do :; done'
         kill -KILL $! || :; wait; echo new >in"
    ));
    project.ninja(&[]).succeeds();
    assert_eq!(project.shell("cat b/list; ls b/s"), "new\nnew");
}

#[test]
fn a_file_in_the_place_of_a_result_that_was_never_written_is_the_user_s() {
    let project = project("build a: run\n  cmd = touch a; echo made >notes\n", &[("b/a/x", "")]);
    project.ninja(&[]).exits(1).logs("cannot write");
    project.shell("rm -r b/a; echo mine >b/notes");
    project.ninja(&["-t", "clean"]).succeeds();
    assert_eq!(project.read("b/notes"), "mine\n");
}

#[test]
fn builds_at_once_in_one_directory_do_not_disturb_each_other() {
    let project = project(GENERATOR, &[]);
    for round in 0..6 {
        let build = format!("{BELLJAR} as ninja -C b >/dev/null");
        project.shell(&format!("seq -f v{round}.%g 300 >in; {build} & {build} && wait $!"));
        let found = project.shell("cat b/list; ls b/s | wc -l");
        assert_eq!(found, format!("v{round}\n300"));
    }
}

#[test]
fn response_files_and_depfiles_do_not_stay() {
    let project = project(
        "rule r\n  command = cat x/$out.rsp > $out; echo $out: > $out.d\n  rspfile = x/$out.rsp\n  \
         rspfile_content = $in\n  depfile = $out.d\n  deps = gcc\nbuild a: r ../ROOT\n",
        &[],
    );
    project.ninja(&[]).succeeds();
    assert_eq!(project.shell("cd b; find * -type f; cat a"), "a\nbuild.ninja\n../ROOT");
}

#[test]
fn validations_are_built_and_a_phony_input_forces_a_step() {
    let project = project(
        "build a: run |@ check\n  cmd = touch a\nbuild check: run a\n  cmd = test -f a && touch check\n\
         build always: phony\nbuild forced: run | always\n  cmd = touch forced\n\
         build after: run forced\n  cmd = cp forced after\n",
        &[],
    );
    project.ninja(&["a"]).succeeds().prints("a\ncheck\n");
    project.ninja(&["after"]).prints("forced\nafter\n");
    project.ninja(&["after"]).prints("forced\n");
}

#[test]
fn a_build_in_the_source_tree_follows_its_sources() {
    let project =
        project("build out: run in\n  cmd = cat in h > out\n", &[("b/in", "1"), ("b/h", "2")]);
    project.shell("mv ROOT b");
    project.ninja(&[]).succeeds();
    project.write("b/h", "3");
    project.ninja(&[]).prints("out\n");
    assert_eq!(project.read("b/out"), "13");
}

#[test]
fn writing_into_the_sources_or_wanting_the_network_names_the_remedy() {
    let project = project(
        "build a: run\n  cmd = touch ../made a\nbuild ../gen.c: run\n  cmd = touch ../gen.c\n\
         build net: run\n  cmd = echo 'curl: (6) Could not resolve host'; false\n",
        &[],
    );
    let ran = project.ninja(&["a"]).exits(1);
    assert!(ran.stdout.contains("the source tree is read-only"), "{}", ran.stdout);
    assert!(ran.stdout.contains("`--unconfined a`"), "{}", ran.stdout);
    project.ninja(&["../gen.c"]).exits(1).logs("build.ninja:6:7").logs("`--unconfined ../gen.c`");
    assert_eq!(project.shell("ls"), "ROOT\nb");
    let ran = project.ninja(&["net"]).exits(1);
    assert!(ran.stdout.contains("has no network") && ran.stdout.contains("`--unconfined net`"));

    project.ninja_with("--unconfined a", &["a"]).succeeds().prints("a (unconfined)\n");
    assert!(project.path("made").exists());
}

#[test]
fn a_console_step_is_unconfined_only_if_it_is_named() {
    let project = project(
        "build a: run\n  cmd = echo a > a\n\
         build install.util: run a\n  cmd = cp a ../installed\n  pool = console\n\
         build install: phony install.util\nbuild all: phony install.util\ndefault all\n",
        &[],
    );
    project.ninja(&[]).exits(1);
    project.ninja(&["all"]).exits(1);
    assert!(!project.path("installed").exists());
    project.ninja(&["install"]).succeeds().prints("install.util (unconfined)\n");
    assert_eq!(project.read("installed"), "a\n");
}

#[test]
fn the_manifest_regenerates_itself_first() {
    let generator = "rule gen\n  command = cp ../next build.ninja\n  generator = 1\n  \
                     description = again\nbuild build.ninja: gen ../next\n";
    let project = project(generator, &[]);
    project.write("next", format!("{}{generator}build new: run\n  cmd = touch new\n", super::RUN));
    project.shell("touch -d 2001-01-01 b/build.ninja");
    project.ninja(&["new"]).succeeds().prints("again (unconfined)\nnew\n");
    project.ninja(&["new"]).prints(NO_WORK);
    project.shell("touch -d tomorrow next");
    project.ninja(&["new"]).exits(1).logs("still dirty after 100 tries");
}

#[test]
fn a_step_may_start_belljar_as_its_own_ninja_and_stays_confined() {
    let inner = "build x: run\n  cmd = cp ../../in x; ! touch ../../escaped\n";
    let project = project(
        &format!("build outer: run\n  cmd = {BELLJAR} as ninja -C sub && touch outer\n"),
        &[("in", "1"), ("b/sub/build.ninja", &format!("{}{inner}", super::RUN))],
    );
    project.ninja_with(&format!("--expose {BELLJAR}"), &[]).succeeds();
    assert!(project.read("b/sub/x") == "1" && !project.path("escaped").exists());
}

#[test]
fn a_weaker_sandbox_is_refused() {
    let project = project("build a: run\n  cmd = touch a\n", &[]);
    project.ninja_with("--sandbox=landlock", &[]).exits(1).logs("only the strict sandbox");
}
