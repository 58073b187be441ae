use std::fs;

use belljar_repos::{RepositorySelection, collect_garbage};
use serde_json::{Value, json};

use crate::fixture::RepoFixture;

/// Sets up an archive of so many files, and then deletes the archive.
fn set_up_once(fixture: &RepoFixture, files: usize) -> Value {
    fixture.sh(&format!(
        "rm -rf d; mkdir d; for n in $(seq {files}); do seq $n > d/$n; done; tar cf x.tar d"
    ));
    let source = fixture.archive("x.tar");
    fixture.tree(&source);
    fixture.sh("rm x.tar; rm -rf build/belljar-store");
    source
}

#[test]
fn a_root_survives_one_collection_and_more_if_it_is_used() {
    let fixture = RepoFixture::new();
    let (used, unused) = (set_up_once(&fixture, 30), set_up_once(&fixture, 3));
    let collect = |rotate| collect_garbage(&fixture.path("build"), rotate).unwrap().freed_bytes;
    assert_eq!(collect(true), 0);
    for _ in 0..3 {
        assert_eq!(fixture.listing(&used).lines().count(), 30);
        assert!(collect(true) > 0);
    }
    fixture.refuses(&unused, &["cannot fetch"]);

    fixture.tree(&used);
    assert!(collect(false) > 0);
    assert_eq!(collect(false), 0);
    collect(true);
    fixture.tree(&used);
    collect(true);
    collect(true);
    fixture.refuses(&used, &["cannot fetch"]);
}

#[test]
fn a_generation_in_use_is_not_collected() {
    let fixture = RepoFixture::new();
    let config = json!({"repositories": {"": {"repository": set_up_once(&fixture, 3)}}});
    let running =
        fixture.set_up_text(&config.to_string(), &RepositorySelection::default()).unwrap();
    let collect = || collect_garbage(&fixture.path("build"), true).unwrap().in_use;
    assert_eq!([collect(), collect()], [0, 1]);
    assert!(fixture.path("build/belljar-repos/generations/0/refs").exists());
    drop(running);
}

#[test]
fn set_ups_and_collections_may_run_at_once() {
    let fixture = RepoFixture::new();
    fixture.sh("mkdir d; for n in $(seq 50); do seq $n > d/$n; done; tar cf x.tar d");
    let (source, expected) =
        (fixture.archive("x.tar"), fixture.sh("git init -q; git add d; git write-tree"));
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..8).for_each(|_| assert_eq!(fixture.tree(&source), expected)));
        }
        (0..8).for_each(|_| _ = collect_garbage(&fixture.path("build"), true).unwrap());
    });
    assert_eq!(fixture.listing(&source).lines().count(), 50);
}

#[test]
fn what_a_kill_or_an_accident_left_is_made_again() {
    let fixture = RepoFixture::new();
    fixture.sh("mkdir d; for n in $(seq 50); do seq $n > d/$n; done; tar cf x.tar d");
    let source = fixture.archive("x.tar");
    for damage in ["rm -f objects/pack/*.idx", "rm -f refs/roots/*", "rm -f objects/pack/*"] {
        fixture.tree(&source);
        fixture.sh(&format!("cd build/belljar-repos/generations/0; {damage}"));
        assert_eq!(fixture.listing(&source).lines().count(), 50, "{damage}");
    }
}

#[test]
fn another_format_is_refused() {
    let fixture = RepoFixture::new();
    let source = set_up_once(&fixture, 1);
    fs::write(fixture.path("build/belljar-repos/format"), "2\n").unwrap();
    fixture.refuses(&source, &["it has format \"2\""]);
}
