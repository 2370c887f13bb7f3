//! Fields that several kinds share, each with the rules that the API server checks it by.
//!
//! The API server estimates a rule's cost as if every list were full and every text at its longest. The limits on
//! lists of these fields are what fits its budget.

use std::borrow::Cow;
use std::fmt::Display;
use std::str::FromStr;

use postern_policy::{Cidr, HostPattern, PublicKey};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// A field that cannot be compiled.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {cause}")]
pub struct InvalidField {
    /// Its path, such as `spec.cidrs[2]`.
    pub field: String,
    pub cause: String,
}

impl InvalidField {
    pub fn new(field: impl Into<String>, cause: impl Display) -> Self {
        Self { field: field.into(), cause: cause.to_string() }
    }
}

/// Converts each item of the list at `field`, and names the first that fails by its index.
pub(crate) fn convert_all<T, U, E: Display, C: FromIterator<U>>(
    field: &str,
    items: &[T],
    convert: impl Fn(&T) -> Result<U, E>,
) -> Result<C, InvalidField> {
    let converted = items.iter().map(convert).enumerate();
    converted.map(|(index, item)| item.map_err(|cause| InvalidField::new(format!("{field}[{index}]"), cause))).collect()
}

/// Declares a text field that parses into `$parsed` and that has the given schema.
macro_rules! text_field {
    ($(#[$doc:meta])* $name:ident => $parsed:ty, $schema:tt) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub struct $name(pub String);

        impl $name {
            pub fn parse(&self) -> Result<$parsed, <$parsed as FromStr>::Err> {
                self.0.parse()
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

text_field! {
    /// An address, or a range in CIDR form.
    CidrText => Cidr, {
        "type": "string",
        "maxLength": 49,
        "x-kubernetes-validations": [
            {
                "rule": "isIP(self) || isCIDR(self)",
                "messageExpression": "self.contains('%') ? 'an address cannot have a zone' \
                    : self.startsWith('::ffff:') ? 'an IPv4-mapped address never appears in a packet: write it as IPv4' \
                    : 'not an address or CIDR: IPv4 has four parts without leading zeros, \
                    and a prefix length is at most 32 for IPv4 and 128 for IPv6'",
            },
            {
                "rule": "!isCIDR(self) || cidr(self) == cidr(self).masked()",
                "message": "ambiguous, because bits are set past the prefix: write the range's first address, or the address alone",
                "messageExpression": "'ambiguous, because bits are set past the prefix: write %s for the range or %s/%d for the address'\
                    .format([string(cidr(self).masked()), string(cidr(self).ip()), cidr(self).ip().family() == 4 ? 32 : 128])",
            },
        ],
    }
}

text_field! {
    /// A host name, which may hold wildcards.
    HostText => HostPattern, {
        "type": "string",
        "maxLength": 253,
        // A pattern costs nothing of the budget. The rules only say where a misplaced part belongs.
        "pattern": r"^[-A-Za-z0-9_*]{1,63}(\.[-A-Za-z0-9_*]{1,63})*\.?$",
        "x-kubernetes-validations": [
            {"rule": "!isIP(self)", "message": "this is an address: it belongs in cidrs"},
            {"rule": "!self.contains('/')", "message": "write the name alone, with no scheme or path; a range belongs in cidrs"},
            {"rule": "!self.contains(':')", "message": "write the name alone; a port belongs in ports"},
        ],
    }
}

text_field! {
    /// Something that a caller counts as, such as `tenant:acme`, `uid:5000` or one of a Tenant's scopes.
    Principal => String, {"type": "string", "minLength": 1, "maxLength": 340, "pattern": "^\\S+$"}
}

text_field! {
    /// A WireGuard public key.
    KeyText => PublicKey, {
        "type": "string",
        "maxLength": 128,
        "x-kubernetes-validations": [{
            "rule": "self.matches('^[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=$')",
            "message": "a key is 32 bytes in base64: 43 characters and '='",
        }],
    }
}

pub(crate) fn texts(principals: &[Principal]) -> Vec<String> {
    principals.iter().map(|principal| principal.0.clone()).collect()
}

/// Declares an enum of the API beside its twin in [`postern_policy`], which knows nothing of schemas.
macro_rules! mirrored_enum {
    ($(#[$attribute:meta])* $name:ident => $twin:ty { $($(#[$of_variant:meta])* $variant:ident),+ }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
        $(#[$attribute])*
        pub enum $name {
            $($(#[$of_variant])* $variant),+
        }

        impl From<$name> for $twin {
            fn from(value: $name) -> Self {
                match value {
                    $($name::$variant => Self::$variant),+
                }
            }
        }
    };
}
pub(crate) use mirrored_enum;

mirrored_enum! {
    #[serde(rename_all = "UPPERCASE")]
    Protocol => postern_policy::Protocol { Tcp, Udp, Sctp }
}

/// A port, or a range of ports, as release 0.2.0 had it. Its successor is [`v1alpha1::Port`](crate::v1alpha1::Port).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.endPort) || self.endPort >= self.port", "message": "must not be below port", "fieldPath": ".endPort"},
]))]
pub struct Port {
    /// The port, or the first of a range.
    #[schemars(range(min = 1, max = 65535))]
    pub port: i64,
    /// The last port of a range. It is included.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65535))]
    pub end_port: Option<i64>,
    /// Omitted: TCP, UDP and SCTP.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Protocol>,
}
