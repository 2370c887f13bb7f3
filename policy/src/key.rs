//! Keys of 32 bytes, in base64 as WireGuard writes them.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// It never quotes the text, which may be a secret with a typing error.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a key is 32 bytes in base64: 43 characters and '='")]
pub struct KeyError;

fn decode(text: &str) -> Result<[u8; 32], KeyError> {
    STANDARD.decode(text).ok().and_then(|bytes| bytes.try_into().ok()).ok_or(KeyError)
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey(pub [u8; 32]);

impl PublicKey {
    /// `SHA256:` and the digest in base64, as OpenSSH writes fingerprints.
    pub fn fingerprint(&self) -> String {
        format!("SHA256:{}", STANDARD_NO_PAD.encode(Sha256::digest(self.0)))
    }
}

impl FromStr for PublicKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        decode(text).map(Self)
    }
}

impl TryFrom<String> for PublicKey {
    type Error = KeyError;

    fn try_from(text: String) -> Result<Self, KeyError> {
        text.parse()
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> Self {
        STANDARD.encode(key.0)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from(*self))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A private key, a preshared key, or one that others are derived from. Only [`Self::reveal`] writes it out.
#[derive(Clone, PartialEq, Eq)]
pub struct SecretKey([u8; 32]);

impl SecretKey {
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    pub fn bytes(&self) -> [u8; 32] {
        self.0
    }

    /// The public half, if this is a private key.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(x25519_dalek::x25519(self.0, x25519_dalek::X25519_BASEPOINT_BYTES))
    }

    pub fn reveal(&self) -> String {
        STANDARD.encode(self.0)
    }

    /// HMAC-SHA-256 of `purpose`, a zero byte and `subject`.
    pub fn derive(&self, purpose: &str, subject: &[u8]) -> Self {
        // HMAC pads a short key with zeros itself. Doing it here leaves no length to get wrong.
        let mut block = [0; 64];
        block[..32].copy_from_slice(&self.0);
        let mac =
            <Hmac<Sha256> as Mac>::new(&block.into()).chain_update(purpose).chain_update([0]).chain_update(subject);
        Self(mac.finalize().into_bytes().into())
    }
}

impl FromStr for SecretKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        decode(text).map(Self)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretKey(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08=";

    #[test]
    fn only_32_bytes_of_canonical_base64_are_a_key() {
        assert_eq!(TEXT.parse::<PublicKey>().unwrap().to_string(), TEXT);
        for wrong in ["", &TEXT[..43], &TEXT[4..], &TEXT.replace("08=", "09="), &TEXT.replace('+', "-")] {
            assert_eq!(wrong.parse::<PublicKey>(), Err(KeyError), "{wrong}");
        }
    }

    #[test]
    fn a_secret_key_is_never_printed_and_derives_a_key_for_each_purpose_and_subject() {
        let key: SecretKey = TEXT.parse().unwrap();
        assert_eq!(format!("{key:?}"), "SecretKey(..)");
        assert_eq!(key.derive("a", b"b").reveal(), "aUeuCy4vi1z+/sLm84rQa/cxttg9wm5VpRanP2AdXbU=");
        assert_ne!(key.derive("a", b"b"), key.derive("ab", b""));
    }
}
