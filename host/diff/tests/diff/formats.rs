use belljar_diff::{ClueKind, DiffInput, explain};
use belljar_store::{Kind, Store, TreeEntry};
use expect_test::expect;

use crate::{BuildPair, check, outline};

#[test]
fn equal_directories_have_no_difference_whatever_their_times() {
    let script = "mkdir -p out/d; echo a >out/d/f; ln -s d out/l; mkfifo out/pipe
        touch -d @$(pick 1 2) out/d/f";
    assert!(BuildPair::of(script).explain().is_empty());
}

#[test]
fn directories_are_compared_entry_by_entry() {
    check(
        "mkdir -p out/d; cd out; touch $(pick old new) tool; chmod $(pick 644 755) tool
         ln -s $(pick /srv/a /srv/b) link; $(pick touch mkdir) thing; pick 1 2 >d/f",
        expect![[r#"
            some entries are on one side only
              -old
              +new
            d/f: the text differs
              @@ -1 +1 @@
              -1
              \ No newline at end of file
              +2
              \ No newline at end of file
            link: the link's target differs
              -/srv/a
              +/srv/b
              cause: a path, "/srv/a" against "/srv/b"
              remedy: write a relative path
            thing: the kind of file differs
              -a file
              +a directory
            tool: the kind of file differs
              -a file
              +an executable file
        "#]],
    );
}

#[test]
fn stored_trees_are_compared_like_directories() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(directory.path()).unwrap();
    let trees = ["same\n1\n", "same\n2\n"].map(|text| {
        let file = store.put(Kind::File, text.as_bytes()).unwrap();
        store.put_tree(&[TreeEntry::new("f", file)]).unwrap()
    });
    let explanation = explain(trees.map(|tree| DiffInput::Stored(&store, tree)), &[]).unwrap();
    expect![[r#"
        f: the text differs
          @@ -1,2 +1,2 @@
           same
          -1
          +2
    "#]]
    .assert_eq(&explanation.to_string());
    assert!(explain([DiffInput::Stored(&store, trees[0]); 2], &[]).unwrap().is_empty());
}

#[test]
fn text_is_a_unified_diff() {
    check(
        "(seq 20; echo by $(pick build auditor); seq 20; pick '' end) >out",
        expect![[r#"
        the text differs
          @@ -18,7 +18,7 @@
           18
           19
           20
          -by build
          +by auditor
           1
           2
           3
          @@ -39,3 +39,4 @@
           18
           19
           20
          +end
          \ No newline at end of file
          cause: a user or group, "build" against "auditor"
          remedy: leave the user out, or write a fixed name
    "#]],
    );
}

#[test]
fn clues_are_recognised_in_changed_lines() {
    use ClueKind::{Address, Order, Path, TemporaryName, Time, User};
    let cases: [(&str, &str, &[ClueKind]); 16] = [
        ("Feb  2 2021", "Sep 27 2023", &[Time]),
        ("Fri Feb 12 14:10:22 UTC 2021", "Wed Sep 27 19:37:51 UTC 2023", &[Time]),
        ("v2021-02-12T14:10:22Z", "v2021-02-12T14:10:23Z", &[Time]),
        ("stamp=1613139022", "stamp=1695843471", &[Time]),
        ("cc -I/home/a/x", "cc -I/srv/b/x", &[Path]),
        ("build in /a on 02/12/21", "auditor in /b on 09/27/23", &[User, Time, Path]),
        ("/tmp/ccAb12Cd.o", "/tmp/ccZy98Xw.o", &[TemporaryName]),
        ("at 0x7ffd5c1a2b30", "at 0x7ffe11223340", &[Address]),
        ("a.c b.c c.c", "c.c a.c b.c", &[Order]),
        ("a\nb\nc", "c\na\nb", &[Order]),
        ("2021-02-12 /usr/bin 1", "2021-02-12 /usr/bin 2", &[]),
        ("rebuilding", "auditors", &[]),
        ("https://a.example/x", "https://b.example/y", &[]),
        ("ab1613139022cd", "ef1695843471ab", &[]),
        ("<b>x</b>", "<i>x</i>", &[]),
        ("a b", "  a b", &[]),
    ];
    for (first, second, expected) in cases {
        let explanation =
            BuildPair::of(&format!("(pick '{first}' '{second}'; echo) >out")).explain();
        let clues = &explanation.differences[0].clues;
        assert_eq!(clues.iter().map(|it| it.meaning).collect::<Vec<_>>(), expected, "{first}");
    }
}

#[test]
fn a_long_line_is_cut_to_where_it_differs() {
    check(
        "(seq -s, 900 | tr -d '\\n'; pick A B; seq -s, 900) >out",
        expect![[r#"
        the text differs
          @@ -1 +1 @@
          -...7,888,889,890,891,892,893,894,895,896,897,898,899,900A1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31,32,33,34,35,36,37,38,3...
          +...7,888,889,890,891,892,893,894,895,896,897,898,899,900B1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31,32,33,34,35,36,37,38,3...
    "#]],
    );
}

#[test]
fn nothing_steers_the_terminal() {
    check(
        r#"mkdir out; printf "$(pick '\033[2J\r' '\342\200\256\302\233')\n" >"out/$(printf 'a\nb\377')""#,
        expect![[r#"
            a\nb\xff: the text differs
              @@ -1 +1 @@
              -\u{1b}[2J\r
              +\u{202e}\u{9b}
        "#]],
    );
}

#[test]
fn other_data_is_shown_as_bytes() {
    check(
        r#"(head -c 40 /dev/zero; printf "$(pick '\1\2' '\1\3\4')") >out"#,
        expect![[r#"
        the bytes differ
          42 bytes against 43
          -00000020  00 00 00 00 00 00 00 00 01 02                    ..........
          +00000020  00 00 00 00 00 00 00 00 01 03 04                 ...........
    "#]],
    );
}

#[test]
fn a_tar_is_opened_inside_a_gzip() {
    check(
        "echo a >a; echo b >b; pick x y >c; chmod $(pick 644 664) b
         tar cf t --format=gnu --mtime=@$(pick 0 86400) --owner=$(pick u:1 v:2) --group=g:3 $(pick 'a b' 'b a') c
         touch -d @$(pick 1000 2000) t; gzip t; mv t.gz out",
        expect![[r#"
            the time in the gzip header differs
              -1970-01-01T00:16:40Z
              +1970-01-01T00:33:20Z
              cause: a date or time, "1970-01-01T00:16:40Z" against "1970-01-01T00:33:20Z"
              remedy: use `gzip -n`
            decompressed: the order of the members differs
              -a, b, c
              +b, a, c
              cause: the same things in another order
              remedy: give tar --sort=name, or its files sorted
            decompressed > member a: the modification time differs, as it does for 2 more members
              -1970-01-01T00:00:00Z
              +1970-01-02T00:00:00Z
              cause: a date or time, "1970-01-01T00:00:00Z" against "1970-01-02T00:00:00Z"
              remedy: give tar --mtime=@0, and for the pax format --pax-option=delete=atime,delete=ctime
            decompressed > member a: the owner differs, as it does for 2 more members
              -u(1)/g(3)
              +v(2)/g(3)
              cause: a user or group, "u(1)/g(3)" against "v(2)/g(3)"
              remedy: give tar --owner=0 --group=0 --numeric-owner
            decompressed > member b: the mode differs
              -0644
              +0664
              cause: permissions, "0644" against "0664"
              remedy: give tar --mode=u=rwX,go=rX
            decompressed > member c: the text differs
              @@ -1 +1 @@
              -x
              \ No newline at end of file
              +y
              \ No newline at end of file
        "#]],
    );
}

#[test]
fn the_same_content_compressed_differently() {
    let builds = BuildPair::of("seq 9000 | gzip -n -$(pick 1 9) >out");
    expect![[r#"
        : what is in the archives is the same, but is stored differently []
    "#]]
    .assert_eq(&outline(&builds.explain()));
}

#[test]
fn a_date_in_a_symbol_of_an_object_in_a_library() {
    check(
        r#"echo 'const char same[] = "unchanged"; const char built[] = __DATE__;' >v.c
        SOURCE_DATE_EPOCH=$(pick 1613139022 1695843471) cc -c v.c
        touch -d @$(pick 1 2) v.o; ar rcSU out v.o"#,
        expect![[r#"
            member v.o: the modification time differs
              -1970-01-01T00:00:01Z
              +1970-01-01T00:00:02Z
              cause: a date or time, "1970-01-01T00:00:01Z" against "1970-01-01T00:00:02Z"
              remedy: use `ar D` and `ranlib -D`
            member v.o > section .rodata > symbol built: the strings differ
              -Feb 12 2021
              +Sep 27 2023
              cause: a date or time, "Feb 12 2021" against "Sep 27 2023"
              remedy: set SOURCE_DATE_EPOCH, which __DATE__ and __TIME__ follow, or remove them (-Wdate-time finds them)
        "#]],
    );
}

#[test]
fn the_directory_in_debug_information_and_the_build_id_that_follows() {
    for compression in ["none", "zlib"] {
        let builds = BuildPair::of(&format!(
            "echo 'int main() {{}}' >m.c; cc -gdwarf-4 -gz={compression} -Wl,--build-id -o out m.c"
        ));
        let differences = builds.explain().differences;
        let (consequences, causes): (Vec<_>, Vec<_>) =
            differences.iter().partition(|difference| difference.consequence);
        let [cause] = causes[..] else { panic!("{}", builds.text()) };
        assert_eq!(cause.place(), "section .debug_str");
        let directories = ["one", "other"].map(|it| builds.path().join(it).display().to_string());
        assert_eq!(cause.clues[0].values, Some(directories));
        assert!(cause.clues[0].remedy.contains("-ffile-prefix-map"));
        assert_eq!(consequences.last().unwrap().what, "the build id differs as a consequence");
    }
}

#[test]
fn a_random_build_id_is_no_consequence() {
    let builds = BuildPair::of(
        "echo 'int main() {}' >m.c; cc -c m.c; cc -Wl,--build-id=0x$(pick 01 02)020304 -o out m.o",
    );
    expect![[r#"
        section .note.gnu.build-id: the build id differs, though no code or data does []
    "#]]
    .assert_eq(&outline(&builds.explain()));
    assert!(!builds.explain().differences[0].consequence);
}

#[test]
fn changed_code_is_named_by_its_function() {
    let builds = BuildPair::of(
        "echo \"int same(void) { return 1; } int answer(void) { return $(pick 41 42); }\" >a.c
         cc -c -o out a.c",
    );
    expect![[r#"
        section .text > symbol answer: the code differs []
    "#]]
    .assert_eq(&outline(&builds.explain()));
}

#[test]
fn a_different_link_order_is_recognised() {
    let builds = BuildPair::of(
        "for f in a b; do echo \"int $f(void) { return '$f'; }\" >$f.c; cc -fPIC -c $f.c; done
         cc -shared -o out $(pick 'a.o b.o' 'b.o a.o')",
    );
    let outline = outline(&builds.explain());
    assert!(
        outline.contains("section .text: the order of the symbols differs [Order]"),
        "{outline}"
    );
}

#[test]
fn the_tar_of_make_dist_is_opened_although_it_has_no_mark() {
    check(
        "echo a >a; tar cof out --mtime=@$(pick 0 86400) a",
        expect![[r#"
            member a: the modification time differs
              -1970-01-01T00:00:00Z
              +1970-01-02T00:00:00Z
              cause: a date or time, "1970-01-01T00:00:00Z" against "1970-01-02T00:00:00Z"
              remedy: give tar --mtime=@0, and for the pax format --pax-option=delete=atime,delete=ctime
        "#]],
    );
}
