//! Wraps a statement in a signed DSSE envelope, and takes it out again.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use belljar_report::{Diagnostic, Field};
use serde_json::{Value, json};

use crate::keys::{PublicKeys, SigningKey};

const PAYLOAD_TYPE: &str = "application/vnd.in-toto+json";
/// Checking a signature hashes the whole payload, so their number is limited.
const MAX_SIGNATURES: usize = 32;
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

pub struct Envelope {
    /// These are the bytes of the statement.
    pub payload: Vec<u8>,
    signatures: Vec<Vec<u8>>,
}

impl Envelope {
    pub fn sign(statement: &Value, key: &SigningKey) -> anyhow::Result<Self> {
        let payload = format!("{statement:#}\n").into_bytes();
        Ok(Self { signatures: vec![key.sign(&signed_bytes(&payload))?], payload })
    }

    pub fn is_signed_by(&self, keys: &PublicKeys) -> bool {
        let message = signed_bytes(&self.payload);
        self.signatures.iter().any(|signature| keys.accept(&message, signature))
    }

    pub fn to_json(&self) -> Value {
        // Programs disagree on how a key's id is made, and some skip a signature with another id.
        let signature = |bytes| json!({"keyid": "", "sig": BASE64.encode(bytes)});
        json!({
            "payloadType": PAYLOAD_TYPE,
            "payload": BASE64.encode(&self.payload),
            "signatures": self.signatures.iter().map(signature).collect::<Value>(),
        })
    }

    /// Reads an envelope, also one in a Sigstore bundle. Any other document gives `None`.
    pub fn read(document: Field) -> Result<Option<Self>, Diagnostic> {
        let envelope = document.get("dsseEnvelope")?.unwrap_or(document);
        let Some(payload_type) = envelope.get("payloadType")? else { return Ok(None) };
        if payload_type.string()? != PAYLOAD_TYPE {
            return Err(payload_type.error(format!("expected the payloadType {PAYLOAD_TYPE:?}")));
        }
        let signatures = envelope.optional("signatures", Field::items)?.unwrap_or_default();
        if let Some(excess) = signatures.get(MAX_SIGNATURES) {
            return Err(excess.error(format!("there are more than {MAX_SIGNATURES} signatures")));
        }
        let signatures = signatures.into_iter().map(|it| decode(it.require("sig")?));
        Ok(Some(Self {
            payload: decode(envelope.require("payload")?)?,
            signatures: signatures.collect::<Result<_, _>>()?,
        }))
    }
}

/// Returns DSSE's pre-authentication encoding, which binds the payload to its type.
fn signed_bytes(payload: &[u8]) -> Vec<u8> {
    let header = format!("DSSEv1 {} {PAYLOAD_TYPE} {} ", PAYLOAD_TYPE.len(), payload.len());
    [header.as_bytes(), payload].concat()
}

/// DSSE allows both alphabets of Base64.
fn decode(field: Field) -> Result<Vec<u8>, Diagnostic> {
    let text = field.string()?.replace('-', "+").replace('_', "/");
    BASE64.decode(text).map_err(|_| field.error("this is not Base64"))
}
