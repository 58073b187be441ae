//! CMake and Meson with belljar as their Ninja, beside the real one.

use crate::project::{BELLJAR, Project};
use crate::real_projects::third_party;

/// Unpacks a project, and runs `script` once with each Ninja as `$NINJA`, at the same paths. It
/// builds in `b` and installs into `$DESTDIR`. Both installations must be the same, byte for byte.
fn installs_as_with_ninja(archive: &str, script: &str) -> Project {
    let project = Project::new(&[]);
    std::os::unix::fs::symlink(BELLJAR, project.top().join("ninja")).unwrap();
    project
        .shell(&format!("tar --strip-components=1 -xf {}", third_party().join(archive).display()));
    for (name, ninja) in [("real", "$(command -v ninja)"), ("ours", "${PWD%/*}/ninja")] {
        project
            .shell(&format!("export NINJA={ninja} DESTDIR=${{PWD%/*}}/{name}; rm -rf b; {script}"));
    }
    assert!(project.path("b/.belljar_ledger").exists());
    project
        .shell("diff -r --no-dereference ../real ../ours && find ../ours -name '*.so*' | grep .");
    assert_eq!(project.shell("../ninja -C b | tail -n1"), "ninja: no work to do.");
    project
}

#[test]
#[ignore = "needs cmake, ninja and third-party sources: set THIRD_PARTY"]
fn a_cmake_project_builds_tests_and_installs() {
    let project = installs_as_with_ninja(
        "cjson_1.7.15.orig.tar.gz",
        "cmake -G Ninja -B b -DCMAKE_MAKE_PROGRAM=$NINJA; cmake --build b; $NINJA -C b test install",
    );
    // Each takes the directory over from the other, and what Ninja has made is not touched.
    assert!(project.shell("ninja -C b").contains("Linking"));
    let times = || project.shell("find b -name '*.o' -printf '%p %T@\\n'");
    let before = times();
    project.shell("../ninja -C b");
    assert_eq!(times(), before);
    project.shell("touch CMakeLists.txt; ../ninja -C b | grep 'Re-running CMake... (unconfined)'");
    project.shell("cmake --build b --target clean");
    assert_eq!(times(), "");
}

#[test]
#[ignore = "needs meson, ninja and third-party sources: set THIRD_PARTY"]
fn a_meson_project_builds_tests_and_installs() {
    installs_as_with_ninja(
        "fribidi_1.0.8.orig.tar.bz2",
        "meson setup b -Ddocs=false; meson compile -C b; meson test -C b; $NINJA -C b install",
    );
}
