use std::fs;
use std::sync::Arc;

use belljar_store::{Hash, Kind};
use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};
use serde_json::{Value, json};
use sha2::{Digest, Sha256, Sha512};

use crate::archives::sample;
use crate::fixture::{RepoFixture, with};
use crate::server::{HttpServer, exchange, listen, response};

fn archive_at(url: &str) -> Value {
    json!({"type": "zip", "content": Hash::of(Kind::File, &sample("zip")).to_string(), "fetch": url})
}

/// Starts a server that behaves as the start of each path says.
fn server() -> HttpServer {
    let mut flaky = ["503 Busy", "200 OK"].into_iter();
    HttpServer::start(move |path| match path.split('/').nth(1).unwrap() {
        "good" => response("200 OK", &sample("zip")),
        "wrong" => response("200 OK", b"something else"),
        "moved" => response("302 Found\r\nLocation: /good/x.zip", b""),
        "loop" => response("302 Found\r\nLocation: /loop/x.zip", b""),
        "flaky" => response(flaky.next().unwrap(), &sample("zip")),
        "dropped" => response("200 OK", &sample("zip"))[..300].to_vec(),
        "silent" => Vec::new(),
        "endless" => b"HTTP/1.1 200 OK\r\nContent-Length: 99999999999\r\n\r\nx".to_vec(),
        _ => response("404 Not Found", b""),
    })
}

#[test]
fn a_second_set_up_asks_no_server() {
    let (fixture, server) = (RepoFixture::new(), server());
    let source = json!({"repository": archive_at(&server.url("/moved/x.zip"))});
    let in_subdir =
        json!({"repository": with(&source["repository"], json!({"subdir": "pkg-1.0"}))});
    let repositories = json!({"a": source, "b": source, "c": in_subdir});
    let first = fixture.set_up(repositories.clone()).unwrap();
    assert_eq!(server.requests(), ["/moved/x.zip", "/good/x.zip"]);
    fixture.sh("chmod -R u+w build; rm -r build/belljar-store");
    assert_eq!(fixture.set_up(repositories).unwrap(), first);
    assert_eq!(server.requests(), [""; 0]);
}

#[test]
fn a_busy_server_is_asked_again() {
    let server = server();
    RepoFixture::new().tree(&archive_at(&server.url("/flaky/x.zip")));
    assert_eq!(server.requests(), ["/flaky/x.zip"; 2]);
}

#[test]
fn each_failure_is_named_and_nothing_is_kept() {
    let (fixture, server) = (RepoFixture::new(), server());
    fs::write(fixture.path("x.zip"), "stale").unwrap();
    let mirrors = ["/wrong", "/dropped", "/loop", "/endless"].map(|path| server.url(path));
    let with_password = server.url("/missing/x.zip").replace("//", "//me:secret@");
    let source = with(&archive_at(&with_password), json!({"mirrors": mirrors}));
    let error = fixture.refuses(
        &source,
        &[
            &format!("{}: its \"content\" is", fixture.path("x.zip").display()),
            "me:***@127.0.0.1",
            "status 404",
            "/wrong: its \"content\" is",
            "/dropped: the transfer broke off",
            "too many redirects",
            "larger than 16 GiB",
        ],
    );
    assert!(!error.contains("secret"), "{error}");
    assert_eq!(server.requests().iter().filter(|path| *path == "/dropped").count(), 3);
    assert_eq!(fixture.kept("."), "");
}

#[test]
fn a_connection_that_closes_without_an_answer_is_an_error() {
    RepoFixture::new().refuses(&archive_at(&server().url("/silent")), &["connection was dropped"]);
}

#[test]
fn checksums_are_verified_before_use() {
    let (fixture, server) = (RepoFixture::new(), server());
    let source = archive_at(&server.url("/good/x.zip"));
    let sha256 = hex::encode_upper(Sha256::digest(sample("zip")));
    let sha512 = hex::encode(Sha512::digest(sample("zip")));
    fixture.refuses(&with(&source, json!({"sha256": "00"})), &["\"sha256\" is", "not 00"]);
    fixture.refuses(&with(&source, json!({"sha256": sha256, "sha512": "00"})), &[&sha512]);
    assert_eq!(fixture.kept("."), "");
    fixture.tree(&with(&source, json!({"sha256": sha256, "sha512": sha512})));
}

#[test]
fn local_mirrors_come_first_and_then_preferred_hosts() {
    let (mut fixture, server) = (RepoFixture::new(), server());
    let primary = server.url("/missing/primary");
    let by_name = server.url("/wrong/preferred").replace("127.0.0.1", "localhost");
    let mirrors = [server.url("/good/mirror"), by_name, server.url("/good/spare")];
    let locations = &mut fixture.settings.locations;
    locations.local_mirrors.insert(primary.clone(), vec![server.url("/missing/local")]);
    locations.preferred_hosts = vec!["unused.invalid".into(), "localhost".into()];
    fixture.tree(&with(&archive_at(&primary), json!({"mirrors": mirrors})));
    let order = ["/missing/local", "/wrong/preferred", "/missing/primary", "/good/mirror"];
    assert_eq!(server.requests(), order);
}

/// Starts a server with a certificate that signs itself. Returns its archive, and the certificate.
fn tls_server(parameters: &CertificateParams) -> (Value, String) {
    let key = KeyPair::generate().unwrap();
    let certificate = parameters.self_signed(&key).unwrap();
    let key = key.serialize_der().try_into().unwrap();
    #[allow(deprecated, reason = "ring is the only provider that is built")]
    let config = rustls::ServerConfig::builder().with_no_client_auth();
    let config = Arc::new(config.with_single_cert(vec![certificate.der().clone()], key).unwrap());
    let port = listen(move |socket| {
        let connection = rustls::ServerConnection::new(config.clone()).unwrap();
        exchange(rustls::StreamOwned::new(connection, socket), |_, _| {
            response("200 OK", &sample("zip"))
        });
    });
    (archive_at(&format!("https://127.0.0.1:{port}/x.zip")), certificate.pem())
}

#[test]
fn a_certificate_has_to_be_trusted() {
    let (source, pem) = tls_server(&CertificateParams::new(["127.0.0.1".into()]).unwrap());
    let mut fixture = RepoFixture::new();
    fixture.refuses(&source, &["certificate"]);
    fs::write(fixture.path("ca.pem"), pem).unwrap();
    fixture.settings.tls.ca_bundle = Some(fixture.path("ca.pem"));
    fixture.tree(&source);

    let mut fixture = RepoFixture::new();
    fixture.settings.tls.skip_verification = true;
    fixture.tree(&source);
}

#[test]
fn a_certificate_that_only_openssl_accepts_comes_with_the_command_for_another() {
    let mut authority = CertificateParams::new(["127.0.0.1".into()]).unwrap();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let nameless = CertificateParams::default();
    for (parameters, reason) in [(authority, "an authority's"), (nameless, "no subjectAltName")] {
        let (mut fixture, (source, pem)) = (RepoFixture::new(), tls_server(&parameters));
        fs::write(fixture.path("ca.pem"), pem).unwrap();
        fixture.settings.tls.ca_bundle = Some(fixture.path("ca.pem"));
        fixture.refuses(&source, &[reason, "openssl req -x509"]);
    }
}
