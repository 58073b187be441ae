use std::fs;
use std::os::unix::fs::MetadataExt;
use std::thread;

use crate::*;

#[test]
fn a_record_is_found_by_table_and_key_and_can_be_replaced() {
    let root = BuildRoot::new();
    let store = root.open();
    let link = store.put(Kind::Symlink, b"target").unwrap();
    let record = insert(&store, "key", &[link, tree(&store, &[("link", link)])]);
    assert_eq!(lookup(&root.open(), "key"), Some(record));
    assert_eq!(lookup(&store, "other"), None);
    assert_eq!(store.lookup(Table::Targets, b"key").unwrap(), None);

    let replacement = insert(&root.open(), "key", &[]);
    assert_eq!(lookup(&store, "key"), Some(replacement));
}

#[test]
fn a_record_is_void_while_one_of_its_objects_is_missing() {
    let root = BuildRoot::new();
    let store = root.open();
    let record = insert(&store, "key", &[file(&store, "a"), Object::of(Kind::File, b"b")]);
    assert_eq!(lookup(&store, "key"), None);
    file(&store, "b");
    assert_eq!(lookup(&store, "key"), Some(record));
}

#[test]
fn a_file_can_be_had_as_an_executable_without_changing_its_mode() {
    let root = BuildRoot::new();
    let store = root.open();
    let hash = file(&store, "#!/bin/sh").hash;
    let mode = |kind| fs::metadata(store.file(hash, kind).unwrap()).unwrap().mode() & 0o777;
    assert_eq!([mode(Kind::Executable), mode(Kind::File)], [0o555, 0o444]);
}

#[test]
fn storing_a_large_file_again_leaves_the_first_copy_in_place() {
    let root = BuildRoot::new();
    let (store, source) = (root.open(), root.path().join("large"));
    fs::write(&source, noise(0, 2 << 20)).unwrap();
    let inode = || {
        let object = store.put_file(&mut fs::File::open(&source).unwrap(), false).unwrap();
        fs::metadata(store.file(object.hash, object.kind).unwrap()).unwrap().ino()
    };
    assert_eq!(inode(), inode());
}

#[test]
fn many_stores_start_and_write_at_once() {
    let root = BuildRoot::new();
    let work = |worker: usize| {
        let store = root.open();
        for step in 0..30 {
            let shared = tree(&store, &[("file", file(&store, step.to_string()))]);
            insert(&store, &format!("{worker} {step}"), &[shared]);
        }
    };
    thread::scope(|scope| (0..8).for_each(|worker| _ = scope.spawn(move || work(worker))));
    let store = root.open();
    for (worker, step) in (0..8).flat_map(|worker| (0..30).map(move |step| (worker, step))) {
        assert!(lookup(&store, &format!("{worker} {step}")).is_some());
    }
}

#[test]
fn a_store_of_another_format_is_refused_and_left_alone() {
    let root = BuildRoot::new();
    let store = root.open();
    let (object, format) = (file(&store, "content"), store.path().join("format"));
    drop(store);

    fs::write(&format, "99\n").unwrap();
    let refusals = [
        Store::open(root.path()).map(drop),
        collect(root.path(), GcMode::All, None, &|_| {}).map(drop),
    ];
    for refusal in refusals {
        assert!(format!("{:#}", refusal.unwrap_err()).contains("it has format \"99\""));
    }
    fs::write(&format, "1\n").unwrap();
    assert!(root.has(object));
}

#[test]
fn a_scan_gives_the_newest_record_of_each_key_with_the_prefix() {
    let root = BuildRoot::new();
    for key in ["a", "b1", "b2", "c"] {
        insert(&root.open(), key, &[]);
    }
    root.gc(GcMode::Rotate);
    let store = root.open();
    let newer = Record { objects: Vec::new(), data: "newer".into() };
    store.insert(Table::Actions, [(&b"b2"[..], &newer), (b"b\xff\xff", &newer)]).unwrap();
    let found = store.scan(Table::Actions, b"b").unwrap();
    let found: Vec<_> = found.iter().map(|it| (&it.key[..], &it.data[..], it.is_young)).collect();
    let expected: [(&[u8], &[u8], _); 3] =
        [(b"b1", b"b1", false), (b"b2", b"newer", true), (b"b\xff\xff", b"newer", true)];
    assert_eq!(found, expected);
    assert!(store.scan(Table::Targets, b"b").unwrap().is_empty());
}
