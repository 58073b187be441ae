use std::fs::{self, File};
use std::io::Write;

use belljar_archive as archive;
use belljar_store::{Hash, Kind, Store, SymlinkPolicy, TreeBuilder};
use serde_json::json;
use tar::{EntryType, Header};

use crate::fixture::{RepoFixture, special, with};

const FORMATS: [&str; 7] = ["tar.gz", "tar.bz2", "tar.xz", "tar.lzma", "tar.zst", "zip", "7z"];

pub fn sample(format: &str) -> Vec<u8> {
    let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/repos/samples");
    fs::read(format!("{directory}/sample.{format}")).unwrap()
}

pub fn tree_of_directory(fixture: &RepoFixture, name: &str) -> String {
    let mut store = &Store::open(&fixture.path("other-build")).unwrap();
    let builder = TreeBuilder::of_directory(&fixture.path(name), &mut store).unwrap();
    builder.finish(SymlinkPolicy::Keep, &mut store).unwrap().to_string()
}

/// Makes a tar header with any content, even such as `tar` would refuse to write.
fn header(kind: EntryType, name: &str, target: &str, size: u64) -> Vec<u8> {
    let mut header = Header::new_gnu();
    header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
    header.as_old_mut().linkname[..target.len()].copy_from_slice(target.as_bytes());
    header.set_entry_type(kind);
    header.set_mode(0o644);
    header.set_size(size);
    header.set_cksum();
    header.as_bytes().to_vec()
}

fn empty_file(name: &str) -> Vec<u8> {
    header(EntryType::Regular, name, "", 0)
}

#[test]
fn every_format_gives_the_tree_that_tar_gives() {
    let fixture = RepoFixture::new();
    for format in FORMATS {
        fs::write(fixture.path(format), sample(format)).unwrap();
    }
    fixture.sh("tar xzf tar.gz; gzip -d < tar.gz > tar; (echo '#!/bin/sh'; cat zip) > sfx");
    fixture.sh("(head -c 1024 tar | gzip; tail -c +1025 tar | gzip) > two-members");
    let expected = tree_of_directory(&fixture, "pkg-1.0");
    for name in FORMATS.into_iter().chain(["tar", "sfx", "two-members"]) {
        let source = with(&fixture.archive(name), json!({"subdir": "./pkg-1.0/"}));
        assert_eq!(fixture.tree(&source), expected, "{name}");
    }
}

#[test]
fn a_hard_link_may_name_a_file_outside_the_subdir() {
    let fixture = RepoFixture::new();
    fixture.sh("mkdir a b; echo x > a/file; ln a/file b/hard; ln -s hard b/soft; tar cf x.tar a b");
    let source = with(&fixture.archive("x.tar"), json!({"subdir": "b"}));
    assert_eq!(fixture.listing(&source), "100644 hard\n120000 soft");
    assert_eq!(fixture.tree(&source), tree_of_directory(&fixture, "b"));
}

#[test]
fn git_reads_the_packs_and_agrees_on_the_tree() {
    let fixture = RepoFixture::new();
    fixture.sh(
        "mkdir d; cd d; for n in $(seq 100); do seq $n > $n; done; echo x > \"$(printf '\\377')\"
        seq 180000 > large; cp large large-again; truncate -s 64K sparse; echo end >> sparse
        cp large z-large; tar --sort=name --format=gnu -Scf ../x.tar .",
    );
    let expected = fixture.sh("cd d; git init -q; git add .; git write-tree");
    let source = fixture.archive("x.tar");
    assert_eq!(fixture.tree(&source), expected);
    assert_eq!(fixture.listing(&source).lines().count(), 105);
    fixture.sh("git verify-pack build/belljar-repos/generations/0/objects/pack/*.idx");
}

#[test]
fn the_archive_of_a_commit_gives_its_tree() {
    let fixture = RepoFixture::new();
    fixture.sh("git init -q g; cd g; echo x > f; git add f; git commit -qm x; git archive -o ../g.tgz HEAD");
    assert_eq!(
        fixture.tree(&fixture.archive("g.tgz")),
        fixture.sh("git -C g rev-parse HEAD^{tree}")
    );
}

#[test]
fn a_bad_archive_is_refused_and_leaves_nothing() {
    let link = |name: &str, target: &str| header(EntryType::Symlink, name, target, 0);
    let long_name = |name: &str| {
        let mut entry = header(EntryType::GNULongName, "././@LongLink", "", name.len() as u64);
        entry.extend(name.as_bytes());
        entry.resize(entry.len().next_multiple_of(512), 0);
        [entry, empty_file("x")].concat()
    };
    let sparse = |size: &str, map: &str| {
        let mut tar = tar::Builder::new(Vec::new());
        let records = [("GNU.sparse.size", size.as_bytes()), ("GNU.sparse.map", map.as_bytes())];
        tar.append_pax_extensions(records).unwrap();
        [&tar.get_ref()[..], &header(EntryType::Regular, "holes", "", 2), &[0; 512]].concat()
    };
    let cases = [
        (sparse("9", "5,1,0,1"), "map of holes"),
        (sparse("9", "0,1"), "map of holes"),
        (sparse("9", "8,2"), "map of holes"),
        (sparse("9", "18446744073709551615,2"), "map of holes"),
        (sparse("99999999999", "0,2"), "more than 16 GiB"),
        (empty_file("../escaped"), "has `..` in it"),
        (empty_file("a/../../escaped"), "has `..` in it"),
        (empty_file("/absolute"), "is absolute"),
        ([link("out", ".."), empty_file("out/escaped")].concat(), "\"out\" is not a directory"),
        ([empty_file("d/f"), link("d", "..")].concat(), "replace a directory"),
        (header(EntryType::Link, "hard", "../outside", 0), "no earlier file"),
        (header(EntryType::Char, "device", "", 0), "a device"),
        (link("empty", ""), "a path of 0 bytes"),
        (header(EntryType::Regular, "bomb", "", 1 << 40), "more than 16 GiB"),
        (header(EntryType::Regular, "short", "", 100), "cut short"),
        (long_name(&"n".repeat(3 << 20)), "larger than 1 MiB"),
        (long_name(&"n".repeat(256)), "longer than 255 bytes"),
        (long_name(&format!("{}f", "d/".repeat(1001))), "more than 1000 deep"),
    ];
    let fixture = RepoFixture::new();
    let good: Vec<u8> = (0..40).flat_map(|n| link(&format!("l{n}"), &format!("t{n}"))).collect();
    for (entries, words) in cases {
        fs::write(fixture.path("bad.tar"), [&good[..], &entries].concat()).unwrap();
        fixture.refuses(&fixture.archive("bad.tar"), &["cannot unpack \"bad.tar\"", words]);
        assert_eq!(fixture.kept("belljar-repos"), "", "{words}");
    }
    for (content, words) in [("", "empty"), ("<html>Not found</html>", "not a tar, zip or 7z")] {
        fs::write(fixture.path("bad.tar"), content).unwrap();
        fixture.refuses(&fixture.archive("bad.tar"), &[words]);
    }
}

#[test]
fn a_zip_cannot_leave_its_tree_either() {
    let fixture = RepoFixture::new();
    let write = |name| {
        let mut zip = zip::ZipWriter::new(File::create(fixture.path("x.zip")).unwrap());
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(b"x").unwrap();
        zip.finish().unwrap();
        fixture.archive("x.zip")
    };
    fixture.refuses(&write("../escaped"), &["has `..` in it"]);
    fixture.refuses(&write("..\\escaped"), &["has `..` in it"]);
    assert_eq!(fixture.listing(&write("from\\windows")), "100644 from/windows");
}

/// The expected listing is what just-mr gives.
#[test]
fn a_zip_has_modes_only_if_it_was_made_on_unix() {
    let fixture = RepoFixture::new();
    for (system, mode) in [(0, "100644"), (3, "100755"), (10, "100644"), (19, "100644")] {
        let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
        let options = zip::write::SimpleFileOptions::default().unix_permissions(0o755);
        // File hosts put this entry first.
        zip.add_directory("/", options).unwrap();
        zip.start_file("tool", options).unwrap();
        let mut bytes = zip.finish().unwrap().into_inner();
        let record = bytes.windows(4).rposition(|mark| mark == b"PK\x01\x02").unwrap();
        bytes[record + 5] = system;
        fs::write(fixture.path("x.zip"), bytes).unwrap();
        assert_eq!(fixture.listing(&fixture.archive("x.zip")), format!("{mode} tool"), "{system}");
    }
}

#[test]
fn a_device_is_left_out_when_special_entries_are_ignored() {
    let fixture = RepoFixture::new();
    let entries = [empty_file("file"), header(EntryType::Fifo, "pipe", "", 0)];
    fs::write(fixture.path("x.tar"), entries.concat()).unwrap();
    assert_eq!(fixture.listing(&special(&fixture.archive("x.tar"), "ignore")), "100644 file");
    fixture.refuses(&fixture.archive("x.tar"), &["\"pipe\" is a device"]);
}

#[test]
fn a_truncated_archive_is_refused() {
    let fixture = RepoFixture::new();
    for format in FORMATS {
        let whole = sample(format);
        fs::write(fixture.path("cut"), &whole[..whole.len() * 2 / 3]).unwrap();
        fixture.refuses(&fixture.archive("cut"), &["cannot unpack"]);
    }
    assert_eq!(fixture.kept("belljar-repos"), "");
}

#[test]
fn no_damage_causes_a_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for format in FORMATS {
        let outcomes = (0..60).map(|_| {
            let (mut bytes, mut file) = (sample(format), tempfile::tempfile().unwrap());
            let position = random.usize(..bytes.len());
            bytes[position] = random.u8(..);
            file.write_all(&bytes).unwrap();
            archive::read(file, &mut |size, mut content| {
                Ok(Hash::copy_and_hash(Kind::File, size, &mut content, &mut std::io::sink())?)
            })
        });
        assert!(outcomes.filter(Result::is_err).count() > 0, "{format}");
    }
}

#[test]
fn a_wrong_subdir_is_shown_beside_what_is_there() {
    let fixture = RepoFixture::new();
    fs::write(fixture.path("x"), sample("zip")).unwrap();
    let subdir = |path| with(&fixture.archive("x"), json!({"subdir": path}));
    fixture.refuses(&subdir("pkg-2.0"), &["no directory \"pkg-2.0\"", "pkg-1.0"]);
    fixture.refuses(&subdir("pkg-1.0/soft"), &["is a link"]);
    fixture.refuses(&subdir("../up"), &["does not lead upwards"]);
}
