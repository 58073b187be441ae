//! The workflow of `docs/ci.md`, as it stands there.

use super::path_with_belljar;
use crate::project::{Project, checkers, checkout};
use crate::remote::server::{Program, Server};

fn block(language: &str) -> String {
    let page = std::fs::read_to_string(checkout().join("docs/ci.md")).unwrap();
    let (_, rest) = page.split_once(&format!("```{language}\n")).unwrap();
    rest.split_once("```").unwrap().0.into()
}

#[test]
#[ignore = "needs actionlint: set CHECKERS to what .ci/install-checkers prints"]
fn actionlint_accepts_it() {
    let project = Project::new(&[]);
    let lint = |workflow: String| {
        project.write("build.yml", workflow);
        project.run(project.command(checkers().join("bin/actionlint")).arg("build.yml"))
    };
    lint(block("yaml")).succeeds();
    lint(block("yaml").replace("github.event_name", "github.even_name")).exits(1);
}

#[test]
fn a_push_uploads_and_signs_and_a_pull_request_only_reads() {
    let workflow = block("yaml");
    let (_, step) = workflow.split_once("- name: Build\n").unwrap();
    let script = step.split_once("run: |\n").unwrap().1.split_once("\n\n").unwrap().0;
    let server = Server::start(Program::Belljar, &["--accept-results"]);
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let bash = |project: &Project, script: &str, variables: &[(&str, &str)]| {
        let mut bash = project.command("bash");
        bash.env("PATH", path_with_belljar()).envs(variables.iter().copied());
        project.run(bash.args(["-eo", "pipefail", "-c", script]))
    };
    let job = |event: &str, token: &str| {
        let targets =
            r#"{"tool": {"type": "generic", "outs": ["tool"], "cmds": ["echo 1 >tool"]}}"#;
        let project = Project::new(&[("TARGETS", targets), ("key.pub", &key.public_key_pem())]);
        let secret = if event == "push" { key.serialize_pem() } else { String::new() };
        let variables = [
            ("GITHUB_EVENT_NAME", event),
            ("CACHE", &server.address),
            ("CACHE_TOKEN", token),
            ("SIGNING_KEY", &secret),
        ];
        (bash(&project, script, &variables).succeeds(), project)
    };
    job("pull_request", "reader").0.logs("0 cache hits");
    let (ran, release) = job("push", "writer");
    ran.logs("0 results found, 1 uploaded");
    bash(&release, &block("sh"), &[]).succeeds().logs("dist/files/tool");

    let (ran, review) = job("pull_request", "reader");
    ran.logs("1 cache hits");
    assert_eq!(review.read("dist/sbom.cdx.json"), release.read("dist/sbom.cdx.json"));
    bash(&review, &block("sh"), &[]).exits(3).logs("is not signed");
    job("pull_request", "").0.logs("0 cache hits");
}
