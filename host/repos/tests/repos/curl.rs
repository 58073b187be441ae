//! Addresses, redirects, proxies and passwords are treated as curl treats them.

use std::fs;
use std::process::Command;

use belljar_repos::{DownloadTls, Downloader};

use crate::fixture::RepoFixture;
use crate::server::{exchange, listen, response};

const NETRC: &str = r#"# machine localhost login commented
macdef init
machine localhost login macro password macro

machine LOCALHOST
    login me password "s e#\"cret"
machine localhost login other password pass
"#;

/// Each row has variables, an address, and what must arrive: who answered, to which request, and
/// with which passwords. `HOST` and `PROXY` are on loopback, and `NAME` is `HOST` by its name.
const SCENARIOS: &[(&str, &str, &str)] = &[
    ("", "HOST/a", "server /a"),
    ("", "HTTP://HOST/a/../b?c=d#e", "server /b?c=d"),
    ("", "http://HOST?a", "server /?a"),
    ("", "file://DIR/my%20file", "content"),
    ("", "file://localhostDIR/my%20file", "content"),
    ("", "file:DIR/my%20file", "content"),
    ("", "http://HOST/redirect/relative", "server /up?a=b"),
    ("", "http://HOST/redirect/space", "server /a%20b"),
    ("", "http://HOST/redirect/unicode", "server /%c3%b6"),
    ("", "http://HOST/redirect/latin", "server /%f6"),
    ("", "http://HOST/redirect/file", "refused"),
    ("", "http://a%40b:p%3Aw@HOST/a", "server /a YUBiOnA6dw=="),
    ("", "http://u:p@HOST/redirect/relative", "server /up?a=b dTpw"),
    ("", "http://u:p@HOST/redirect/absolute", "server /a dTpw"),
    ("", "http://u:p@NAME/redirect/absolute", "server /a"),
    ("", "http://NAME/a", "server /a bWU6cyBlIyJjcmV0"),
    ("", "http://other@NAME/a", "server /a b3RoZXI6cGFzcw=="),
    ("", "http://HOST/redirect/by-name", "server /a bWU6cyBlIyJjcmV0"),
    ("", "http://NAME/redirect/absolute", "server /a"),
    ("http_proxy=http://PROXY", "http://HOST/a", "proxy http://HOST/a"),
    ("http_proxy=PROXY", "http://HOST/a", "proxy http://HOST/a"),
    ("ALL_PROXY=PROXY", "http://HOST/a", "proxy http://HOST/a"),
    ("https_proxy=PROXY", "http://HOST/a", "server /a"),
    ("http_proxy=PROXY;HTTP_PROXY=HOST", "http://HOST/a", "proxy http://HOST/a"),
    ("http_proxy=a%40b:p%3Aw@PROXY/", "http://HOST/a", "proxy http://HOST/a YUBiOnA6dw=="),
    ("http_proxy=http://u:p@PROXY", "http://HOST/redirect/absolute", "proxy http://HOST/a dTpw"),
    ("http_proxy=PROXY;no_proxy=*", "http://HOST/a", "server /a"),
    ("http_proxy=PROXY;no_proxy=other, 127.0.0.1", "http://HOST/a", "server /a"),
    ("http_proxy=PROXY;NO_PROXY=127.0.0.0/8", "http://HOST/a", "server /a"),
    ("http_proxy=PROXY;no_proxy=127.1.0.0/16;NO_PROXY=*", "http://HOST/a", "proxy http://HOST/a"),
    ("http_proxy=PROXY;no_proxy=.localhost", "http://u:p@NAME/a", "server /a dTpw"),
    ("http_proxy=PROXY;no_proxy=host", "http://u:p@NAME/a", "proxy http://NAME/a dTpw"),
];

/// Starts a server that repeats its name and each request. Its redirects lead to `origin`, or to
/// itself.
fn echo(name: &'static str, origin: Option<u16>) -> u16 {
    listen(move |stream| {
        let port = origin.unwrap_or(stream.local_addr().unwrap().port());
        exchange(stream, |target, head| {
            let location: Vec<u8> = match target.split_once("/redirect/").map(|(_, kind)| kind) {
                Some("relative") => "../up?a=b".into(),
                Some("space") => "/a b".into(),
                Some("unicode") => "/ö".into(),
                Some("latin") => b"/\xF6".into(),
                Some("file") => "file:///dev/null".into(),
                Some("absolute") => format!("http://127.0.0.1:{port}/a").into(),
                Some(_) => format!("http://localhost:{port}/a").into(),
                None => {
                    let passwords = head.iter().filter_map(|line| line.split_once(": Basic "));
                    let words = [name, target].into_iter().chain(passwords.map(|it| it.1));
                    let text = Vec::from_iter(words).join(" ");
                    // Hex digits may be in either case.
                    let text = text.replace("%C3%B6", "%c3%b6").replace("%F6", "%f6");
                    return response("200 OK", text.as_bytes());
                }
            };
            let start =
                b"HTTP/1.1 302 Found\r\nConnection: close\r\nContent-Length: 0\r\nLocation: ";
            [start, &location[..], b"\r\n\r\n"].concat()
        });
    })
}

type Variables<'a> = [(&'a str, &'a str)];

fn check_scenarios(download: impl Fn(&RepoFixture, &Variables, &str) -> Option<String>) {
    let (fixture, port) = (RepoFixture::new(), echo("server", None));
    let proxy = format!("127.0.0.1:{}", echo("proxy", Some(port)));
    fs::write(fixture.path("my file"), "content").unwrap();
    fs::write(fixture.path(".netrc"), NETRC).unwrap();
    let directory = fixture.path("");
    let fill = |text: &str| {
        text.replace("HOST", &format!("127.0.0.1:{port}"))
            .replace("NAME", &format!("localhost:{port}"))
            .replace("PROXY", &proxy)
            .replace("DIR/", directory.to_str().unwrap())
    };
    for (settings, url, expected) in SCENARIOS {
        let pairs = settings.split(';').filter_map(|pair| pair.split_once('='));
        let filled = Vec::from_iter(pairs.map(|(name, value)| (name, fill(value))));
        let mut variables = Vec::from_iter(filled.iter().map(|(name, value)| (*name, &**value)));
        variables.push(("HOME", directory.to_str().unwrap()));
        let found = download(&fixture, &variables, &fill(url)).unwrap_or("refused".into());
        assert_eq!(found, fill(expected), "{settings} {url}");
    }
}

fn download(fixture: &RepoFixture, variables: &Variables, url: &str) -> Option<String> {
    let variable = |name: &str| Some(variables.iter().find(|it| it.0 == name)?.1.to_owned());
    let downloader = Downloader::with_variables(&DownloadTls::default(), &variable).unwrap();
    let mut file = tempfile::tempfile().unwrap();
    downloader.download(url, &mut file, &fixture.log).ok()?;
    std::io::read_to_string(file).ok()
}

#[test]
fn downloads_give_what_curl_gives() {
    check_scenarios(download);
}

#[test]
#[ignore = "needs curl"]
fn curl_does_give_that() {
    check_scenarios(|_, variables, url| {
        let mut curl = Command::new("curl");
        curl.env_clear().envs(variables.iter().copied());
        let output = curl.args(["-q", "-fsL", "--netrc-optional", url]).output().unwrap();
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
    });
}

#[test]
fn the_default_password_goes_to_nobody() {
    let (fixture, port) = (RepoFixture::new(), echo("server", None));
    let netrc = fixture.path("netrc");
    fs::write(&netrc, "machine 127.0.0.1 login u password p default login me password secret")
        .unwrap();
    let variables = [("NETRC", netrc.to_str().unwrap())];
    let answer = |host| download(&fixture, &variables, &format!("http://{host}:{port}/")).unwrap();
    assert_eq!([answer("127.0.0.1"), answer("localhost")], ["server / dTpw", "server /"]);
}

#[test]
fn a_proxy_that_does_not_answer_is_named_without_its_password() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let variable = |name: &str| (name == "http_proxy").then(|| format!("http://u:secret@{closed}"));
    let downloader = Downloader::with_variables(&DownloadTls::default(), &variable).unwrap();
    let (mut file, log) = (tempfile::tempfile().unwrap(), belljar_report::Silent);
    let error = downloader.download(&format!("http://{closed}/"), &mut file, &log).unwrap_err();
    assert!(error.to_string().contains(&format!("the proxy http://u:***@{closed}")), "{error}");
}

#[test]
fn a_proxy_that_cannot_be_used_is_not_passed_by() {
    let variable = |name: &str| (name == "all_proxy").then(|| "gopher://u:secret@localhost".into());
    let error = Downloader::with_variables(&DownloadTls::default(), &variable).err().unwrap();
    assert_eq!(error.to_string(), "the proxy gopher://u:***@localhost is invalid");
}
