//! What the release of format 1 has written still opens. `tests/fixtures/format-1` has its files.
//!
//! The store was filled by `build --sandbox=off`, with and without `--compatible`, by the build that
//! wrote the provenance, and by an audit. Its actions make random outputs, so only a cache hit can
//! give the ids that were dumped then.

use crate::project::{Project, checkout};

fn released() -> Project {
    let (project, fixture) = (Project::new(&[]), checkout().join("tests/fixtures/format-1"));
    std::fs::create_dir_all(project.build_root()).unwrap();
    project.run(project.command("cp").arg("-r").arg(fixture.join("project/.")).arg(".")).succeeds();
    let mut unpack = project.command("tar");
    project
        .run(
            unpack
                .arg("-xzf")
                .arg(fixture.join("store.tar.gz"))
                .arg("-C")
                .arg(project.build_root()),
        )
        .succeeds();
    project
}

#[test]
fn the_store_is_sound_and_its_results_are_cache_hits() {
    let project = released();
    project.belljar(&["fsck"]).succeeds().logs("nothing was wrong");
    for (flags, dump) in
        [(&[][..], "artifacts.json"), (&["--compatible"], "artifacts-compatible.json")]
    {
        let ran = project
            .belljar(&[&["build", "--sandbox=off", "--dump-artifacts", "-"], flags].concat());
        let ran = ran
            .succeeds()
            .logs("Export targets found: 1 cached")
            .logs("Processed 2 actions, 2 cache hits.");
        assert_eq!(ran.json(), project.read_json(dump));
    }
    project.belljar(&["gc"]).succeeds();
    project.belljar(&["fsck"]).succeeds();
}

#[test]
fn the_provenance_verifies_and_the_allow_list_applies() {
    let project = released();
    project.belljar(&["verify", "--sandbox=off", "provenance.json"]).succeeds().logs("Verified");
    project
        .belljar(&["audit", "stamp", "--allow-list", "allow.json"])
        .succeeds()
        .logs("It is a fixture.");
}
