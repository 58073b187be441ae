use std::os::fd::OwnedFd;
use std::process::Command;

use belljar_report::Level;
use serde_json::{Value, json};

use crate::fixture::{RepoFixture, special, with};
use crate::server::{HttpServer, listen, response};

/// Makes a repository `upstream` with two commits. Returns the root of the first, and its tree.
fn upstream(fixture: &RepoFixture) -> (Value, String) {
    let ids = fixture.sh("git init -q -b main upstream; cd upstream; mkdir sub
        echo '* text eol=crlf' > .gitattributes; echo one > sub/file; git add .; git commit -qm 1
        git rev-parse HEAD HEAD^{tree}; echo two > sub/file; git commit -qam 2; git update-server-info");
    let (commit, tree) = ids.split_once('\n').unwrap();
    (
        json!({"type": "git", "repository": "./upstream", "branch": "main", "commit": commit}),
        tree.into(),
    )
}

fn daemon(fixture: &RepoFixture) -> String {
    let base = format!("--base-path={}", fixture.path("").display());
    let port = listen(move |socket| {
        let mut git = Command::new("git");
        git.args(["daemon", "--inetd", "--export-all", "--log-destination=none", &base]);
        git.stdin(OwnedFd::from(socket.try_clone().unwrap())).stdout(OwnedFd::from(socket));
        git.status().unwrap();
    });
    format!("git://127.0.0.1:{port}")
}

fn to_git(path: &str) -> Value {
    json!({"type": "file", "path": path, "pragma": {"to_git": true}})
}

#[test]
fn a_local_repository_is_read_where_it_is() {
    let fixture = RepoFixture::new();
    let (source, tree) = upstream(&fixture);
    let path = fixture.path("upstream");
    assert_eq!(fixture.root(&source).unwrap(), json!(["git tree", tree, path]));
    let root = fixture.root(&special(&source, "ignore")).unwrap();
    assert_eq!(root, json!(["git tree ignore-special", tree, path]));
    assert_eq!(fixture.listing(&with(&source, json!({"subdir": "sub"}))), "100644 file");
}

#[test]
fn a_commit_is_fetched_once_and_from_a_mirror_if_need_be() {
    let fixture = RepoFixture::new();
    let (source, tree) = upstream(&fixture);
    let server = daemon(&fixture);
    let addresses =
        json!({"repository": format!("{server}/gone"), "mirrors": [format!("{server}/upstream")]});
    let source = with(&source, addresses);
    assert_eq!(fixture.tree(&source), tree);
    fixture.sh("rm -rf upstream");
    assert_eq!(fixture.listing(&source), "100644 .gitattributes\n100644 sub/file");
}

#[test]
fn a_server_of_plain_files_serves_too() {
    let fixture = RepoFixture::new();
    let (source, tree) = upstream(&fixture);
    let base = fixture.path("upstream/.git");
    let server = HttpServer::start(move |path| {
        match std::fs::read(base.join(path[1..].split('?').next().unwrap())) {
            Ok(content) => response("200 OK", &content),
            Err(_) => response("404 Not Found", b""),
        }
    });
    assert_eq!(fixture.tree(&with(&source, json!({"repository": server.url("/")}))), tree);
}

#[test]
fn a_checkout_of_the_users_saves_the_fetch() {
    let mut fixture = RepoFixture::new();
    let (source, tree) = upstream(&fixture);
    let (url, checkout) = (format!("{}/gone", daemon(&fixture)), fixture.path("upstream"));
    fixture.settings.locations.checkouts.insert(url.clone(), checkout.clone());
    let root = fixture.root(&with(&source, json!({"repository": url}))).unwrap();
    assert_eq!(root, json!(["git tree", tree, checkout]));
}

#[test]
fn a_missing_commit_or_branch_is_named() {
    let fixture = RepoFixture::new();
    let missing = with(&upstream(&fixture).0, json!({"commit": "1".repeat(40)}));
    fixture.refuses(&missing, &["cannot fetch the commit 1111", "no such commit"]);
    let remote = with(&missing, json!({"repository": format!("{}/upstream", daemon(&fixture))}));
    fixture.refuses(&remote, &["its branch \"main\" has no such commit"]);
    fixture.refuses(&with(&remote, json!({"branch": "gone"})), &["remote ref gone"]);
    assert_eq!(fixture.kept("."), "");
}

#[test]
fn an_address_or_a_branch_never_becomes_a_command() {
    let fixture = RepoFixture::new();
    let (source, _) = upstream(&fixture);
    let touch = format!("touch {}", fixture.path("ran").display());
    let option = format!("--upload-pack={touch};");
    fixture
        .refuses(&with(&source, json!({"repository": format!("ext::{touch}")})), &["not allowed"]);
    fixture.refuses(&with(&source, json!({"repository": option})), &["git failed"]);
    fixture.refuses(
        &with(&source, json!({"repository": "./none", "branch": option})),
        &["git failed"],
    );
    assert!(!fixture.path("ran").exists());
}

#[test]
fn every_kind_of_checkout_gives_the_committed_tree() {
    let fixture = RepoFixture::new();
    upstream(&fixture);
    fixture.sh("git clone -q --depth 1 file://$PWD/upstream shallow
        git clone -q -c core.autocrlf=true upstream crlf; grep -q \"$(printf '\\r')\" crlf/sub/file
        git -C upstream worktree add -q ../linked; echo uncommitted > upstream/sub/new");
    let expected = fixture.sh("git -C upstream rev-parse HEAD:sub");
    for checkout in ["upstream", "shallow", "crlf", "linked"] {
        let source = to_git(&format!("{checkout}/sub"));
        assert_eq!(fixture.tree(&source), expected, "{checkout}");
        assert_eq!(fixture.listing(&source), "100644 file");
    }
    fixture.sh("mkdir upstream/untracked");
    fixture.refuses(
        &to_git("upstream/untracked"),
        &["no directory \"untracked\"", "what is committed"],
    );
}

/// Makes git see these settings as the user's own.
fn set_git_settings(fixture: &mut RepoFixture, text: &str) {
    std::fs::write(fixture.path("gitconfig"), text).unwrap();
    let variable = format!("GIT_CONFIG_GLOBAL={}", fixture.path("gitconfig").display());
    fixture.settings.git.launcher = vec!["env".into(), variable];
}

fn take_warnings(fixture: &RepoFixture) -> String {
    let messages = std::mem::take(&mut *fixture.log.0.lock().unwrap());
    messages.into_iter().filter(|(level, _)| *level == Level::Warning).map(|it| it.1).collect()
}

/// Checks that a repository which was made with these options serves as any other.
fn check_format(options: &str) {
    let fixture = RepoFixture::new();
    let fill =
        "mkdir -p sub/deep; echo 1 > sub/file; echo 2 > sub/deep/tool; chmod +x sub/deep/tool
        ln -s file sub/link; echo 3 > top; git add .; git commit -qm 1; git tag -am 1 v1";
    let expected =
        fixture.sh(&format!("git init -q usual; cd usual; {fill}; git rev-parse HEAD:sub"));
    let ids = fixture
        .sh(&format!("git init -q -b main {options} new; cd new; {fill}; git rev-parse HEAD v1"));

    assert_eq!(fixture.tree(&to_git("new/sub")), expected);
    let resolved = special(&to_git("new/sub"), "resolve-completely");
    assert_eq!(fixture.listing(&resolved), "100755 deep/tool\n100644 file\n100644 link");
    fixture.sh("echo changed > new/top; echo untracked > new/sub/other; touch new/sub/file");
    assert_eq!(
        (fixture.tree(&to_git("new/sub")), take_warnings(&fixture)),
        (expected.clone(), "".into())
    );
    fixture.sh("echo changed > new/sub/file; git -C new rm -q sub/link");
    assert_eq!(fixture.tree(&to_git("new/sub")), expected);
    let warning = take_warnings(&fixture);
    assert!(warning.ends_with("without the changes to \"sub/file\" and 1 more"), "{warning}");
    fixture.sh("mkdir new/untracked");
    fixture.refuses(&to_git("new/untracked"), &["no directory \"untracked\"", "what is committed"]);

    for url in ["./new".into(), format!("{}/new", daemon(&fixture))] {
        let source = |id| json!({"type": "git", "repository": url, "branch": "main", "commit": id, "subdir": "sub"});
        for id in ids.lines() {
            fixture.sh("chmod -R u+w build; rm -r build");
            assert_eq!(fixture.tree(&source(id)), expected, "{url} {id}");
        }
        let config = json!({"repositories": {"lib": {"repository": source("")}}}).to_string();
        let config = fixture.configuration(&config);
        let updated =
            belljar_repos::update(&config, &["lib".into()], &fixture.settings, &fixture.log);
        let head = ids.lines().next().unwrap();
        assert_eq!(updated.unwrap()["repositories"]["lib"]["repository"], source(head));
    }
}

#[test]
fn a_repository_of_the_usual_format_serves() {
    check_format("--object-format=sha1");
}

#[test]
fn a_sha256_repository_serves() {
    check_format("--object-format=sha256");
}

#[test]
#[ignore = "needs git 2.45"]
fn a_reftable_repository_serves() {
    check_format("--ref-format=reftable");
    check_format("--ref-format=reftable --object-format=sha256");
}

#[test]
fn no_command_in_a_checkouts_own_settings_is_run() {
    for setting in ["core.fsmonitor", "filter.own.clean"] {
        let fixture = RepoFixture::new();
        fixture.sh(&format!(
            "git init -q --object-format=sha256 new; cd new; echo '* filter=own' > .gitattributes
            echo 1 > file; git add .; git commit -qm 1; echo 2 > file
            git config {setting} \"touch $PWD/ran; cat\""
        ));
        fixture.tree(&to_git("new"));
        assert!(!fixture.path("new/ran").exists(), "{setting}");
    }
}

#[test]
fn git_may_be_set_to_use_only_bare_repositories_that_are_named() {
    let mut fixture = RepoFixture::new();
    let (source, tree) = upstream(&fixture);
    set_git_settings(&mut fixture, "[safe]\nbareRepository = explicit");
    let url = format!("{}/upstream", daemon(&fixture));
    assert_eq!(fixture.tree(&with(&source, json!({"repository": url}))), tree);
}

#[test]
#[ignore = "needs root, to give a directory away"]
fn git_decides_whether_the_checkout_of_another_user_is_safe() {
    let mut fixture = RepoFixture::new();
    upstream(&fixture);
    let expected = fixture.sh("git -C upstream rev-parse HEAD:sub; chown -R 12345 upstream");
    set_git_settings(&mut fixture, "");
    fixture.refuses(&to_git("upstream/sub"), &["--add safe.directory"]);
    set_git_settings(&mut fixture, "[safe]\ndirectory = *");
    assert_eq!(fixture.tree(&to_git("upstream/sub")), expected);
}

#[test]
fn a_partial_clone_is_used_only_for_what_it_has() {
    let mut fixture = RepoFixture::new();
    let (source, tree) = upstream(&fixture);
    let url = format!("{}/upstream", daemon(&fixture));
    let head = fixture.sh(&format!(
        "git -C upstream config uploadpack.allowFilter true
        git clone -q --filter=blob:none {url} mine; git -C mine rev-parse HEAD"
    ));
    fixture.settings.locations.checkouts.insert(url.clone(), fixture.path("mine"));
    let source = with(&source, json!({"repository": url}));
    let checked_out = fixture.root(&with(&source, json!({"commit": head}))).unwrap();
    assert_eq!(checked_out[2], json!(fixture.path("mine")));
    let earlier = fixture.root(&source).unwrap();
    assert_eq!(earlier[1], tree);
    assert_ne!(earlier[2], checked_out[2]);

    fixture.sh(&format!("git clone -q --filter=blob:none --sparse {url} sparse"));
    fixture.tree(&to_git("sparse"));
    assert_eq!(take_warnings(&fixture), "");
    let objects = belljar_store::GitObjects::open(&fixture.path("sparse")).unwrap();
    let error = objects.check_complete(tree.parse().unwrap()).unwrap_err();
    assert!(error.to_string().contains("it is a partial clone"), "{error}");
}

#[test]
fn a_subdir_in_a_submodule_says_so() {
    let fixture = RepoFixture::new();
    let (source, _) = upstream(&fixture);
    let commit = fixture
        .sh("cd upstream; git update-index --add --cacheinfo 160000,$(git rev-parse HEAD),module
        git commit -qm 3; git rev-parse HEAD");
    let url = format!("{}/upstream", daemon(&fixture));
    let source = with(&source, json!({"commit": commit, "repository": url}));
    assert_eq!(fixture.tree(&source), fixture.sh("git -C upstream rev-parse HEAD^{tree}"));
    fixture.refuses(
        &with(&source, json!({"subdir": "module/src"})),
        &["\"module\" is a git submodule"],
    );
}

#[test]
fn update_changes_the_commit_and_nothing_else() {
    let fixture = RepoFixture::new();
    let (source, _) = upstream(&fixture);
    let file = json!({"type": "file", "path": "."});
    let mut config = json!({"note": 1, "repositories": {"lib": {"repository": source}, "own": {"repository": file}}});
    let configuration = fixture.configuration(&config.to_string());
    let update = |name: &str| {
        belljar_repos::update(&configuration, &[name.into()], &fixture.settings, &fixture.log)
    };
    config["repositories"]["lib"]["repository"]["commit"] =
        fixture.sh("git -C upstream rev-parse HEAD").into();
    assert_eq!(update("lib").unwrap(), config);
    assert!(update("own").unwrap_err().to_string().contains("only a \"git\" repository"));
    assert!(update("lbi").unwrap_err().to_string().contains("did you mean \"lib\"?"));
}

#[test]
fn the_command_of_a_git_tree_needs_leave_and_is_checked() {
    let mut fixture = RepoFixture::new();
    upstream(&fixture);
    let id = fixture.sh("git -C upstream rev-parse HEAD:sub");
    let script = format!(
        "touch {:?}; mkdir -p a/b; echo $WORD | tee a/b/file; echo junk > j",
        fixture.path("ran")
    );
    let source = json!({"type": "git tree", "id": id, "cmd": ["/bin/sh", "-c", script], "env": {"WORD": "two"}});
    fixture.refuses(&source, &["mkdir -p a/b", "--allow-fetch-commands"]);
    assert!(!fixture.path("ran").exists());

    fixture.settings.allow_commands = true;
    fixture.refuses(
        &with(&source, json!({"env": {"WORD": "other"}})),
        &["did not write the tree", "other"],
    );
    assert_eq!(fixture.kept("."), "");
    assert_eq!(fixture.listing(&source), "100644 file");
    assert_eq!(fixture.kept("belljar-repos").lines().count(), 3, "a blob, a tree and a record");

    fixture.settings.allow_commands = false;
    assert_eq!(fixture.tree(&source), id);
}
