//! `--sign-key` and `verify --key`.

use serde_json::json;

use crate::project::{BELLJAR, Project, Ran, checkers};

const TARGETS: &str = r#"{"all": {"type": "generic", "out_dirs": ["d"],
    "cmds": ["mkdir -p d; echo 1 >d/tool; echo ran >&2"]}}"#;
const ED25519: &str = "openssl genpkey -algorithm ed25519";
const P256: &str = "openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256";

fn sign(project: &Project, key: &str) -> Ran {
    project.belljar(&["install", "-o", "out", "--provenance", "signed", "--sign-key", key])
}

fn check(project: &Project, file: &str, key: &str) -> Ran {
    project.belljar(&["verify", "--no-build", "--key", key, file, "out/d/tool"])
}

#[test]
fn only_the_signed_statement_with_its_key_gets_anything_built() {
    for algorithm in [&rcgen::PKCS_ED25519, &rcgen::PKCS_ECDSA_P256_SHA256] {
        let project = Project::with_targets(TARGETS);
        for name in ["ours", "other"] {
            let pair = rcgen::KeyPair::generate_for(algorithm).unwrap();
            project.write(name, pair.serialize_pem());
            project.write(format!("{name}.pub"), pair.public_key_pem());
        }
        sign(&project, "ours").succeeds();
        let verify = |file, key| project.belljar(&["verify", file, "--key", key]);
        let refused = |file, key, message| {
            let ran = verify(file, key).exits(3).logs(message);
            assert!(!ran.stderr.contains("Rebuilding"), "{}", ran.stderr);
        };
        verify("signed", "ours.pub").succeeds().logs("signed with the key").logs("Verified");
        project.belljar(&["verify", "signed"]).succeeds().logs("not checked without --key");
        refused("signed", "other.pub", "signed is not signed with the key other.pub");
        project.shell("cat other.pub ours.pub >both.pub");
        check(&project, "signed", "both.pub").succeeds();

        project.belljar(&["build", "--provenance", "plain"]).succeeds();
        refused("plain", "ours.pub", "plain is not signed");
        let signed = project.read_json("signed");
        assert_eq!(signed["payload"], project.shell("base64 -w0 plain"));
        let url_safe = signed["signatures"][0]["sig"].as_str().unwrap();
        let url_safe = url_safe.replace('+', "-").replace('/', "_").replace('=', "");
        for (key, value, code) in [
            ("payload", json!(project.shell("sed s/tool/fool/ plain | base64 -w0")), 3),
            ("signatures", json!([]), 3),
            ("signatures", json!([{"sig": ""}, {"keyid": "any", "sig": url_safe}]), 0),
            ("signatures", json!([{"sig": "?"}]), 1),
            ("payloadType", json!("text/plain"), 1),
        ] {
            let mut changed = signed.clone();
            changed[key] = value;
            project.write("changed", changed.to_string());
            check(&project, "changed", "ours.pub").exits(code);
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn keys_work_as_openssl_writes_them_and_as_people_save_them() {
    let project = Project::with_targets(TARGETS);
    for make in [
        ED25519,
        P256,
        "openssl ecparam -name prime256v1 -genkey",
        &format!("{P256} -text"),
        &format!("{ED25519} | sed 's/$/\\r/'"),
        &format!("{ED25519} >k; openssl req -x509 -key k -subj /CN=test; cat k"),
    ] {
        project.shell(&format!("({make}) >key; openssl pkey -in key -pubout >key.pub"));
        sign(&project, "key").succeeds();
        check(&project, "signed", "key.pub").succeeds();
    }
    project.shell("iconv -t UTF-16 key.pub >wide.pub");
    check(&project, "signed", "wide.pub").succeeds();
    project.shell(&format!("cat key | {BELLJAR} build --provenance piped --sign-key /dev/stdin"));
    assert_eq!(project.read("piped"), project.read("signed"));
}

#[test]
#[ignore = "needs openssl"]
fn another_key_is_refused_before_the_build_with_what_to_do() {
    let project = Project::with_targets(TARGETS);
    let sec1 = format!("{P256} | openssl ec");
    for (make, message) in [
        (format!("{ED25519} -aes256 -pass pass:test"), "--sign-key <(openssl pkey -in key)"),
        (format!("{sec1} -aes256 -passout pass:test"), "it is encrypted"),
        (format!("{sec1} -conv_form compressed"), "-conv_form uncompressed"),
        (format!("{sec1} -param_enc explicit"), "-param_enc named_curve"),
        (format!("{sec1} -no_public"), "without its public half"),
        ("openssl ecparam -name secp256k1 -genkey".into(), "another curve"),
        (P256.replace("256", "384"), "another curve"),
        ("openssl genpkey -algorithm x25519".into(), "another algorithm"),
        ("openssl genrsa 1024".into(), "an RSA key"),
        (format!("{ED25519} -outform DER"), "-inform DER"),
        (format!("{ED25519} | openssl pkey -pubout"), "no private key"),
        (format!("{ED25519}; {P256}"), "several private keys"),
        (format!("{P256} | sed 3d"), "damaged"),
        (format!("{P256} | head -3"), "damaged"),
        (format!("{ED25519} | sed 's/PRIVATE/OPENSSH PRIVATE/'"), "OpenSSH's own format"),
    ] {
        project.shell(&format!("({make}) >key"));
        let ran = sign(&project, "key").exits(1).logs("cannot use the key key").logs(message);
        assert!(!ran.stderr.contains("Building"), "{}", ran.stderr);
    }
    let secret = project.shell(&format!("{ED25519} | tee key"));
    check(&project, "signed", "key").exits(1).logs("openssl pkey -in key -pubout");
    let ran = project.belljar(&["build", "--provenance=-", &format!("--sign-key={secret}")]);
    assert!(!ran.exits(1).stderr.contains(secret.lines().nth(1).unwrap()));
    project.belljar(&["build", "--sign-key", "key"]).exits(32).logs("--provenance");
}

#[test]
#[ignore = "needs openssl and cosign: set CHECKERS to what .ci/install-checkers prints"]
fn cosign_accepts_our_envelope_and_we_accept_its() {
    let project = Project::with_targets(TARGETS);
    // In a network namespace of its own, it cannot reach a transparency log.
    let cosign = |arguments: &str| {
        let mut command = project.command("unshare");
        command.arg("-rn").arg(checkers().join("bin/cosign")).env("COSIGN_PASSWORD", "");
        project.run(command.args(arguments.split(' ')))
    };
    let verify =
        "verify-blob-attestation --type slsaprovenance1 --insecure-ignore-tlog --signature signed";
    for make in [ED25519, P256] {
        project.shell(&format!("{make} >key; openssl pkey -in key -pubout >key.pub"));
        sign(&project, "key").succeeds();
        cosign(&format!("{verify} --key key.pub out/d/tool")).succeeds().logs("Verified OK");
    }
    cosign(&format!("{verify} --key key.pub TARGETS")).exits(1).logs("no matching subject");

    cosign("generate-key-pair").succeeds();
    sign(&project, "cosign.key").exits(1).logs("cosign's own format");
    project.belljar(&["build", "--provenance", "plain"]).succeeds();
    let attest = "attest-blob --yes --key cosign.key --statement plain --type slsaprovenance1 \
        --use-signing-config=false --tlog-upload=false out/d/tool";
    for output in ["--bundle theirs", "--new-bundle-format=false --output-signature theirs"] {
        cosign(&format!("{attest} {output}")).succeeds();
        project.belljar(&["verify", "theirs", "--key", "cosign.pub"]).succeeds().logs("Verified");
        check(&project, "theirs", "key.pub").exits(3);
    }
}
