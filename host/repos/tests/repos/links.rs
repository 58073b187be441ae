use serde_json::{Value, json};

use crate::fixture::{RepoFixture, special, with};

/// Describes the same directory as an archive, as a directory, and as committed to git.
fn sources(fixture: &RepoFixture, script: &str) -> [Value; 3] {
    fixture.sh(&format!(
        "rm -rf d g; mkdir -p d/sub; cd d; echo x > file; echo y > sub/inner; {script}
        cd ..; tar cf d.tar d; cp -a d g; cd g; git init -q; git add .; git commit -qm x"
    ));
    let archive = with(&fixture.archive("d.tar"), json!({"subdir": "d"}));
    [archive, json!({"type": "file", "path": "d"}), json!({"type": "file", "path": "g"})]
}

#[test]
fn links_are_dropped_or_resolved() {
    let fixture = RepoFixture::new();
    for source in
        sources(&fixture, "ln -s ../file sub/up; ln -s sub down; ln -s ../down/inner sub/via")
    {
        let check = |treatment, expected: &[&str]| {
            let source = with(&source, json!({"pragma": {"special": treatment, "to_git": true}}));
            let listing = fixture.listing(&source).replace("100644 ", "").replace("120000 ", "@");
            assert_eq!(listing.lines().collect::<Vec<_>>(), expected, "{source}");
        };
        check("ignore", &["file", "sub/inner"]);
        check("resolve-partially", &["@down", "file", "sub/inner", "sub/up", "sub/via"]);
        let all = ["down/inner", "down/up", "down/via", "file", "sub/inner", "sub/up", "sub/via"];
        check("resolve-completely", &all);
    }
}

#[test]
fn a_link_that_cannot_be_resolved_is_named() {
    let fixture = RepoFixture::new();
    for (script, words) in [
        ("ln -s ../../d/file sub/out", "\"sub/out\" leads to \"../../d/file\", which is outside"),
        ("ln -s /nonexistent out", "which is outside the tree"),
        ("ln -s ../gone sub/lost", "which does not exist"),
        ("ln -s a b; ln -s b a", "cycle: \"a\" -> \"b\" -> \"a\""),
        ("ln -s a/x a", "cycle: \"a\" -> \"a\""),
        ("ln -s .. sub/top", "cycle: \".\" -> \"sub\" -> \"sub/top\" -> \".\""),
    ] {
        for source in sources(&fixture, script) {
            fixture.refuses(&special(&source, "resolve-completely"), &[words]);
        }
    }
}

#[test]
fn fan_out_and_long_chains_are_bounded() {
    let fixture = RepoFixture::new();
    let doubling = "mkdir 0; for n in $(seq 40); do
        mkdir $n; ln -s ../$((n - 1)) $n/a; ln -s ../$((n - 1)) $n/b; done";
    let [source, ..] = sources(&fixture, doubling);
    fixture.refuses(&special(&source, "resolve-partially"), &["more than 2000000 entries"]);

    std::fs::create_dir(fixture.path("chain")).unwrap();
    for n in 0..1100 {
        std::os::unix::fs::symlink((n + 1).to_string(), fixture.path(&format!("chain/{n}")))
            .unwrap();
    }
    let chain = json!({"type": "file", "path": "chain"});
    fixture.refuses(&special(&chain, "resolve-completely"), &["more than 1024 links"]);
}
