//! Reads Ed25519 and P-256 keys from PEM files, and signs and verifies with them.
//!
//! Invariant: no error quotes a key's file, because it may hold a secret.

use std::fs::File;
use std::path::Path;

use belljar_base::text::quoted;
use belljar_json::SourceText;
use belljar_report::{Diagnostic, read_limited};
use pem::Pem;
use ring::rand::SystemRandom;
use ring::signature::{
    ECDSA_P256_SHA256_ASN1, ECDSA_P256_SHA256_ASN1_SIGNING, ECDSA_P256_SHA256_FIXED, ED25519,
    EcdsaKeyPair, Ed25519KeyPair, UnparsedPublicKey, VerificationAlgorithm,
};
use yasna::Tag;
use yasna::models::TaggedDerValue;

const MAX_KEY_BYTES: u64 = 1 << 20;

// These are object identifiers, as DER encodes them.
const OID_ED25519: &[u8] = b"\x2b\x65\x70";
const OID_ELLIPTIC_CURVE: &[u8] = b"\x2a\x86\x48\xce\x3d\x02\x01";
const OID_P256: &[u8] = b"\x2a\x86\x48\xce\x3d\x03\x01\x07";
const OID_RSA: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01";

pub struct SigningKey(KeyPair);

enum KeyPair {
    Ed25519(Ed25519KeyPair),
    P256(EcdsaKeyPair),
}

/// A signature by any one of these keys is accepted, so that a publisher can change keys.
pub struct PublicKeys(Vec<(Algorithm, Vec<u8>)>);

#[derive(Clone, Copy)]
enum Algorithm {
    Ed25519,
    P256,
}

/// This says why a file has no key that can be used.
enum KeyError {
    Unreadable(std::io::Error),
    NotPem,
    Damaged,
    Encrypted,
    /// The key is in a format that only this program reads.
    OwnFormat(&'static str),
    Unsupported(&'static str),
    /// The point is compressed, or the curve is spelt out and not named.
    UnusualEncoding,
    LacksPublicHalf,
    Several,
    Public,
    Private,
    Certificate,
}

impl SigningKey {
    /// Reads a private key in PKCS#8 or SEC1.
    pub fn read(path: &Path) -> Result<Self, Diagnostic> {
        let read = || {
            let mut blocks = blocks(path)?;
            // A certificate or the public half may share the file.
            if blocks.iter().any(is_private) {
                blocks.retain(is_private);
            }
            match &blocks[..] {
                [block] if is_private(block) => key_pair(block),
                [first, ..] if !is_private(first) => Err(KeyError::Public),
                _ => Err(KeyError::Several),
            }
        };
        read().map(Self).map_err(|error| error.explain(path, true))
    }

    pub(crate) fn sign(&self, message: &[u8]) -> anyhow::Result<Vec<u8>> {
        let signature = match &self.0 {
            KeyPair::Ed25519(pair) => Ok(pair.sign(message)),
            KeyPair::P256(pair) => pair.sign(&SystemRandom::new(), message),
        };
        let signature = signature.map_err(|_| anyhow::anyhow!("the system has no randomness"))?;
        Ok(signature.as_ref().into())
    }
}

impl PublicKeys {
    /// Reads one or more keys, each a `SubjectPublicKeyInfo`.
    pub fn read(path: &Path) -> Result<Self, Diagnostic> {
        let keys = blocks(path).and_then(|blocks| blocks.iter().map(public_key).collect());
        keys.map(Self).map_err(|error| error.explain(path, false))
    }

    pub(crate) fn accept(&self, message: &[u8], signature: &[u8]) -> bool {
        self.0.iter().any(|(algorithm, key)| {
            // DSSE leaves the encoding of an ECDSA signature open, and both are in use.
            let encodings: &[&'static dyn VerificationAlgorithm] = match algorithm {
                Algorithm::Ed25519 => &[&ED25519],
                Algorithm::P256 => &[&ECDSA_P256_SHA256_ASN1, &ECDSA_P256_SHA256_FIXED],
            };
            let verify = |it| UnparsedPublicKey::new(it, key).verify(message, signature).is_ok();
            encodings.iter().copied().any(verify)
        })
    }
}

/// Returns the file's blocks, of which there is at least one.
fn blocks(path: &Path) -> Result<Vec<Pem>, KeyError> {
    let bytes = File::open(path).and_then(|file| read_limited(file, MAX_KEY_BYTES));
    let text = SourceText::decode(&bytes.map_err(KeyError::Unreadable)?);
    let text = text.as_str();
    if text.contains("-----BEGIN PGP") {
        return Err(KeyError::OwnFormat("GnuPG"));
    }
    if text.contains("-----BEGIN OPENSSH") || text.starts_with("ssh-") || text.starts_with("ecdsa-")
    {
        return Err(KeyError::OwnFormat("OpenSSH"));
    }
    let mut blocks = pem::parse_many(text).map_err(|_| KeyError::Damaged)?;
    // `openssl ecparam -genkey` writes these before the key, which names its curve again.
    blocks.retain(|block| block.tag() != "EC PARAMETERS");
    match blocks[..] {
        [] if text.contains("KEY-----") => Err(KeyError::Damaged),
        [] => Err(KeyError::NotPem),
        _ => Ok(blocks),
    }
}

fn is_private(block: &Pem) -> bool {
    block.tag().ends_with("PRIVATE KEY")
}

fn key_pair(block: &Pem) -> Result<KeyPair, KeyError> {
    match block.tag() {
        "ENCRYPTED SIGSTORE PRIVATE KEY" | "ENCRYPTED COSIGN PRIVATE KEY" => {
            Err(KeyError::OwnFormat("cosign"))
        }
        "ENCRYPTED PRIVATE KEY" => Err(KeyError::Encrypted),
        _ if block.headers().get("DEK-Info").is_some() => Err(KeyError::Encrypted),
        "RSA PRIVATE KEY" => Err(KeyError::Unsupported("is an RSA key")),
        "EC PRIVATE KEY" => p256_pair(block.contents()),
        "PRIVATE KEY" => {
            let [_, identifier, key, ..] = &sequence(block.contents())?[..] else {
                return Err(KeyError::Damaged);
            };
            match algorithm(identifier)? {
                Algorithm::P256 => p256_pair(key.value()),
                Algorithm::Ed25519 => {
                    let seed = yasna::parse_der(key.value(), |reader| reader.read_bytes())?;
                    let pair = Ed25519KeyPair::from_seed_unchecked(&seed);
                    pair.map(KeyPair::Ed25519).map_err(|_| KeyError::Damaged)
                }
            }
        }
        _ => Err(KeyError::Unsupported("is of another kind")),
    }
}

/// Reads SEC1's `ECPrivateKey`.
fn p256_pair(der: &[u8]) -> Result<KeyPair, KeyError> {
    let [_, secret, optional @ ..] = &sequence(der)?[..] else { return Err(KeyError::Damaged) };
    let field = |number| {
        let field = optional.iter().find(|it| it.tag() == Tag::context(number));
        field.map(|it| yasna::parse_der(it.value(), |reader| reader.read_tagged_der())).transpose()
    };
    field(0)?.as_ref().map(curve).transpose()?;
    let point = public_bytes(Algorithm::P256, &field(1)?.ok_or(KeyError::LacksPublicHalf)?)?;
    let (scheme, random) = (&ECDSA_P256_SHA256_ASN1_SIGNING, SystemRandom::new());
    EcdsaKeyPair::from_private_key_and_public_key(scheme, secret.value(), &point, &random)
        .map(KeyPair::P256)
        .map_err(|_| KeyError::Damaged)
}

fn public_key(block: &Pem) -> Result<(Algorithm, Vec<u8>), KeyError> {
    match block.tag() {
        "PUBLIC KEY" => {}
        "CERTIFICATE" => return Err(KeyError::Certificate),
        _ if is_private(block) => return Err(KeyError::Private),
        _ => return Err(KeyError::Unsupported("is of another kind")),
    }
    let [identifier, key] = &sequence(block.contents())?[..] else { return Err(KeyError::Damaged) };
    let algorithm = algorithm(identifier)?;
    Ok((algorithm, public_bytes(algorithm, key)?))
}

/// Reads a bit string, whose first byte counts the unused bits.
fn public_bytes(algorithm: Algorithm, bits: &TaggedDerValue) -> Result<Vec<u8>, KeyError> {
    match (algorithm, bits.value()) {
        (Algorithm::Ed25519, [0, key @ ..]) if key.len() == 32 => Ok(key.into()),
        (Algorithm::P256, [0, key @ ..]) if key.len() == 65 && key[0] == 4 => Ok(key.into()),
        (Algorithm::P256, [0, 2 | 3 | 6 | 7, ..]) => Err(KeyError::UnusualEncoding),
        _ => Err(KeyError::Damaged),
    }
}

/// Reads an `AlgorithmIdentifier`.
fn algorithm(identifier: &TaggedDerValue) -> Result<Algorithm, KeyError> {
    match &sequence(&yasna::construct_der(|writer| writer.write_tagged_der(identifier)))?[..] {
        [name] if name.value() == OID_ED25519 => Ok(Algorithm::Ed25519),
        [name, parameters] if name.value() == OID_ELLIPTIC_CURVE => curve(parameters),
        [name, ..] if name.value() == OID_RSA => Err(KeyError::Unsupported("is an RSA key")),
        _ => Err(KeyError::Unsupported("is for another algorithm")),
    }
}

fn curve(parameters: &TaggedDerValue) -> Result<Algorithm, KeyError> {
    match parameters.value() {
        OID_P256 => Ok(Algorithm::P256),
        _ if parameters.tag() == yasna::tags::TAG_SEQUENCE => Err(KeyError::UnusualEncoding),
        _ => Err(KeyError::Unsupported("is on another curve")),
    }
}

fn sequence(der: &[u8]) -> Result<Vec<TaggedDerValue>, KeyError> {
    Ok(yasna::parse_der(der, |reader| reader.collect_sequence_of(|it| it.read_tagged_der()))?)
}

impl From<yasna::ASN1Error> for KeyError {
    fn from(_: yasna::ASN1Error) -> Self {
        Self::Damaged
    }
}

impl KeyError {
    fn explain(self, path: &Path, is_for_signing: bool) -> Diagnostic {
        let name = path.to_string_lossy();
        // A variable that holds the key is easily given in place of the file's name.
        let name = if name.contains("-----BEGIN") { "that was given as text".into() } else { name };
        let file = quoted(&name);
        let (input, usual) = if is_for_signing {
            ("-in", "`openssl genpkey -algorithm ed25519 -out key.pem` makes a key that works")
        } else {
            (
                "-pubin -in",
                "expected what `openssl pkey -pubout` writes for an Ed25519 or P-256 key",
            )
        };
        let (cause, help): (String, String) = match self {
            Self::Unreadable(error) => (error.to_string(), "give the path of a PEM file".into()),
            Self::NotPem => (
                "it has no key in PEM".into(),
                format!("if it is in DER, `openssl pkey -inform DER {input} {file}` converts it"),
            ),
            Self::Damaged => (
                "it is damaged or cut short".into(),
                "copy it again, with its line breaks and its BEGIN and END lines".into(),
            ),
            Self::Encrypted => (
                "it is encrypted".into(),
                format!(
                    "`--sign-key <(openssl pkey -in {file})` decrypts it without a copy on disk"
                ),
            ),
            Self::OwnFormat(program) => (format!("it is in {program}'s own format"), usual.into()),
            Self::Unsupported(what) => {
                (format!("it {what}, and only Ed25519 and P-256 are supported"), usual.into())
            }
            Self::UnusualEncoding => (
                "its point is compressed, or its curve has no name".into(),
                format!(
                    "`openssl ec {input} {file} -conv_form uncompressed -param_enc named_curve` converts it"
                ),
            ),
            Self::LacksPublicHalf => ("it was saved without its public half".into(), usual.into()),
            Self::Several => ("it has several private keys".into(), "keep one in a file".into()),
            Self::Public => {
                ("it has no private key".into(), "signing takes the private half".into())
            }
            Self::Private => (
                "it is a private key".into(),
                format!("`openssl pkey -in {file} -pubout` writes its public half"),
            ),
            Self::Certificate => (
                "it is a certificate".into(),
                format!("if you trust it, `openssl x509 -in {file} -pubkey -noout` writes its key"),
            ),
        };
        Diagnostic::new(format!("cannot use the key {name}: {cause}")).help(help)
    }
}
