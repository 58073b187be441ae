//! What an edit to Lua reruns, under rules-cc and under CMake, beside what Ninja reruns.

use super::wait_for_the_next_tick;
use crate::project::{BELLJAR, Project};
use crate::real_projects::lua;

const CMAKE_LISTS: &str = "
cmake_minimum_required(VERSION 3.20)
project(lua C)
file(GLOB sources src/*.c)
list(FILTER sources EXCLUDE REGEX /luac?.c$)
add_library(library STATIC ${sources})
target_compile_definitions(library PUBLIC LUA_USE_POSIX)
foreach(program lua luac)
  add_executable(${program} src/${program}.c)
  target_link_libraries(${program} library m)
endforeach()
";

/// An edit that reruns more compiles than this is only planned, unless `EDITS_THOROUGH` is set.
const MOST_COMPILES_RUN: usize = 3;
const ACTIONS: usize = 37;

#[test]
#[ignore = "needs cmake, ninja, justbuild's rules and Lua: set PEERS and THIRD_PARTY"]
fn a_comment_reruns_the_compiles_that_ninja_would_and_nothing_after_them() {
    let project = lua();
    project.write("CMakeLists.txt", CMAKE_LISTS);
    project.shell(&format!(
        "ln -s {BELLJAR} ../ninja; cmake -G Ninja -B real; ninja -C real; \
         cmake -G Ninja -B ours -DCMAKE_MAKE_PROGRAM=${{PWD%/*}}/ninja; ../ninja -C ours"
    ));
    let described = || project.belljar(&["build", "-C", "config.json"]).succeeds();
    described();
    for file in project.shell("ls src/*.h src/lzio.c").lines() {
        project.shell(&format!("cp -p {file} ../saved; echo '/* a remark */' >> {file}"));
        wait_for_the_next_tick();
        let mut compiles = steps(&project, "ninja -C real -n");
        compiles.retain(|step| step.starts_with("Building"));
        let mut planned = steps(&project, "../ninja -C ours -n");
        planned.retain(|step| step.starts_with("Building"));
        assert_eq!(planned, compiles, "{file}");
        println!("{file}: {} compiles", compiles.len());
        if compiles.len() <= MOST_COMPILES_RUN || std::env::var_os("EDITS_THOROUGH").is_some() {
            assert_eq!(steps(&project, "../ninja -C ours"), compiles, "{file}");
            let hits = ACTIONS - compiles.len();
            described().logs(&format!("Processed {ACTIONS} actions, {hits} cache hits."));
            // With its old time, the edited file is up to date for Ninja too.
            project.shell(&format!("touch -r ../saved {file}"));
        } else {
            project.shell(&format!("cp -p ../saved {file}"));
        }
    }
}

/// Returns the sorted descriptions of the steps that a Ninja shows.
fn steps(project: &Project, command: &str) -> Vec<String> {
    let shown = project.shell(&format!("NINJA_STATUS='step ' {command} | sort"));
    shown.lines().filter_map(|line| line.strip_prefix("step ")).map(Into::into).collect()
}
