//! Packages and bytecode are opened, and each remedy that is given for them works.

use expect_test::{Expect, expect};

use crate::damage::survives_mutation;
use crate::{BuildPair, outline};

/// Checks what is found in the products of `script`, and that the advice contains each of `hints`.
/// The script follows the advice where `$mend` is set, and must then make the same twice.
fn check_remedy(script: &str, hints: &[&str], expected: Expect) {
    let builds = BuildPair::of(&format!("mend=; {script}"));
    expected.assert_eq(&outline(&builds.explain()));
    for hint in hints {
        let text = builds.text();
        assert!(text.lines().any(|it| it.starts_with("  remedy:") && it.contains(hint)), "{text}");
    }
    assert_eq!(BuildPair::of(&format!("mend=1; {script}")).text(), "");
}

#[test]
#[ignore = "needs xz, zstd and bzip2"]
fn compressed_files_are_opened() {
    for compressor in ["xz", "xz -9", "zstd -19", "bzip2"] {
        // Parallel compressors write several streams into one file.
        let script = format!("(seq 9 | {compressor}; pick /a /b | {compressor}) >out");
        let found = outline(&BuildPair::of(&script).explain());
        assert_eq!(found, "decompressed: the text differs [Path]\n", "{compressor}");
    }
}

#[test]
#[ignore = "needs xz, zstd and bzip2"]
fn damaged_compressed_files_are_explained() {
    for compressor in ["xz -0", "zstd", "bzip2"] {
        survives_mutation(&format!("seq 99 | {compressor} >out"));
    }
}

#[test]
#[ignore = "needs dpkg-deb"]
fn a_debian_package_gets_the_remedy_of_dpkg() {
    check_remedy(
        r"mkdir -p p/DEBIAN; echo x >p/file
        printf 'Package: p\nVersion: 1\nArchitecture: all\nMaintainer: M\nDescription: d\n' >p/DEBIAN/control
        export SOURCE_DATE_EPOCH=${mend:+1000}; : ${SOURCE_DATE_EPOCH:=$(pick 1000 2000)}
        dpkg-deb -Zxz -b p out",
        &["remedy: set SOURCE_DATE_EPOCH"],
        expect![[r#"
            member debian-binary: the modification time differs, as it does for 2 more members [Time]
            member control.tar.xz > decompressed > member ./: the modification time differs, as it does for 1 more member [Time]
            member data.tar.xz > decompressed > member ./: the modification time differs, as it does for 1 more member [Time]
        "#]],
    );
}

#[test]
#[ignore = "needs dpkg-deb"]
fn a_file_in_a_package_keeps_the_remedy_of_its_own_tool() {
    let builds = BuildPair::of(
        r"mkdir -p p/DEBIAN; echo x >p/page; touch -d @$(pick 1 2) p/page; gzip p/page; touch p/*
        printf 'Package: p\nVersion: 1\nArchitecture: all\nMaintainer: M\nDescription: d\n' >p/DEBIAN/control
        SOURCE_DATE_EPOCH=1000 dpkg-deb -Zzstd -b p out",
    );
    expect![[r#"
        member data.tar.zst > decompressed > member ./page.gz: the time in the gzip header differs
          -1970-01-01T00:00:01Z
          +1970-01-01T00:00:02Z
          cause: a date or time, "1970-01-01T00:00:01Z" against "1970-01-01T00:00:02Z"
          remedy: use `gzip -n`
    "#]]
    .assert_eq(&builds.text());
}

#[test]
#[ignore = "needs cpio"]
fn each_kind_of_cpio_is_opened() {
    for format in ["bin", "odc", "newc", "crc"] {
        check_remedy(
            &format!(
                "touch -d @$(pick 1 2) a b; names=$(pick 'a b' 'b a')
                [ -z $mend ] || {{ touch -h -d @0 a b; names='a b'; }}
                printf '%s\\n' $names | cpio -o -H {format} ${{mend:+--reproducible --owner=0:0}} >out"
            ),
            &["sorted", "touch -h -d", "--reproducible"],
            expect![[r#"
                : the order of the members differs [Order]
                member a: the modification time differs, as it does for 1 more member [Time]
                member a: the inode differs, as it does for 1 more member [Inode]
            "#]],
        );
        survives_mutation(&format!("seq 9 >a; ls a | cpio -o -H {format} -C 4 >out"));
    }
}

const RPM: &str = r#"cat >p.spec <<END
Name: p
Version: 1
Release: 1
Summary: s
License: MIT
BuildArch: noarch
%description
%install
echo x >%{buildroot}/file; touch -d @$(pick 1700000000 1700000001) %{buildroot}/file
%files
/file
END
build() { rpmbuild -bb -D "_topdir $PWD/top" -D "_tmppath $PWD" "$@" p.spec; mv top/RPMS/*/* out; }"#;

#[test]
#[ignore = "needs rpmbuild"]
fn an_rpm_is_opened_down_to_its_files() {
    check_remedy(
        &format!(
            "{RPM}; set -- -D 'use_source_date_epoch_as_buildtime 1'
            if [ $mend ]; then export SOURCE_DATE_EPOCH=1000
                build \"$@\" -D 'clamp_mtime_to_source_date_epoch 1' -D '_buildhost localhost'
            else export SOURCE_DATE_EPOCH=$(pick 1000 2000); build \"$@\" -D \"_buildhost $(pick a b)\"
            fi"
        ),
        &["clamp_mtime_to_source_date_epoch", "_buildhost"],
        expect![[r#"
            : the build time differs [Time]
            : the build host differs [Hostname]
            : the list of the files' times differs [Time]
            payload > decompressed > member ./file: the modification time differs [Time]
        "#]],
    );
    survives_mutation(&format!("{RPM}; build"));
}

#[test]
#[ignore = "needs python3"]
fn a_python_module_gives_away_its_time_and_its_path() {
    let source =
        r#"printf 'def f(x=-2**99):\n  return x in {1.5, 2j, None} or (b"b", "é", ...)\n' >m.py"#;
    check_remedy(
        &format!(
            "{source}; touch -d @$(pick 1 2) m.py; unset SOURCE_DATE_EPOCH
            env ${{mend:+SOURCE_DATE_EPOCH=0}} python3 -m compileall -b ${{mend:+-s \"$PWD\"}} \"$PWD/m.py\"
            mv m.pyc out"
        ),
        &["SOURCE_DATE_EPOCH", "compileall -s"],
        expect![[r#"
            : the modification time of the source differs [Time]
            : the strings differ [Path]
        "#]],
    );
    survives_mutation(&format!("{source}; python3 -m compileall -b m.py; mv m.pyc out"));
}

#[test]
#[ignore = "needs python3 with pip"]
fn a_wheel_is_not_told_to_use_zip() {
    check_remedy(
        r#"printf 'from setuptools import setup\nsetup(name="m", py_modules=["m"])\n' >setup.py
        touch -d @$(pick 1700000000 1700000010) m.py; sleep $(pick 0 2)
        [ -d ../tools ] || python3 -m pip install --quiet --target ../tools setuptools==80.9.0
        env ${mend:+SOURCE_DATE_EPOCH=1600000000} PYTHONPATH=../tools python3 setup.py bdist_wheel
        mv dist/*.whl out"#,
        &["remedy: set SOURCE_DATE_EPOCH"],
        expect![[r#"
            member m.py: the modification time differs, as it does for 4 more members [Time]
        "#]],
    );
}

#[test]
#[ignore = "needs a JDK"]
fn a_jar_is_opened_down_to_the_strings_of_its_classes() {
    let builds = BuildPair::of(
        r#"echo "class A { long n = 1L << 40; Runnable r = () -> {}; String s = \"$(pick /a /b)\"; }" >A.java
        javac --release $(pick 11 17) A.java; jar -c -f out --date=2020-01-01T00:00:00Z A.class"#,
    );
    expect![[r#"
        member A.class: the version of the class file differs
          -55
          +61
        member A.class: the strings differ
          -/a
          +/b
          cause: a path, "/a" against "/b"
          remedy: write a relative path
    "#]]
    .assert_eq(&builds.text());
    check_remedy(
        "touch -d @$(pick 1700000000 1700000010) a; mkdir META-INF; touch -d @1700000000 META-INF/MANIFEST.MF
        jar -c -M -f out ${mend:+--date=2020-01-01T00:00:00Z} META-INF/MANIFEST.MF a",
        &["--date"],
        expect![[r#"
            member a: the modification time differs [Time]
        "#]],
    );
    survives_mutation("echo 'class A { double d = 2; }' >A.java; javac A.java; mv A.class out");
}

#[test]
fn rust_is_told_the_flag_of_rustc() {
    let script = r#"echo 'pub fn f() -> u8 { 1 }' >a.rs
        rustc -g --crate-type=lib --emit=obj ${mend:+--remap-path-prefix "$PWD"=.} -o out a.rs"#;
    let text = BuildPair::of(&format!("mend=; {script}")).text();
    assert!(text.contains("remedy: give rustc --remap-path-prefix"), "{text}");
    assert_eq!(BuildPair::of(&format!("mend=1; {script}")).text(), "");
}
