//! What an action finds, and that nothing it does to its inputs lasts.

use std::collections::BTreeMap;
use std::os::unix::fs::symlink;
use std::sync::atomic::Ordering;

use belljar_base::fs::MAX_TREE_DEPTH;
use belljar_base::fs::remove_tree;
use belljar_executor::{ObjectStore, SandboxLevel, StoredEntry, StoredKind};

use crate::rig::{Rig, assert_contains};
use crate::{AtEachLevel, Standalone, tests};

pub const TESTS: AtEachLevel = tests![
    inputs_have_fixed_modes_and_times,
    directories_exist_beforehand,
    inputs_can_be_rearranged,
    input_directories_can_be_renamed,
    changed_inputs_reach_neither_store_nor_next_action,
    a_change_that_hides_its_tracks_does_not_last,
    an_extended_attribute_does_not_last,
    an_inode_flag_does_not_last,
    random_sequences_of_trees_are_staged_exactly,
    unchanged_inputs_are_not_staged_again,
    fresh_scripts_are_never_busy,
    bad_inputs_are_named,
];

pub const STANDALONE: Standalone = tests![
    a_large_tree_is_staged_once_for_all_workers,
    identical_files_of_a_large_tree_are_files_of_their_own,
    works_where_no_overlay_can_be_mounted,
    remove_tree_takes_any_depth_and_mode_and_follows_no_link,
];

const LISTING: &str = "find . -printf '%p %y %m %Ts\\n' | sort";

fn inputs_have_fixed_modes_and_times(rig: &Rig) {
    let action = rig.sh(LISTING).inputs(&["a/f=1", "a/x*=2", "e/", "l->a/f"]);
    let expected =
        ". d 755 0\n./a d 755 0\n./a/f f 444 0\n./a/x f 555 0\n./e d 755 0\n./l l 777 0\n";
    assert_eq!(action.stdout(), expected);
}

fn directories_exist_beforehand(rig: &Rig) {
    let action = rig.sh(&format!("cd ../..; {LISTING}")).inputs(&["a/"]);
    let mut action = action.files(&["a/b/out"]).directories(&["c/d"]);
    action.cwd = "w/x";
    let expected = ["", "/a", "/a/b", "/c", "/c/d", "/w", "/w/x"];
    assert_eq!(action.stdout(), expected.map(|path| format!(".{path} d 755 0\n")).concat());
    assert_eq!(rig.sh(LISTING).inputs(&["a/"]).stdout(), ". d 755 0\n./a d 755 0\n");
}

fn inputs_can_be_rearranged(rig: &Rig) {
    let script = "mv a/1 b/moved; ln a/2 b/linked; rm a/3; rm -r c; mkdir c; printf new >c/new
                  mkdir own; mv own a/own";
    let action = rig.sh(script).inputs(&["a/1=1", "a/2=2", "a/3=3", "b/4=4", "c/5=5"]);
    let expected = ["a/2=2", "a/own/", "b/4=4", "b/linked=2", "b/moved=1", "c/new=new"];
    assert_eq!(action.directories(&[""]).outputs(), expected);
}

/// `mv` would hide a refusal by copying, so these call `rename` itself.
fn input_directories_can_be_renamed(rig: &Rig) {
    for code in [
        "os.rename('a/b', 'c')",
        "os.rename(os.path.abspath('a/b') + '/', 'c')",
        "os.rename('b', 'c', src_dir_fd=os.open('a', os.O_RDONLY))",
        "os.rename('/proc/self/cwd/a/b', 'c')",
        "os.mkdir('c'); ctypes.CDLL(None).renameat2(-100, b'c', -100, b'a/b', 2)",
    ] {
        let action = rig.command(&["python3", "-Sc", &format!("import ctypes, os; {code}")]);
        assert_eq!(
            action.inputs(&["a/b/f=1"]).directories(&[""]).outputs().last().unwrap(),
            "c/f=1"
        );
    }
}

fn changed_inputs_reach_neither_store_nor_next_action(rig: &Rig) {
    let inputs = ["d/f=old", "d/tool*=old", "gone=old", "l->d"];
    let look = rig.sh(&format!("{LISTING}; cat d/f d/tool gone; readlink l")).inputs(&inputs);
    let before = look.stdout();
    for script in [
        "chmod u+w d/f; echo more >>d/f",
        "chmod a-x d/tool; touch d/f",
        "rm gone l; ln -s gone l; mkdir gone; touch d/extra",
        "ln d/f alias; chmod u+w alias; : >alias",
        "chmod 0 d/f d .",
        "mv d e; ln -s e d",
    ] {
        rig.sh(script).inputs(&inputs).succeed();
        assert_eq!(look.stdout(), before, "after {script}");
    }
}

/// The change often happens within the clock tick in which the file was staged.
fn a_change_that_hides_its_tracks_does_not_last(rig: &Rig) {
    let script = "cat f; chmod u+w f; printf new >f; chmod u-w f; touch -d @0 f";
    for _ in 0..20 {
        assert_eq!(rig.sh(script).inputs(&["f=old"]).stdout(), "old");
    }
}

fn an_extended_attribute_does_not_last(rig: &Rig) {
    let own = if rig.level == SandboxLevel::Strict { "/tmp" } else { "." };
    // A default access list decides the modes of new files.
    let list = "bytes.fromhex('02000000 01000700ffffffff 04000000ffffffff 20000000ffffffff')";
    for (path, name, value) in [
        ("d", "user.note", "b''"),
        ("d", "system.posix_acl_default", list),
        (own, "system.posix_acl_default", list),
    ] {
        let code = format!(
            "import os; fd = os.open('{path}', 0); print('{name}' in os.listxattr(fd))
os.setxattr(fd, '{name}', {value})"
        );
        for _ in 0..2 {
            assert_eq!(
                rig.python(&code).inputs(&["d/f=1"]).stdout(),
                "False\n",
                "{name} of {path}"
            );
        }
    }
}

/// The action sets the flag that `chattr +d` sets.
fn an_inode_flag_does_not_last(rig: &Rig) {
    let path = if rig.level == SandboxLevel::Strict { "/tmp" } else { "d" };
    let (get, set, no_dump) = (libc::FS_IOC_GETFLAGS, libc::FS_IOC_SETFLAGS, 0x40);
    let code = format!(
        "import array, fcntl, os; fd = os.open('{path}', 0); flags = array.array('l', [0])
fcntl.ioctl(fd, {get}, flags); print(flags[0] & {no_dump})
flags[0] |= {no_dump}; fcntl.ioctl(fd, {set}, flags)"
    );
    for _ in 0..2 {
        assert_eq!(rig.python(&code).inputs(&["d/f=1"]).stdout(), "0\n");
    }
}

fn random_sequences_of_trees_are_staged_exactly(rig: &Rig) {
    let mut random = fastrand::Rng::with_seed(7);
    let mut entries = BTreeMap::new();
    // These files make the tree large enough for a base layer in the last rounds.
    let padding: Vec<_> = (0..2000).map(|n| format!("ballast/f{n}=")).collect();
    for round in 0..60 {
        for _ in 0..3 {
            let names = (0..random.usize(1..4)).map(|_| random.char('a'..='c'));
            let path: String = names.flat_map(|name| [name, '/']).collect();
            entries
                .retain(|other: &String, _| !other.starts_with(&path) && !path.starts_with(other));
            if let Some(rest) = ["=1", "=2", "*=1", "->1", "/"].get(random.usize(..6)) {
                entries.insert(path.clone(), format!("{}{rest}", path.trim_end_matches('/')));
            }
        }
        let padding = padding.iter().filter(|_| round >= 50);
        let action = rig.sh("").inputs(&entries.values().chain(padding).collect::<Vec<_>>());
        let (inputs, outcome) = (action.inputs, action.directories(&[""]).succeed());
        assert_eq!(outcome.outputs, [Ok((StoredKind::Directory, inputs))], "round {round}");
    }
}

fn unchanged_inputs_are_not_staged_again(rig: &Rig) {
    // The pause lets the clock tick, after which a copy's stamp is enough.
    let action =
        |source: &str| rig.sh("sleep 0.02; touch d/out").inputs(&["d/a=1", "d/b=2", source]);
    action("source=1").succeed();
    action("source=2").succeed();
    rig.store.fetched.store(0, Ordering::Relaxed);
    action("source=3").succeed();
    // A new copy may be fetched again, to be compared.
    assert!((1..=2).contains(&rig.store.fetched.load(Ordering::Relaxed)));
}

fn fresh_scripts_are_never_busy(rig: &Rig) {
    std::thread::scope(|scope| {
        for thread in 0..16 {
            scope.spawn(move || {
                for round in 0..32 {
                    let script = format!("tool*=#!/bin/sh\necho {thread} {round}");
                    let action = rig.command(&["./tool"]).inputs(&[script]);
                    assert_eq!(action.stdout(), format!("{thread} {round}\n"));
                }
            });
        }
    });
}

fn bad_inputs_are_named(rig: &Rig) {
    let with_entry = |name: &str, kind, id| {
        let mut action = rig.sh("");
        action.inputs =
            rig.store.put_directory(vec![StoredEntry { name: name.into(), kind, id }]).unwrap();
        action
    };
    let lost = with_entry("lost", StoredKind::File, 0).error();
    assert_eq!(lost, "cannot stage the input `lost`: no such file");
    assert_contains(&with_entry("../up", StoredKind::File, 0).error(), "an entry called \"../up\"");
    let deep = |levels| rig.sh("").inputs(&["d/".repeat(levels)]);
    deep(MAX_TREE_DEPTH).succeed();
    assert_contains(
        &deep(MAX_TREE_DEPTH + 1).error(),
        "`d`: it is more than 1000 directories deep",
    );
    let blocked = rig.sh("").inputs(&["a/l->."]).files(&["a/l/b/out"]);
    assert_contains(&blocked.error(), "the input `a/l` is not a directory");
    assert_contains(&rig.sh("").files(&["../out"]).error(), "\"../out\" is not a normalised path");
}

fn a_large_tree_is_staged_once_for_all_workers() {
    let rig = &Rig::new(SandboxLevel::Strict);
    let shared: Vec<_> = (0..3000).map(|n| format!("sdk/d{}/f{n}=shared", n / 100)).collect();
    std::thread::scope(|scope| {
        for n in 0..8 {
            let inputs = [&shared[..], &[format!("own{n}=1")]].concat();
            let action = rig.sh("ls; cat sdk/d7/f700").inputs(&inputs);
            scope.spawn(move || assert_eq!(action.stdout(), format!("own{n}\nsdk\nshared")));
        }
    });
    assert_eq!(rig.store.fetched.load(Ordering::Relaxed), 3000 + 8);
}

fn identical_files_of_a_large_tree_are_files_of_their_own() {
    let rig = Rig::new(SandboxLevel::Strict);
    let inputs: Vec<_> = (0..3000).map(|n| format!("d{}/f{n}=x", n / 1000)).collect();
    let script = "find . -type f -links 1 -printf '%i\\n' | sort -u | wc -l; cat d2/f2999";
    assert_eq!(rig.sh(script).inputs(&inputs).stdout(), "3000\nx");
    rig.finish();
}

/// An overlay cannot have its upper layer on another.
fn works_where_no_overlay_can_be_mounted() {
    let script = "mkdir l u w m; mount -t overlay -o lowerdir=l,upperdir=u,workdir=w,userxattr - m
                  export TMPDIR=$PWD/m";
    crate::in_prepared_namespace(script, &["strict::changed_inputs"]);
}

fn remove_tree_takes_any_depth_and_mode_and_follows_no_link() {
    let rig = Rig::new(SandboxLevel::Off);
    let (tree, kept) = (rig.path("tree"), rig.path("kept"));
    std::fs::create_dir_all(kept.join("inside")).unwrap();
    let code = "import os, sys\nos.mkdir(sys.argv[1]); os.chdir(sys.argv[1])\n\
                for _ in range(3000):\n \
                os.mkdir('lifted-1'); os.symlink(sys.argv[2], 'link'); here = os.open('.', 0)\n \
                os.chdir('lifted-1'); os.fchmod(here, 0); os.close(here)";
    rig.command(&["python3", "-Sc", code, tree.to_str().unwrap(), kept.to_str().unwrap()])
        .succeed();
    symlink(&kept, rig.path("link")).unwrap();
    for path in [tree, rig.path("link"), rig.path("absent"), rig.path("absent/below")] {
        remove_tree(&path).unwrap();
        assert!(path.symlink_metadata().is_err());
    }
    assert!(kept.join("inside").exists());
}
