//! belljar as the Ninja of a CMake project, cJSON, against the real one.
//!
//! Needs `THIRD_PARTY`, CMake and Ninja. `BELLJAR` names another program to measure, and `ROUNDS`
//! how often. The two take turns, so that a busy machine slows both alike.

#[path = "../project.rs"]
mod project;
#[path = "../e2e/real_projects.rs"]
#[expect(dead_code, reason = "only the folder of the archives is needed")]
mod real_projects;
mod timing;

/// Each script has a build directory `$B` for its tool and round, and the tool as `$NINJA`.
const SCENARIOS: [(&str, &str); 4] = [
    ("configure", "cmake -G Ninja -B $B -DCMAKE_MAKE_PROGRAM=$NINJA"),
    ("cold", "$NINJA -C $B -j$(nproc)"),
    ("no-op", "$NINJA -C $B | grep 'no work'"),
    ("edit", "echo \"int edit_$B;\" >> test.c; sleep 0.02; $NINJA -C $B -j$(nproc)"),
];

fn main() {
    let project = project::Project::new(&[]);
    let archive = real_projects::third_party().join("cjson_1.7.15.orig.tar.gz");
    project.shell(&format!("tar --strip-components=1 -xf {}", archive.display()));
    std::os::unix::fs::symlink(timing::belljar(), project.top().join("ninja")).unwrap();
    for (name, script) in SCENARIOS {
        let [real, ours] = timing::medians(|tool, round| {
            let ninja = ["$(command -v ninja)", "${PWD%/*}/ninja"][tool];
            project.shell(&format!("NINJA={ninja} B=b{tool}_{round}; {script}"));
        });
        println!("{name:10} Ninja{real:7.3} s, belljar{ours:7.3} s{:6.2}x", ours / real);
    }
}
