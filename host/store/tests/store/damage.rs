use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use crate::*;

/// Changes an object as a failing disk would: the file keeps its inode, its mode and its date.
pub fn overwrite(store: &Store, object: Object, content: impl AsRef<[u8]>) {
    let path = path_of(store, object);
    let mode = fs::metadata(&path).unwrap().permissions();
    fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();
    fs::write(&path, content).unwrap();
    fs::File::open(&path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    fs::set_permissions(&path, mode).unwrap();
}

/// Returns the path of the object in the first generation.
pub fn path_of(store: &Store, object: Object) -> PathBuf {
    let (letter, name) = (object.kind.letter(), object.hash.to_string());
    store.path().join(format!("generations/0/{letter}/{}/{}", &name[..2], &name[2..]))
}

#[test]
fn changed_bytes_are_noticed_when_read_and_can_be_stored_anew() {
    let root = BuildRoot::new();
    let store = root.open();
    let object = file(&store, "good");
    overwrite(&store, object, "evil");
    let error = store.read(object.hash, object.kind).unwrap_err();
    assert!(error.to_string().contains("was damaged"), "{error}");
    file(&store, "good");
    assert_eq!(store.read(object.hash, object.kind).unwrap(), b"good");
}

#[test]
fn a_truncated_object_voids_its_record_in_any_generation() {
    for (rest, rotations) in [("go", 0), ("", 0), ("go", 1), ("", 1)] {
        let root = BuildRoot::new();
        let store = root.open();
        let object = file(&store, "good");
        insert(&store, "key", &[object]);
        overwrite(&store, object, rest);
        drop(store);
        (0..rotations).for_each(|_| _ = root.gc(GcMode::Rotate));

        let store = root.open();
        assert_eq!(lookup(&store, "key"), None);
        file(&store, "good");
        assert!(lookup(&store, "key").is_some());
    }
}

#[test]
fn damage_deep_in_a_tree_voids_the_records_of_that_tree_only() {
    let root = BuildRoot::new();
    let store = root.open();
    let (victim, bystander) = (file(&store, "good"), file(&store, "other"));
    let (inner, sibling) = (tree(&store, &[("f", victim)]), tree(&store, &[("f", bystander)]));
    insert(&store, "outer", &[tree(&store, &[("a", inner), ("b", inner), ("c", sibling)])]);
    insert(&store, "sibling", &[sibling]);

    overwrite(&store, victim, "evil");
    assert!(store.read(victim.hash, victim.kind).is_err());
    assert_eq!(lookup(&store, "outer"), None);
    assert!(lookup(&store, "sibling").is_some());
}

#[test]
fn asking_with_the_wrong_size_does_not_cost_a_sound_object() {
    let root = BuildRoot::new();
    let object = file(&root.open(), "good");
    assert!(!root.has(Object { size: 5, ..object }));
    assert!(root.has(object));
}

#[test]
fn damage_is_dropped_also_when_it_is_met_under_another_kind() {
    let root = BuildRoot::new();
    let store = root.open();
    let program = store.put(Kind::Executable, b"good").unwrap();
    insert(&store, "key", &[tree(&store, &[("program", program)])]);
    overwrite(&store, program, "evil");
    assert!(root.open().require(program.hash, Kind::File).is_err());
    assert_eq!(lookup(&root.open(), "key"), None);
}

#[test]
fn a_damaged_index_is_started_anew() {
    let root = BuildRoot::new();
    let index = root.open().path().join("generations/0/index.sqlite");
    fs::write(index, noise(0, 8192)).unwrap();
    let store = root.open();
    assert_eq!(lookup(&store, "key"), None);
    let record = insert(&store, "key", &[]);
    assert_eq!(lookup(&store, "key"), Some(record));
}

#[test]
fn no_path_is_given_to_a_file_whose_bytes_are_wrong() {
    let root = BuildRoot::new();
    let object = file(&root.open(), "good");
    let store = root.open();
    overwrite(&store, object, "evil");
    assert_eq!(store.first_damage(), None);
    assert!(store.file(object.hash, object.kind).is_err());
    assert_eq!(
        store.first_damage().unwrap(),
        format!("the store's copy of {} was damaged", object.hash)
    );
}

#[test]
fn a_store_that_verifies_all_reads_finds_nothing_above_damage() {
    for victim in 0..3 {
        let root = BuildRoot::new();
        let store = root.open();
        let build = || {
            let leaf = file(&store, "good");
            let inner = tree(&store, &[("f", leaf)]);
            [leaf, inner, tree(&store, &[("d", inner)])]
        };
        let objects = build();
        insert(&store, "key", &objects[2..]);
        overwrite(&store, objects[victim], noise(0, objects[victim].size as usize));
        assert!(lookup(&store, "key").is_some());
        store.verify_all_reads();
        assert_eq!(lookup(&store, "key"), None);
        assert_eq!(lookup(&root.open(), "key"), None);
        build();
        assert!(lookup(&store, "key").is_some());
    }
}

#[test]
fn a_file_that_was_written_to_or_lost_its_mode_is_not_taken_on_trust() {
    let root = BuildRoot::new();
    let store = root.open();
    let tool = store.put(Kind::Executable, b"good").unwrap();
    let path = path_of(&store, tool);
    fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();
    let mode = fs::metadata(root.open().file(tool.hash, tool.kind).unwrap()).unwrap().permissions();
    assert_eq!(mode.mode() & 0o777, 0o555);

    overwrite(&store, tool, "evil");
    fs::File::open(&path).unwrap().set_modified(std::time::SystemTime::now()).unwrap();
    assert!(!root.has(tool));
}

#[test]
fn an_object_is_stored_anew_whatever_has_taken_its_place() {
    let replacements: [fn(&Path); 3] = [
        |path| fs::create_dir_all(path.join("inner")).unwrap(),
        |path| std::os::unix::fs::symlink("/dev/zero", path).unwrap(),
        |path| rustix::fs::mkfifoat(rustix::fs::CWD, path, 0o444.into()).unwrap(),
    ];
    for replace in replacements {
        let root = BuildRoot::new();
        let store = root.open();
        let object = file(&store, "good");
        fs::remove_file(path_of(&store, object)).unwrap();
        replace(&path_of(&store, object));
        assert!(!store.has(object).unwrap());
        file(&store, "good");
        assert_eq!(store.read(object.hash, object.kind).unwrap(), b"good");
    }
}

#[test]
fn a_copy_that_was_just_hashed_replaces_a_damaged_one() {
    let root = BuildRoot::new();
    let object = file(&root.open(), "good");
    let store = root.open();
    overwrite(&store, object, "evil");
    assert!(store.put_verified(object, &mut &b"good"[..]).unwrap());
    assert_eq!(store.read(object.hash, object.kind).unwrap(), b"good");
}
