//! Export targets that the server builds.

use serde_json::{Value, json};

use super::server::{Program, Server};
use super::{MODES, client, export, from_library, library, library_of, script};
use crate::project::Project;

on_both_servers!(
    every_kind_of_output_arrives,
    equal_requests_count_once,
    more_targets_than_are_asked_for_at_once_arrive,
    an_absent_target_is_described,
    a_failure_comes_with_its_log,
    only_export_targets_can_be_had,
    a_present_repository_is_served_if_the_server_has_it,
    present_roots_of_an_absent_repository_are_handed_over,
);

fn every_kind_of_output_arrives(program: Program) {
    let library = library();
    let count = json!({"deps": [from_library("")], "outs": ["count"]});
    let targets = json!({
        "": {"type": "install", "dirs": [[from_library(""), "."], ["count", "."]]},
        "count": script("cat large link empty | wc -l > count", count),
    });
    for mode in MODES {
        let (server, project) =
            (Server::start(program, &library, mode), client(&library, targets.clone()));
        server
            .serve(&project, "install -C config.json -o out --log-limit 4")
            .succeeds()
            .logs("1 served")
            .logs("Discovered 1 actions");
        let found = project.shell(
            "cd out; readlink link dir/link; cat link empty count; seq 800000 | cmp - large",
        );
        assert_eq!(found, "dir/link\nsub/data\nwords\n800001");
        assert!(project.path("out/large").metadata().unwrap().len() > 4 << 20);
    }
}

fn equal_requests_count_once(program: Program) {
    let library = library();
    let with = |word: &str, other: u32| {
        let config = json!({"type": "'", "$1": {"WORD": word, "OTHER": other}});
        json!({"type": "configure", "target": from_library("word"), "config": config})
    };
    let files = json!({"type": "install", "files": {"a": "a", "again": "again", "b": "b"}});
    let targets = json!({"": files, "a": with("a", 1), "again": with("a", 2), "b": with("b", 1)});
    let (server, project) = (Server::start(program, &library, &[]), client(&library, targets));
    server.serve(&project, "install -C config.json -o out").succeeds().logs("2 served");
    assert_eq!(project.shell("cat out/a out/again out/b"), "aab");
}

fn more_targets_than_are_asked_for_at_once_arrive(program: Program) {
    let names = (0..150).map(|number| number.to_string());
    let pair = |name: String| {
        let (inner, file) =
            (format!("file {name}"), json!({"type": "file_gen", "name": name, "data": name}));
        [(name, export(&inner)), (inner, file)]
    };
    let library = library_of(names.clone().flat_map(pair).collect());
    let deps: Value = names.map(|name| from_library(&name)).collect();
    let project = client(&library, json!({"": {"type": "install", "deps": deps}}));
    let server = Server::start(program, &library, &[]);
    server.serve(&project, "build -C config.json -P 149").prints("149").logs("150 served");
}

fn an_absent_target_is_described(program: Program) {
    let library = library();
    let (server, project) = (Server::start(program, &library, &[]), client(&library, json!({})));
    let served = server.serve(&project, "describe -C config.json --main lib word").succeeds();
    let local = library.belljar(&["describe", "word"]).succeeds().stdout;
    assert!(local.contains("Which one."), "{local}");
    assert_eq!(served.stdout.replace("\"lib\"", "\"\""), local);
}

fn a_failure_comes_with_its_log(program: Program) {
    let library = library();
    let project =
        client(&library, json!({"": {"type": "install", "deps": [from_library("broken")]}}));
    let server = Server::start(program, &library, &[]);
    let failed = server.serve(&project, "build -C config.json --serve-errors-log errors");
    let failed =
        failed.exits(8).logs("failed at the serve endpoint").logs("the cause").logs("TARGETS:1:");
    let errors = project.read_json("errors");
    assert_eq!(errors[0][0], json!([from_library("broken"), {}]));
    let log = errors[0][1].as_str().unwrap();
    failed.logs(log);
    let whole = client(&library, json!({})).belljar(&["install-cas", "-r", &server.address, log]);
    assert!(whole.succeeds().stdout.contains("the cause"));
}

fn only_export_targets_can_be_had(program: Program) {
    let library = library();
    let (server, project) = (Server::start(program, &library, &[]), client(&library, json!({})));
    for name in ["made", "data", "misspelt"] {
        let ran = server.serve(&project, &format!("analyse -C config.json --main lib {name}"));
        ran.exits(8).logs("only its export targets can be used");
    }
}

fn a_present_repository_is_served_if_the_server_has_it(program: Program) {
    let library = library();
    let targets = json!({"": export("both"), "both": {"type": "install", "deps": [from_library("word"), "ROOT"]}});
    let (server, project) = (Server::start(program, &library, &[]), client(&library, targets));
    let own = project.shell("git init -q; git add .; git write-tree");
    let mut config = project.read_json("config.json");
    config["repositories"][""]["workspace_root"] = json!(["git tree", own, "."]);
    config["repositories"]["lib"]["workspace_root"]
        .as_array_mut()
        .unwrap()
        .push(json!(library.path("")));
    project.write("config.json", config.to_string());
    // What rests on a served target is not cached here, so the second build is like the first.
    for _ in 0..2 {
        let built = server.serve(&project, "build -C config.json -P word");
        built.prints("none").logs("0 cached, 1 served, 1 uncached");
    }
}

fn present_roots_of_an_absent_repository_are_handed_over(program: Program) {
    let library = library();
    let targets = json!({"": export("twice"), "twice": script("cat data data > twice", json!({"deps": ["data"], "outs": ["twice"]}))});
    for mode in MODES {
        let (server, project) =
            (Server::start(program, &library, mode), client(&library, targets.clone()));
        let mut config = project.read_json("config.json");
        let own = project.shell("git init -q; git add .; git write-tree");
        config["repositories"]["lib"]["target_root"] = json!(["git tree", own, "."]);
        project.write("config.json", config.to_string());
        server.serve(&project, "build -C config.json --main lib -P twice").prints("words\nwords\n");
    }
}

#[test]
fn a_target_in_jsts_language_is_served() {
    let library = Project::new(&[
        ("TARGETS", "import 'word.jst'"),
        (
            "word.jst",
            "local variables = ['WORD']; {
              word: {type: 'export', target: 'say', flexible_config: variables},
              say: {type: 'file_gen', arguments_config: variables, data: $'WORD' + '!'},
            }",
        ),
    ]);
    library.shell("git init -q; git add .; git commit -qm one");
    let project =
        client(&library, json!({"": {"type": "install", "deps": [from_library("word")]}}));
    Server::start(Program::Belljar, &library, &[])
        .serve(&project, r#"build -C config.json -P out.txt -D {"WORD":"hi"}"#)
        .succeeds()
        .prints("hi!");
}
