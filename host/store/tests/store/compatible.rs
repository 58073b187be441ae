use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::*;

fn open(root: &BuildRoot) -> Store {
    Store::open_as(root.path(), Scheme::Compatible).unwrap()
}

fn sample(store: &Store) -> Object {
    let tool = store.put(Kind::Executable, b"x\n").unwrap();
    let link = store.put(Kind::Symlink, b"a").unwrap();
    let sub = tree(store, &[("x", tool)]);
    tree(store, &[("sub", sub), ("l", link), ("e", file(store, "")), ("a", file(store, "hi\n"))])
}

#[test]
fn a_tree_has_the_id_that_justbuild_gives_it() {
    let id = "[21b52a4005992dac72839df552ffd142c8a7c4cc1bc61954b71c452436c5748c:233:t]";
    assert_eq!(sample(&open(&BuildRoot::new())).to_string(), id);
}

#[test]
fn a_tree_is_converted_either_way() {
    let [git, compatible] = [BuildRoot::new(), BuildRoot::new()];
    let stores = [git.open(), open(&compatible)];
    let trees = stores.each_ref().map(sample);
    for (from, to) in [(0, 1), (1, 0)] {
        let converted = stores[from].convert(trees[from].hash, Kind::Tree, stores[to].scheme());
        assert_eq!(converted.unwrap(), trees[to]);
        let link = stores[from].read_tree(trees[to].hash).unwrap().get("l").unwrap().hash;
        assert_eq!(stores[from].read(link, Kind::Symlink).unwrap(), b"a");
    }
}

#[test]
fn the_schemes_share_a_build_root_and_its_collections_but_no_record() {
    let root = BuildRoot::new();
    let kept = insert(&open(&root), "key", &[sample(&open(&root))]);
    assert_eq!(lookup(&root.open(), "key"), None);
    for _ in 0..2 {
        root.gc(GcMode::Rotate);
        assert_eq!(lookup(&open(&root), "key").as_ref(), Some(&kept));
    }
    (0..2).for_each(|_| _ = root.gc(GcMode::Rotate));
    assert!(!root.has(kept.objects[0]));
}

#[test]
fn a_message_that_came_as_a_blob_is_a_tree_once_its_files_are_there() {
    let [sender, root] = [BuildRoot::new(), BuildRoot::new()];
    let (sender, store) = (open(&sender), open(&root));
    let link = sender.put(Kind::Symlink, b"a").unwrap();
    let sent = tree(&sender, &[("a", file(&sender, "a file")), ("l", link)]);
    let message = sender.read(sent.hash, Kind::File).unwrap();
    assert!(store.put_verified(sent, &mut &message[..]).is_err());
    file(&store, message);
    assert!(!store.has(sent).unwrap());
    file(&store, "a file");
    assert!(store.has(sent).unwrap());
}

#[test]
fn only_the_expected_bytes_are_kept() {
    let root = BuildRoot::new();
    let (store, expected) = (open(&root), Scheme::Compatible.object(Kind::File, b"good"));
    for wrong in ["evil", "goo", "good!"] {
        assert!(!store.put_verified(expected, &mut wrong.as_bytes()).unwrap());
        assert!(!store.has(expected).unwrap());
    }
    assert!(store.put_verified(expected, &mut &b"good"[..]).unwrap());
    assert!(store.has(expected).unwrap());
}

#[test]
fn a_name_that_no_message_can_hold_is_an_error() {
    let root = BuildRoot::new();
    let store = open(&root);
    let entry = TreeEntry::new(OsStr::from_bytes(b"caf\xE9"), file(&store, ""));
    let error = store.put_tree(&[entry]).unwrap_err().to_string();
    assert_eq!(error, r#"with --compatible, the name of "caf\xE9" must be UTF-8"#);
}

#[test]
fn messages_that_cannot_be_checked_out_are_refused() {
    let link = |name: &str| {
        [&[0x1A, name.len() as u8 + 2, 0x0A, name.len() as u8], name.as_bytes()].concat()
    };
    let decodes = |bytes: &[u8]| Scheme::Compatible.decode_tree(bytes).is_ok();
    assert!(decodes(&link("a")));
    for name in ["", ".", "..", "a/b", "a\0"] {
        assert!(!decodes(&link(name)), "{name:?}");
    }
    assert!(!decodes(&link("a").repeat(2)));
    let file_without_digest = [0x0A, 3, 0x0A, 1, b'a'];
    assert!(!decodes(&file_without_digest));
}

#[test]
fn a_store_knows_when_it_is_no_longer_current() {
    let root = BuildRoot::new();
    let store = root.open();
    assert!(store.is_current());
    root.gc(GcMode::Rotate);
    assert!(!store.is_current());

    let root = BuildRoot::new();
    let store = root.open();
    std::fs::remove_dir_all(store.path()).unwrap();
    assert!(root.open().is_current() && !store.is_current());
}
