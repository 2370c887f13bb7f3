//! A time that a user writes.

use std::borrow::Cow;

use jiff::Timestamp;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};

/// When something ends.
///
/// The API server's `date-time` admits values that a [`Timestamp`] cannot hold, such as the last second of 9999. The
/// schema refuses those. One that is stored all the same reads as long past, and so cannot break its kind's watch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Expiry(pub Timestamp);

impl<'de> Deserialize<'de> for Expiry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let written = serde_json::Value::deserialize(deserializer)?;
        Ok(Self(written.as_str().and_then(|text| text.parse().ok()).unwrap_or(Timestamp::UNIX_EPOCH)))
    }
}

impl JsonSchema for Expiry {
    fn schema_name() -> Cow<'static, str> {
        "Expiry".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "string",
            "format": "date-time",
            "pattern": r"^[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:]{8}(\.[0-9]{1,9})?(Z|[+-][01][0-9]:[0-5][0-9])$",
            "x-kubernetes-validations": [
                {"rule": "self < timestamp('9999-01-01T00:00:00Z')", "message": "must be before the year 9999"},
            ],
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_time_that_cannot_be_read_is_long_past() {
        let read = |value| serde_json::from_value::<Expiry>(value).unwrap().0.to_string();
        assert_eq!(read(json!("2030-01-01T02:00:00+02:00")), "2030-01-01T00:00:00Z");
        for value in [json!("9999-12-31T23:59:59Z"), json!("2030-01-01T00:00:00.0123456789Z"), json!([])] {
            assert_eq!(read(value), "1970-01-01T00:00:00Z");
        }
    }
}
