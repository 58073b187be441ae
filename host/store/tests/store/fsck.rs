use std::fs::{self, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};

use belljar_store::fsck::{StoreFlaw, check};

use crate::damage::{overwrite, path_of};
use crate::*;

/// Returns what a check finds, and asserts that a second one finds nothing.
fn flaws(root: &BuildRoot) -> Vec<StoreFlaw> {
    let [first, second] = [(); 2].map(|()| check(root.path(), &|_| {}).unwrap().findings);
    assert_eq!(second, []);
    let mut flaws: Vec<_> = first.into_iter().map(|(_, flaw)| flaw).collect();
    flaws.sort();
    flaws
}

/// Stores a file, a tree that holds it, and a tree that holds that one and has a record.
fn nest(store: &Store) -> [Object; 3] {
    let leaf = file(store, "good");
    let inner = tree(store, &[("f", leaf)]);
    let outer = tree(store, &[("d", inner), ("other", file(store, "other"))]);
    insert(store, "outer", &[outer]);
    insert(store, "other", &[file(store, "other")]);
    [leaf, inner, outer]
}

fn hole(store: &Store, lost: Object) -> StoreFlaw {
    let generation = store.path().join("generations/0");
    StoreFlaw::Hole(path_of(store, lost).strip_prefix(generation).unwrap().into())
}

#[test]
fn each_file_of_either_scheme_is_read_once_and_what_gc_leaves_is_sound() {
    let root = BuildRoot::new();
    nest(&root.open());
    nest(&Store::open_as(root.path(), Scheme::Compatible).unwrap());
    root.gc(GcMode::Rotate);
    lookup(&root.open(), "other").unwrap();
    assert_eq!(check(root.path(), &|_| {}).unwrap().objects, 8);
    let limit = root.gc(GcMode::Sweep).kept_bytes - 8192;
    assert!(collect(root.path(), GcMode::Sweep, Some(limit), &|_| {}).unwrap().freed_files > 0);
    assert_eq!(flaws(&root), []);
}

#[test]
fn a_damaged_file_goes_with_all_that_vouched_for_it() {
    for scheme in [Scheme::Git, Scheme::Compatible] {
        let root = BuildRoot::new();
        let store = Store::open_as(root.path(), scheme).unwrap();
        let [leaf, ..] = nest(&store);
        overwrite(&store, leaf, "evil");
        let hole = hole(&store, leaf);
        assert_eq!(
            flaws(&root),
            [StoreFlaw::Content, hole.clone(), hole, StoreFlaw::DanglingRecords { count: 1 }]
        );
        assert!(lookup(&store, "outer").is_none() && lookup(&store, "other").is_some());
    }
}

#[test]
fn a_lost_tree_takes_its_holders_along() {
    let root = BuildRoot::new();
    let store = root.open();
    let [_, inner, _] = nest(&store);
    fs::remove_file(path_of(&store, inner)).unwrap();
    assert_eq!(flaws(&root), [hole(&store, inner), StoreFlaw::DanglingRecords { count: 1 }]);
}

#[test]
fn what_can_be_set_right_is_kept() {
    let root = BuildRoot::new();
    let store = root.open();
    let [leaf, inner, _] = nest(&store);
    store.require(leaf.hash, Kind::Executable).unwrap();
    fs::remove_file(path_of(&store, leaf)).unwrap();
    fs::set_permissions(path_of(&store, inner), Permissions::from_mode(0o666)).unwrap();
    fs::write(path_of(&store, leaf).with_extension("orig"), "").unwrap();
    assert_eq!(flaws(&root), [StoreFlaw::ModeOrDate, StoreFlaw::Stray, StoreFlaw::Restored]);
    assert!(lookup(&store, "outer").is_some());
}

#[test]
fn older_generations_are_checked_too() {
    let root = BuildRoot::new();
    let [leaf, ..] = nest(&root.open());
    root.gc(GcMode::Rotate);
    overwrite(&root.open(), leaf, "evil");
    let index = root.open().path().join("generations/0/index.sqlite");
    let index = fs::File::options().write(true).open(index).unwrap();
    index.write_all_at(&noise(0, 4096), 4096).unwrap();
    assert_eq!(flaws(&root), [StoreFlaw::Content, StoreFlaw::Index]);
}

#[test]
fn the_work_of_running_builds_is_not_damage() {
    let root = BuildRoot::new();
    std::thread::scope(|scope| {
        let build = scope.spawn(|| {
            for step in 0..100 {
                let store = root.open();
                let inner = tree(&store, &[("f", file(&store, step.to_string()))]);
                insert(&store, &step.to_string(), &[tree(&store, &[("d", inner)])]);
            }
        });
        while !build.is_finished() {
            assert_eq!(flaws(&root), []);
        }
    });
}

#[test]
fn an_unpacked_directory_that_has_changed_is_made_anew() {
    let root = BuildRoot::new();
    let fill = |path: &Path| Ok(fs::write(path.join("tool"), "good")?);
    let tool = || root.open().unpacked("name", fill).unwrap().path().join("tool");
    let path = tool();
    assert_eq!(flaws(&root), []);
    fs::write(path, "evil").unwrap();
    assert_eq!(flaws(&root), [StoreFlaw::Content]);
    assert_eq!(fs::read_to_string(tool()).unwrap(), "good");
}
