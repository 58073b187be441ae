//! Encodes the fields of a cache key, and hashes them.
//!
//! Invariants: no field or list can run into the next, and the bytes depend on nothing but the
//! values, so no rename in Rust changes a key. Stores outlive the program: a change to this
//! encoding makes every cached result a miss.

use sha2::{Digest, Sha256};

/// No field has this length, so it can end a list.
const END_OF_LIST: u64 = u64::MAX;

/// The encoder feeds fields to SHA-256, each preceded by its length.
#[must_use]
pub struct KeyEncoder(Sha256);

impl KeyEncoder {
    /// Starts a key. `domain` names its purpose and version, as in `"audit verdict 3"`.
    pub fn new(domain: &str) -> Self {
        Self::untagged().field(domain)
    }

    /// Starts a key without a domain. Only the keys that stores already hold in this form use it.
    pub fn untagged() -> Self {
        Self(Sha256::new())
    }

    pub fn field(self, bytes: impl AsRef<[u8]>) -> Self {
        let bytes = bytes.as_ref();
        Self(self.0.chain_update((bytes.len() as u64).to_le_bytes()).chain_update(bytes))
    }

    /// Adds an integer or a boolean. Its type does not matter, only its value.
    pub fn number(self, number: impl Into<i128>) -> Self {
        self.field(number.into().to_le_bytes())
    }

    /// Adds any number of fields and marks their end. An `Option` is a list of at most one.
    pub fn list(self, items: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        let Self(hasher) = items.into_iter().fold(self, Self::field);
        Self(hasher.chain_update(END_OF_LIST.to_le_bytes()))
    }

    pub fn finish(self) -> [u8; 32] {
        self.0.finalize().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_have_lengths_and_lists_have_ends() {
        let bytes: [&[u8]; 5] = [
            b"\x01\0\0\0\0\0\0\0d",
            b"\x02\0\0\0\0\0\0\0ab\0\0\0\0\0\0\0\0",
            &[0xff; 8],
            b"\x10\0\0\0\0\0\0\0\x07",
            &[0; 15],
        ];
        let key = KeyEncoder::new("d").list(["ab", ""]).number(7).finish();
        assert_eq!(key[..], Sha256::digest(bytes.concat())[..]);
    }
}
