//! Bearer tokens. They are derived from a grant's UID, so that the decision service needs to read no tenant's Secret.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use subtle::ConstantTimeEq;

use crate::SecretKey;

const PREFIX: &str = "fg-";

/// The key that all tokens follow from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TokenKey(pub SecretKey);

/// `fg-`, the grant's UID, a dot and a MAC of that UID. Only [`Self::reveal`] writes it out.
#[derive(Clone)]
pub struct Token(String);

impl TokenKey {
    pub fn token(&self, grant_uid: &str) -> Token {
        Token(format!("{PREFIX}{grant_uid}.{}", URL_SAFE_NO_PAD.encode(self.mac(grant_uid))))
    }

    /// The UID of the grant that `token` was made for. The time taken does not depend on how much of the MAC is right.
    pub fn verify<'a>(&self, token: &'a str) -> Option<&'a str> {
        let (uid, mac) = token.strip_prefix(PREFIX)?.rsplit_once('.')?;
        let mut given = [0; 32];
        let whole = URL_SAFE_NO_PAD.decode_slice(mac, &mut given) == Ok(given.len());
        (whole && bool::from(self.mac(uid).ct_eq(&given))).then_some(uid)
    }

    fn mac(&self, grant_uid: &str) -> [u8; 32] {
        self.0.derive("grant token", grant_uid.as_bytes()).bytes()
    }
}

impl Token {
    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
