//! Whatever the bytes, there is an explanation, and it is safe to print.

use std::fs;

use crate::BuildPair;

const OBJECT: &str = r#"echo 'const char s[] = "some text"; int f(void) { return 1; }' >a.c
    cc -g -gz -c a.c"#;

pub fn survives_mutation(script: &str) {
    let builds = BuildPair::of(script);
    let paths = ["one/out", "other/out"].map(|path| builds.path().join(path));
    let original = fs::read(&paths[0]).unwrap();
    let mut random = fastrand::Rng::with_seed(5);
    let rounds = std::env::var("MUTATIONS").map_or(300, |rounds| rounds.parse().unwrap());
    for round in 0..rounds {
        let first = if random.bool() { original.clone() } else { mutate(&original, &mut random) };
        let second = mutate(&first, &mut random);
        fs::write(&paths[0], &first).unwrap();
        fs::write(&paths[1], &second).unwrap();
        let explanation = builds.explain();
        assert_eq!(explanation.is_empty(), first == second, "round {round}");
        let text = explanation.to_string();
        assert!(
            !text.contains(|it: char| it.is_control() && it != '\n'),
            "round {round}: {text:?}"
        );
    }
}

fn mutate(original: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..=bytes.len());
        let end = bytes.len().min(at + random.usize(1..9));
        match random.u8(..12) {
            0 => bytes.truncate(at),
            1 => drop(bytes.drain(at..end)),
            2..6 => bytes[at..end].fill(*random.choice(b"\0\xff\x7f\x1b9").unwrap()),
            _ => bytes[at..end].iter_mut().take(1).for_each(|byte| *byte = random.u8(..)),
        }
    }
    bytes
}

#[test]
fn damaged_elf_is_explained() {
    survives_mutation(&format!("{OBJECT}; mv a.o out"));
}

#[test]
fn damaged_ar_is_explained() {
    survives_mutation(&format!("{OBJECT}; cp a.c a-name-that-is-too-long.c; ar rcD out a*"));
}

#[test]
fn damaged_tar_is_explained() {
    survives_mutation("seq 9 >a; ln -s a $(seq -s- 50); tar cf out -b1 --format=pax a 1*");
}

#[test]
fn damaged_gzip_is_explained() {
    survives_mutation("seq 99 >a; gzip a; mv a.gz out");
}

#[test]
fn damaged_text_is_explained() {
    survives_mutation("(seq 30; echo 'é at /a/b on Feb 12 2021, 0x7ffd5c1a2b30'; seq -sé 99) >out");
}

#[test]
fn damaged_zip_is_explained() {
    survives_mutation(
        "seq 99 >a; echo b >b; git init -q; git add a b; git archive --format=zip $(git write-tree) >out",
    );
}
