//! An archive unpacks to the directory that it was made of, whichever program made it and how.

use std::fs;

use serde_json::json;

use crate::archives::tree_of_directory;
use crate::fixture::{RepoFixture, with};

/// Every format can hold `plain`. `full` has links, long and odd names, and files with holes.
const DIRECTORIES: &str = r#"mkdir -p plain/bin plain/empty; cd plain
    seq 3000 > text; : > nothing; echo x > bin/tool; chmod 744 bin/tool; touch -d 1980-02-01 text
    cd ..; cp -r plain full; cd full; long=$(printf '%0120d' 0); mkdir $long; ln -s $long/$long soft
    ln text hard; echo a > größe; echo b > "$(printf 'new\nline\n\n13 path=evil\n%s' $long)"
    truncate -s 64K hole tail; echo c >> tail; truncate -s 200K tail
    for n in $(seq 50); do echo $n | dd of=$long/$long bs=8K seek=$n conv=notrunc status=none; done"#;

/// Each command packs the directory that its last word names into the file `x`.
fn check(commands: impl IntoIterator<Item = String>) {
    let fixture = RepoFixture::new();
    fixture.sh(DIRECTORIES);
    let [plain, full] = ["plain", "full"].map(|name| tree_of_directory(&fixture, name));
    for command in commands {
        let name = command.rsplit(' ').next().unwrap();
        fixture.sh(&format!("export LC_ALL=C.UTF-8; {command}; test -f x || mv x.* x"));
        let root = fixture.root(&with(&fixture.archive("x"), json!({"subdir": name})));
        let root = root.unwrap_or_else(|error| panic!("{command}: {error}"));
        assert_eq!(root[1], **if name == "full" { &full } else { &plain }, "{command}");
        fs::remove_file(fixture.path("x")).unwrap();
    }
}

/// Fills in the `%` of `template` with each of the words.
fn each(template: &'static str, words: &'static str) -> impl Iterator<Item = String> {
    words.split(' ').map(|word| template.replace('%', word))
}

#[test]
fn gnu_tar() {
    let options = "-Hgnu -Holdgnu -Hposix -S -SHposix -Vlabel -G";
    check(
        each("tar -cf x -H% plain", "v7 ustar")
            .chain(each("tar -cf x % full", options))
            .chain(each(
                "tar -cf x -SHposix % full",
                "--sparse-version=0.0 --sparse-version=0.1 -Vlabel -G --mtime=1960-01-01",
            ))
            .chain(each("twice() { tar -cz $1 | gzip > x; }; twice %", "plain")),
    );
}

#[test]
#[ignore = "needs xz-utils, bzip2, lzip, lz4 and zstd"]
fn compressors() {
    let split = "pack() { tar -cf t $1; (head -c 512 t | %; tail -c +513 t | %) > x; }; pack plain";
    check(
        each("tar -cf x -I % plain", "bzip2 xz lzma lzip lz4 zstd pzstd")
            .chain(each(split, "bzip2 xz lzip lz4 zstd"))
            .chain(each("tar -cf x -I 'xz %' plain", "-9e -T2 -Flzma"))
            .chain(each("tar -cf x -I 'lzma --lzma1=%' plain", "lc=0,pb=0")),
    );
}

#[test]
#[ignore = "needs libarchive-tools"]
fn bsdtar() {
    check(
        each("bsdtar -cf x --format % plain", "v7tar ustar")
            .chain(each("bsdtar -cf x --format % full", "gnutar pax paxr zip 7zip"))
            .chain(each(
                "bsdtar -cf - > x --% plain",
                "gzip bzip2 xz lzma lzip lz4 zstd format=zip",
            )),
    );
}

#[test]
#[ignore = "needs python3"]
fn python() {
    let tar = "python3 -c 'import sys, tarfile as t; a = t.open(\"x\", \"w\", format=t.%_FORMAT); \
        a.add(sys.argv[1]); a.close()' full";
    check(each(tar, "GNU PAX").chain(each("python3 -m % -c x plain", "tarfile zipfile")));
}

#[test]
#[ignore = "needs zip"]
fn info_zip() {
    check(
        each("zip -qry % x full", "-0 -9 -fz -fd -X -Zbzip2")
            .chain(each("zip -qr - > x %", "plain")),
    );
}

#[test]
#[ignore = "needs p7zip-full"]
fn seven_zip() {
    check(
        each("7z a -snl -t% x full", "7z zip tar")
            .chain(each("7z a -tzip -mm=% x plain", "Deflate64 BZip2 LZMA PPMd xz"))
            .chain(each("7z a -m0=% x plain", "Copy Deflate BZip2 LZMA PPMd"))
            .chain(each("7z a -m% x plain", "f=BCJ f=BCJ2 f=Delta:4 s=off")),
    );
}
