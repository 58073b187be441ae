//! Any bytes as a git tree and as a `Directory` message: what is accepted can be checked out, and
//! comes back the same from being encoded.

#![no_main]
#![allow(dead_code, reason = "these modules have more than their parsers")]

// The crate gives out the encoder of messages only with a store.
#[path = "../../host/store/src/directory.rs"]
mod directory;
#[path = "../../host/store/src/object.rs"]
mod object;
#[path = "../../host/store/src/tree.rs"]
mod tree;

use std::path::{Component, Path};

use object::{Hash, Kind, Object, Scheme};
use tree::{Tree, TreeEntry};

fn encode(scheme: Scheme, tree: &Tree) -> Vec<u8> {
    let entries = tree.entries.iter().map(|entry| (&*entry.name, entry.object()));
    let target = |link: Hash| tree.link_targets.iter().find(|it| link.is_id_of(Kind::Symlink, it));
    match scheme {
        Scheme::Git => Tree::encode(entries.map(|(name, it)| (name, it.hash, it.kind))),
        Scheme::Compatible => {
            directory::encode(entries, |link| Ok(target(link).unwrap().clone())).unwrap()
        }
    }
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
