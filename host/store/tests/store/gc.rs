use std::fs::{self, File};
use std::sync::mpsc;
use std::thread;

use crate::*;

const MIB: u64 = 1 << 20;

fn mebibyte(store: &Store, seed: u64) -> Object {
    file(store, noise(seed, MIB as usize))
}

fn shrink(root: &BuildRoot, limit: u64) -> GcSummary {
    collect(root.path(), GcMode::Sweep, Some(limit), &|_| {}).unwrap()
}

#[test]
fn a_record_and_all_below_it_survive_as_long_as_it_is_used() {
    let root = BuildRoot::new();
    let store = root.open();
    let (deep, unused) = (file(&store, "deep"), file(&store, "unused"));
    insert(&store, "used", &[tree(&store, &[("a", tree(&store, &[("b", deep)]))])]);
    insert(&store, "unused", &[unused]);
    drop(store);

    for _ in 0..3 {
        root.gc(GcMode::Rotate);
        assert!(lookup(&root.open(), "used").is_some());
    }
    assert!(root.has(deep) && !root.has(unused));
    assert_eq!(lookup(&root.open(), "unused"), None);
    root.gc(GcMode::Rotate);
    root.gc(GcMode::Rotate);
    assert!(!root.has(deep));
}

#[test]
fn what_is_still_linked_elsewhere_is_neither_freed_nor_counted_twice() {
    let root = BuildRoot::new();
    let [used, _] = [1, 2].map(|seed| mebibyte(&root.open(), seed));
    assert_eq!(root.gc(GcMode::Rotate).freed_bytes, 0);
    assert!(root.has(used));
    assert_eq!(root.gc(GcMode::Sweep).kept_bytes / MIB, 2);

    let outcome = root.gc(GcMode::Rotate);
    assert_eq!((outcome.freed_files, outcome.freed_bytes / MIB), (1, 1));
    assert!(root.has(used));
    let outcome = root.gc(GcMode::All);
    assert_eq!((outcome.freed_files, outcome.freed_bytes / MIB, outcome.kept_bytes), (1, 1, 0));
}

#[test]
fn a_sweep_removes_only_what_was_abandoned() {
    let root = BuildRoot::new();
    let object = file(&root.open(), "kept");
    let store = root.open();
    let in_use = store.scratch_directory().unwrap();
    // This is also what a collection leaves behind when it is killed.
    let abandoned = store.path().join("scratch/killed");
    fs::create_dir_all(abandoned.join("1")).unwrap();
    fs::write(abandoned.join("1/half"), "written").unwrap();

    assert_eq!(root.gc(GcMode::Sweep).freed_files, 1);
    assert!(in_use.exists() && !abandoned.exists());
    drop(store);
    (0..3).for_each(|_| _ = root.gc(GcMode::Sweep));
    assert!(root.has(object));
}

#[test]
fn a_running_process_loses_nothing_and_its_results_then_survive_one_rotation() {
    let root = BuildRoot::new();
    let store = root.open();
    let early = file(&store, "early");
    for _ in 0..3 {
        assert!(root.gc(GcMode::Rotate).busy_bytes > 0);
    }
    assert_eq!(store.read(early.hash, early.kind).unwrap(), b"early");
    let record = insert(&store, "late", &[tree(&store, &[("early", early)])]);
    let unused = file(&store, "unused");
    drop(store);

    root.gc(GcMode::Rotate);
    assert_eq!(lookup(&root.open(), "late"), Some(record));
    root.gc(GcMode::Rotate);
    assert!(!root.has(unused));
}

#[test]
fn removing_everything_hides_what_a_running_process_holds() {
    let root = BuildRoot::new();
    let store = root.open();
    let object = mebibyte(&store, 1);
    assert_eq!(root.gc(GcMode::All).busy_bytes / MIB, 1);
    assert!(store.has(object).unwrap() && !root.has(object));
    drop(store);
    assert_eq!(root.gc(GcMode::Rotate).freed_bytes / MIB, 1);
}

#[test]
fn a_size_limit_takes_the_oldest_and_no_more_than_it_must() {
    let root = BuildRoot::new();
    let old = [1, 2, 3].map(|seed| mebibyte(&root.open(), seed));
    root.gc(GcMode::Rotate);
    assert!(root.has(old[0]));
    let young = [4, 5].map(|seed| mebibyte(&root.open(), seed));

    assert_eq!(shrink(&root, 6 * MIB).freed_bytes, 0);
    let outcome = shrink(&root, 4 * MIB + MIB / 2);
    assert_eq!((outcome.freed_files, outcome.kept_bytes / MIB), (1, 4));
    assert_eq!(shrink(&root, 3 * MIB + MIB / 2).kept_bytes / MIB, 3);
    assert_eq!(old.map(|object| root.has(object)), [true, false, false]);
    assert_eq!(young.map(|object| root.has(object)), [true, true]);
    assert_eq!(shrink(&root, 0).kept_bytes, 0);
}

#[test]
fn a_tree_that_lost_a_file_to_the_size_limit_voids_its_record() {
    let root = BuildRoot::new();
    let store = root.open();
    let files = [("a", mebibyte(&store, 1)), ("b", mebibyte(&store, 2))];
    insert(&store, "key", &[tree(&store, &files)]);
    drop(store);
    assert_eq!(shrink(&root, MIB + MIB / 2).kept_bytes / MIB, 1);
    assert_eq!(lookup(&root.open(), "key"), None);
}

#[test]
fn generations_do_not_pile_up_under_a_size_limit() {
    let root = BuildRoot::new();
    for seed in 0..30 {
        file(&root.open(), noise(seed, 64 << 10));
        assert!(shrink(&root, MIB).kept_bytes <= MIB);
    }
    assert_eq!(fs::read_dir(root.open().path().join("generations")).unwrap().count(), 2);
}

#[test]
fn a_size_limit_spares_a_running_process() {
    let root = BuildRoot::new();
    let store = root.open();
    let object = mebibyte(&store, 1);
    let outcome = shrink(&root, 0);
    assert_eq!((outcome.kept_bytes / MIB, outcome.busy_bytes / MIB), (1, 1));
    assert!(store.has(object).unwrap());
}

#[test]
fn a_collection_says_so_before_it_waits() {
    for name in ["gc.lock", "format"] {
        let root = BuildRoot::new();
        let path = root.open().path().join(name);
        let held = File::options().append(true).create(true).open(&path).unwrap();
        held.lock().unwrap();
        let (tell, told) = mpsc::channel();
        thread::scope(|scope| {
            let waiting = move |lock: &Path| tell.send(lock.to_owned()).unwrap();
            scope.spawn(move || collect(root.path(), GcMode::Rotate, None, &waiting).unwrap());
            assert_eq!(told.recv().unwrap(), path);
            drop(held);
        });
    }
}

#[test]
fn what_a_look_up_returns_can_be_read_whatever_collections_run() {
    let root = BuildRoot::new();
    let build = |round: usize| {
        let store = root.open();
        for name in (round..round + 6).map(|number| (number % 10).to_string()) {
            let record = lookup(&store, &name).unwrap_or_else(|| {
                insert(&store, &name, &[tree(&store, &[("out", file(&store, &name))])])
            });
            let output = store.read_tree(record.objects[0].hash).unwrap().entries[0].hash;
            assert_eq!(store.read(output, Kind::File).unwrap(), name.as_bytes());
        }
    };
    thread::scope(|scope| {
        let builders = [(); 3].map(|()| scope.spawn(|| (0..25).for_each(build)));
        let collect_meanwhile = |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            while !builders.iter().all(|builder| builder.is_finished()) {
                let mode =
                    [GcMode::Sweep, GcMode::Rotate, GcMode::Rotate, GcMode::All][random.usize(..4)];
                let limit = random.bool().then(|| random.u64(..100_000));
                collect(root.path(), mode, limit, &|_| {}).unwrap();
            }
        };
        thread::scope(|scope| {
            (0..2).for_each(|seed| _ = scope.spawn(move || collect_meanwhile(seed)))
        });
    });
}
