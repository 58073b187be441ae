//! Any bytes as a git tree and as a `Directory` message: what is accepted can be checked out, and
//! comes back the same from being encoded.

#![no_main]

use std::path::{Component, Path};

use belljar_store::{Hash, Kind, Scheme, Tree, TreeEntry};

fn encode(scheme: Scheme, tree: &Tree) -> Vec<u8> {
    let entries = tree.entries.iter().map(|entry| (&*entry.name, entry.object()));
    let target = |link: Hash| tree.link_targets.iter().find(|it| link.is_id_of(Kind::Symlink, it));
    scheme.encode_tree(entries, |link| Ok(target(link).unwrap().clone())).unwrap()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for scheme in [Scheme::Git, Scheme::Compatible] {
        let Ok(tree) = scheme.decode_tree(bytes) else { continue };
        assert!(tree.entries.is_sorted_by(|a, b| a.name < b.name));
        for TreeEntry { name, .. } in &tree.entries {
            assert!(Path::new(name).components().eq([Component::Normal(name)]));
        }
        assert_eq!(scheme.decode_tree(&encode(scheme, &tree)).unwrap().entries, tree.entries);
    }
});
