//! Certificates and tokens.

use belljar_remote::wire::re;
use prost::Message;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::json;
use tonic::Status;

use super::proxy::Proxy;
use super::server::{Program, Server};
use super::{LAST, chain};
use crate::project::{BELLJAR, Project, Ran};

/// Writes `NAME/ca.pem`, and certificates with keys that it signed for a server and a client.
pub fn write_authority(project: &Project, name: &str) {
    let named = |common_name: String| {
        let mut parameters = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        parameters.distinguished_name.push(DnType::CommonName, common_name);
        parameters
    };
    let mut parameters = named(name.to_owned());
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
    project.write(format!("{name}/ca.pem"), authority.pem());
    for role in ["server", "client"] {
        let key = KeyPair::generate().unwrap();
        let certificate = named(role.to_owned()).signed_by(&key, &authority).unwrap();
        project.write(format!("{name}/{role}.pem"), certificate.pem());
        project.write(format!("{name}/{role}.key"), key.serialize_pem());
    }
}

const TRUSTING: &str = "--tls-ca-cert team/ca.pem";
const MEMBER: &str = "--tls-client-cert team/client.pem --tls-client-key team/client.key";
const STRANGER: &str = "--tls-client-cert other/client.pem --tls-client-key other/client.key";

/// Starts a server of the team, and gives a way to build on it with some flags.
fn builder_with_tls(program: Program) -> impl Fn(&[&str]) -> Ran {
    let project = chain();
    write_authority(&project, "team");
    write_authority(&project, "other");
    let file = |name: &str| project.path("team").join(name).to_str().unwrap().to_owned();
    let [authority, certificate, key] = ["ca.pem", "server.pem", "server.key"].map(file);
    let tls =
        ["--tls-ca-cert", &authority, "--tls-server-cert", &certificate, "--tls-server-key", &key];
    let server = Server::start(program, &tls);
    move |flags: &[&str]| {
        let flags: Vec<_> = flags.iter().flat_map(|flag| flag.split(' ')).collect();
        project.remotely(&server.address, &flags, &["build", "-p"])
    }
}

#[test]
fn a_client_without_the_right_certificate_is_refused() {
    let build = builder_with_tls(Program::Belljar);
    build(&[TRUSTING, MEMBER]).succeeds().prints(LAST);
    for flags in [&[][..], &[TRUSTING], &[TRUSTING, STRANGER]] {
        build(flags).exits(16).logs("the connection failed").logs("TLS").prints("");
    }
    build(&["--tls-ca-cert other/ca.pem", MEMBER]).exits(16).logs("invalid peer certificate");
    build(&["--tls-client-cert team/client.pem"]).exits(1).logs("needs its key");
    build(&["--tls-ca-cert team/client.key"]).exits(1).logs("client.key has no certificate");
}

#[test]
#[ignore = "needs justbuild"]
fn just_execute_is_reached_over_tls_if_it_is_trusted() {
    let build = builder_with_tls(Program::Just);
    build(&[TRUSTING, MEMBER]).succeeds().prints(LAST);
    build(&["--tls-ca-cert other/ca.pem", MEMBER]).exits(16).logs("invalid peer certificate");
}

/// justbuild's tutorial makes such certificates.
#[test]
#[ignore = "needs openssl 3.0"]
fn a_certificate_of_version_1_comes_with_a_command_that_makes_a_good_one() {
    let project = chain();
    project.shell(
        "openssl req -x509 -nodes -newkey rsa:2048 -keyout ca.key -out ca.crt -subj /CN=ca
        openssl req -new -nodes -newkey rsa:2048 -keyout old.key -out old.csr -subj /CN=localhost
        openssl x509 -req -in old.csr -CA ca.crt -CAkey ca.key -set_serial 0 -out old.crt",
    );
    let serve = ["execute", "--tls-server-cert", "old.crt", "--tls-server-key", "old.key"];
    let refusal = project.belljar(&serve).logs("X.509 version 1").stderr;
    let command = refusal.lines().find(|line| line.contains("openssl req")).unwrap();
    project.shell(&command.replace("DNS:HOST", "IP:127.0.0.1"));

    let [certificate, key] =
        ["new.crt", "new.key"].map(|it| project.path(it).display().to_string());
    let tls = ["--tls-server-cert", &certificate, "--tls-server-key", &key];
    let server = Server::start(Program::Belljar, &tls);
    let build = |certificate, key| {
        let tls =
            ["--tls-ca-cert", "ca.crt", "--tls-client-cert", certificate, "--tls-client-key", key];
        project.remotely(&server.address, &tls, &["build", "-p"])
    };
    build("old.crt", "old.key").exits(1).logs(command.trim());
    build("new.crt", "new.key").succeeds().prints(LAST);
}

#[test]
fn every_call_names_the_tool_the_invocation_and_any_action() {
    let (server, project) = (Server::start(Program::Belljar, &[]), chain());
    let proxy = Proxy::start(&server.address, super::proxy::Call::forward);
    let invocations = || {
        project.remotely(&proxy.address, &[], &["build", "-p"]).succeeds();
        let mut ids = Vec::new();
        for call in proxy.take_calls() {
            let header =
                call.headers.get_bin("build.bazel.remote.execution.v2.requestmetadata-bin");
            let metadata =
                re::RequestMetadata::decode(header.unwrap().to_bytes().unwrap()).unwrap();
            assert_eq!(metadata.tool_details.unwrap().tool_name, "belljar");
            if call.method() == "Execute" {
                let action = call.request::<re::ExecuteRequest>().action_digest.unwrap();
                assert_eq!(metadata.action_id, action.hash);
            }
            ids.push(metadata.tool_invocation_id);
        }
        ids.dedup();
        ids
    };
    let (first, second) = (invocations(), invocations());
    assert_eq!((first.len(), second.len()), (1, 1));
    assert_ne!(first, second);
}

#[test]
fn a_token_goes_with_every_call_and_into_no_log() {
    const TOKEN: &str = "Bearer s3cr3t==";
    let (server, project) = (Server::start(Program::Belljar, &[]), chain());
    let proxy = Proxy::start(&server.address, |call| match call.headers.get("authorization") {
        Some(token) if token == TOKEN => call.forward(),
        _ => Err(Status::unauthenticated("who is this?")),
    });
    project.write(
        "repos.json",
        r#"{"repositories": {"": {"repository": {"type": "file", "path": "."}}}}"#,
    );
    project.write("headers", format!("\u{feff}# for the team\r\n\r\nAuthorization: {TOKEN}\r\n"));
    project.write("bare", TOKEN);
    let directory = json!({"root": "home", "path": "logs"});
    let logs =
        json!({"directory": directory, "metadata": "meta.json", "--profile": "profile.json"});
    project.write("../home/.just-mrrc", json!({"invocation log": logs}).to_string());
    let build = |flag, value: &str| {
        let mut command = project.command(BELLJAR);
        command.env("TOKEN", TOKEN).args([
            "as",
            "just-mr",
            "--log-limit",
            "6",
            "-r",
            &proxy.address,
        ]);
        let ran = project.run(command.args([flag, value, "build", "-p"]));
        assert!(!ran.stderr.contains("s3cr3t"), "{}", ran.stderr);
        ran
    };
    build("--remote-header", &format!("authorization={TOKEN}")).succeeds().prints(LAST);
    build("--remote-header-env", "authorization=TOKEN").succeeds();
    build("--remote-header-file", "headers").succeeds();
    build("--remote-header", "other=value").exits(16).logs("Unauthenticated: who is this?");
    build("--remote-header-file", "bare").logs("bare, line 1");
    build("--remote-header", TOKEN).logs("a header's name");
    assert_eq!(project.shell("grep -rl s3cr3t ../home | wc -l"), "0");
}

#[test]
fn a_project_cannot_choose_the_endpoint() {
    let (server, project) = (Server::start(Program::Belljar, &[]), chain());
    let proxy = Proxy::start(&server.address, super::proxy::Call::forward);
    let overlay = json!({"rc files": [{"root": "workspace", "path": "rc.json"}]});
    project.write("../home/.just-mrrc", overlay.to_string());
    project.write("rc.json", json!({"remote execution": {"address": proxy.address}}).to_string());
    project.belljar(&["build"]).succeeds().logs("this is ignored");
    assert!(proxy.take_calls().is_empty());
    project.belljar(&["build", "--allow-fetch-commands"]).succeeds();
    assert!(!proxy.take_calls().is_empty());
}
