//! A limit makes an explanation shorter and says so. It never hides that there is a difference.

use std::time::Duration;

use belljar_diff::{DiffInput, DiffLimits, explain_within};
use expect_test::{Expect, expect};

use crate::{BuildPair, outline};

fn check(script: &str, limits: DiffLimits, expected: Expect) {
    let explanation = BuildPair::of(script).explain_within(limits);
    expected.assert_eq(&(outline(&explanation) + &explanation.limits_reached.join("\n")));
}

#[test]
fn a_bomb_is_not_unpacked() {
    let limits = DiffLimits { unpacked_bytes: 1 << 20, ..DiffLimits::default() };
    check(
        "(head -c 9000000 /dev/zero; pick a b) | gzip -n | gzip -n >out",
        limits,
        expect![[r#"
        decompressed > decompressed: the packed bytes differ, and cannot be unpacked []
        no more than 1 MiB is decompressed"#]],
    );
}

#[test]
fn nesting_ends() {
    let script = "pick a b >out; for i in $(seq 12); do gzip -n out; mv out.gz out; done";
    check(
        script,
        DiffLimits::default(),
        expect![[r#"
        decompressed > decompressed > decompressed > decompressed > decompressed > decompressed > decompressed > decompressed: the bytes differ []
        containers are opened only 8 deep"#]],
    );
}

#[test]
fn a_large_file_is_compared_to_its_end() {
    let limits = DiffLimits { file_bytes: 1000, ..DiffLimits::default() };
    assert!(BuildPair::of("head -c 200000 /dev/zero >out").explain_within(limits).is_empty());
    let builds = BuildPair::of("(head -c 200000 /dev/zero; pick a b) >out");
    expect![[r#"
        the bytes differ, first here
          -00030d40  61                                               a
          +00030d40  62                                               b
        note: a file of more than 1000 bytes is not taken apart
    "#]]
    .assert_eq(&builds.explain_within(limits).to_string());
}

#[test]
fn an_endless_device_is_refused() {
    let limits = DiffLimits { file_bytes: 1000, ..DiffLimits::default() };
    let error =
        explain_within(limits, [DiffInput::Path("/dev/zero".as_ref()); 2], &[]).unwrap_err();
    expect![[r#"cannot read "/dev/zero": it is no file, and gives more than 1000 bytes"#]]
        .assert_eq(&format!("{error:#}"));
}

const FILES: &str = "mkdir d; for i in 1 2 3 4; do echo same >d/a$i; pick a b >d/b$i; done";

#[test]
fn only_so_many_differences_are_listed() {
    let limits = DiffLimits { differences: 2, ..DiffLimits::default() };
    check(
        &format!("{FILES}; mv d out"),
        limits,
        expect![[r#"
        b1: the text differs []
        b2: the text differs []
        only 2 differences are listed"#]],
    );
}

#[test]
fn without_time_the_first_difference_is_still_found() {
    let limits = DiffLimits { time: Duration::ZERO, ..DiffLimits::default() };
    check(
        &format!("{FILES}; mv d out"),
        limits,
        expect![[r#"
        b1: the text differs []
        the comparison was cut short after 0ns"#]],
    );
}

#[test]
fn an_archive_of_too_many_members_is_not_taken_apart() {
    let limits = DiffLimits { members: 3, ..DiffLimits::default() };
    check(
        &format!("{FILES}; ar rcD out d/*"),
        limits,
        expect![[r#"
        : the bytes differ, and at least one side cannot be taken apart []
        a container of more than 3 parts is not taken apart"#]],
    );
}

#[test]
fn a_difference_has_few_lines_and_shows_both_sides() {
    let text = BuildPair::of("seq 5000 | sed s/^/$(pick a b)/ >out").text();
    assert!(
        text.lines().count() < 45 && text.contains("-a1\n") && text.contains("+b1\n"),
        "{text}"
    );
}
