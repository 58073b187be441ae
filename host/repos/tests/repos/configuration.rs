use std::fs;

use belljar_repos::RepositorySelection;
use serde_json::{Value, json};

use crate::archives::sample;
use crate::fixture::{RepoFixture, read_json, with};

fn own() -> Value {
    json!({"type": "file", "path": "."})
}

#[test]
fn only_what_the_main_repository_needs_is_set_up() {
    let fixture = RepoFixture::new();
    let text = "\u{FEFF}// As people save it.\r\n".to_owned()
        + r#"{"main": "app", "repositories": {
        "app": {"repository": "base", "target_root": "generated", "bindings": {"l": "lib"}, "note": 1},
        "base": {"repository": {"type": "file", "path": "a/../src/"}, "bindings": {"b": "broken"}},
        "generated": {"repository": {"type": "computed", "repo": "shape", "target": ["m", "t"]}},
        "shape": {"repository": {"type": "tree structure", "repo": "lib", "pragma": {"absent": true}}},
        "lib": {"repository": "base", "rule_file_name": "R"},
        "broken": {"repository": 7},
    }}"#;
    let set_up = |selection| read_json(&fixture.set_up_text(&text, &selection).unwrap().path);
    let root = json!(["file", fixture.path("src")]);
    let computed = json!(["computed", "shape", "m", "t", {}]);
    let shape = json!({"workspace_root": ["tree structure", "lib", {"absent": true}]});
    let lib = json!({"workspace_root": root, "rule_file_name": "R"});
    assert_eq!(
        set_up(RepositorySelection::default()),
        json!({"main": "app", "repositories": {
            "app": {"workspace_root": root, "target_root": computed, "bindings": {"l": "lib"}},
            "shape": shape,
            "lib": lib,
        }})
    );
    assert_eq!(
        set_up(RepositorySelection { without_main_roots: true, ..RepositorySelection::default() }),
        json!({"main": "app", "repositories": {
            "app": {"bindings": {"l": "lib"}}, "shape": shape, "lib": lib,
        }})
    );
    assert!(!fixture.path("build/belljar-repos").exists());
    assert!(fixture.log.0.lock().unwrap().is_empty());
}

#[test]
fn a_mistake_is_pointed_at() {
    let fixture = RepoFixture::new();
    for (description, words) in [
        (r#"{"repository": "base", "bindings": {"x": "bsae"}}"#, "did you mean \"base\"?"),
        (r#"{"repository": "base", "rule_root": "gone"}"#, "there is no repository \"gone\""),
        (r#"{"repository": "app"}"#, "defined in terms of itself"),
        (r#"{"repostory": "base"}"#, "is this misspelt?"),
        (r#"{"repository": {"type": "archvie"}}"#, "did you mean \"archive\"?"),
        (r#"{"repository": {"type": "file", "path": 4}}"#, "expected a string, found a number"),
        (r#"{"repository": {"type": "zip", "content": "abc"}}"#, "40 hex digits"),
        (r#"{"repository": {"type": "distdir", "repositories": ["gone"]}}"#, "no repository"),
        (r#"{"repository": {"type": "computed", "repo": "base", "target": []}}"#, "a module and"),
        ("[]", "expected a map"),
    ] {
        let base = json!({"repository": own()});
        let text = format!("{{\"repositories\": {{\"base\": {base},\n\"app\":\n{description}}}}}");
        let error = fixture.set_up_text(&text, &RepositorySelection::default()).err().unwrap();
        for expected in ["repository \"app\"", "repos.json:3:", words] {
            assert!(error.contains(expected), "{expected:?} is not in:\n{error}");
        }
    }
}

#[test]
fn a_misspelt_optional_key_gets_a_warning_and_a_note_does_not() {
    let fixture = RepoFixture::new();
    fs::write(fixture.path("x.zip"), sample("zip")).unwrap();
    let keys = json!({"sha265": "00", "comment": "pinned", "pragma": {"absnet": false}});
    fixture.tree(&with(&fixture.archive("x.zip"), keys));
    let log = format!("{:?}", fixture.log.0.lock().unwrap());
    assert!(log.contains("sha256") && log.contains("absent"), "{log}");
    assert_eq!(log.matches("has no meaning").count(), 2, "{log}");
}

#[test]
fn files_make_trees_and_can_be_fetched_into_a_distdir() {
    let fixture = RepoFixture::new();
    fs::write(fixture.path("x.zip"), sample("zip")).unwrap();
    let archive = fixture.archive("x.zip");
    let foreign =
        json!({"type": "foreign file", "name": "tool", "executable": true, "distfile": "y"});
    let foreign = with(&archive, foreign);
    let distdir = json!({"type": "distdir", "repositories": ["archive", "foreign", "own"]});
    let repositories = json!({
        "all": {"repository": distdir},
        "archive": {"repository": archive},
        "foreign": {"repository": foreign},
        "own": {"repository": own()},
    });
    let config = fixture.configuration(&json!({"repositories": repositories}).to_string());
    fixture.tree(&archive);
    let root = fixture.set_up(repositories).unwrap()["all"]["workspace_root"].take();
    assert_eq!(fixture.sh(&format!("git -C {} ls-tree --name-only {}", root[2], root[1])), "x.zip");
    assert_eq!(fixture.listing(&foreign), "100755 tool");

    fixture.sh("rm -rf x.zip build/belljar-store; mkdir out; echo stale > out/y");
    fixture
        .with(|all| all.fetch(&config, &RepositorySelection::default(), &fixture.path("out")))
        .unwrap();
    for name in ["out/x.zip", "out/y"] {
        assert_eq!(fs::read(fixture.path(name)).unwrap(), sample("zip"));
    }
    fixture.refuses(&with(&archive, json!({"distfile": "../x.zip"})), &["does not lead upwards"]);
    fixture.refuses(&with(&foreign, json!({"name": "a/b"})), &["a plain file name"]);
}

#[test]
fn two_files_cannot_share_a_name_in_a_distdir() {
    let fixture = RepoFixture::new();
    let archive = |digit: &str| json!({"repository": {"type": "zip", "content": digit.repeat(40), "fetch": "file:///nonexistent/v1.zip"}});
    let distdir = json!({"repository": {"type": "distdir", "repositories": ["b", "c"]}});
    let text = json!({"repositories": {"a": distdir, "b": archive("1"), "c": archive("2")}});
    let error =
        fixture.set_up_text(&text.to_string(), &RepositorySelection::default()).err().unwrap();
    assert!(error.contains("\"b\" and \"c\" have different files called \"v1.zip\""), "{error}");
}

#[test]
fn an_empty_command_is_an_error_only_if_it_is_needed() {
    let (fixture, id) = (RepoFixture::new(), "1".repeat(40));
    let present = json!({"type": "git tree", "id": id, "cmd": []});
    let absent = with(&present, json!({"pragma": {"absent": true}}));
    assert_eq!(fixture.root(&absent).unwrap(), json!(["git tree", id]));
    fixture.refuses(&present, &["its command is empty"]);
}

#[test]
fn an_absent_root_has_no_repository_and_runs_no_command() {
    let mut fixture = RepoFixture::new();
    let id = "1".repeat(40);
    let present = json!({"type": "git tree", "id": id, "cmd": ["false"]});
    let absent = with(&present, json!({"pragma": {"absent": true}}));
    assert_eq!(fixture.root(&absent).unwrap(), json!(["git tree", id]));
    fixture.settings.absent = Some([].into());
    fixture.refuses(&absent, &["--allow-fetch-commands"]);
    fixture.settings.absent = Some(["lib".into()].into());
    assert_eq!(fixture.root(&present).unwrap(), json!(["git tree", id]));
    fixture.settings.fetch_absent = true;
    fixture.refuses(&absent, &["--allow-fetch-commands"]);
}
