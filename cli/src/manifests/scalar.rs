//! What a YAML scalar means to Kubernetes, which reads YAML 1.1 with Go's library and then turns it into JSON.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

const STANDARD_TAGS: &str = "tag:yaml.org,2002:";

/// `is_plain` is false for a quoted or a block scalar.
pub fn resolve(text: String, tag: Option<&str>, is_plain: bool) -> Result<Value, &'static str> {
    match tag.map(|tag| tag.strip_prefix(STANDARD_TAGS)) {
        None if is_plain => untagged(text),
        Some(Some("bool" | "int" | "float" | "null")) => untagged(text),
        Some(Some("binary")) => {
            let bytes = STANDARD.decode(text.replace('\n', "")).map_err(|_| "what follows !!binary is not base64")?;
            Ok(String::from_utf8_lossy(&bytes).into())
        }
        _ => Ok(text.into()),
    }
}

fn untagged(text: String) -> Result<Value, &'static str> {
    Ok(match text.as_str() {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "y" | "Y" | "yes" | "Yes" | "YES" | "true" | "True" | "TRUE" | "on" | "On" | "ON" => true.into(),
        "n" | "N" | "no" | "No" | "NO" | "false" | "False" | "FALSE" | "off" | "Off" | "OFF" => false.into(),
        ".nan" | ".NaN" | ".NAN" | ".inf" | ".Inf" | ".INF" | "+.inf" | "+.Inf" | "+.INF" | "-.inf" | "-.Inf"
        | "-.INF" => return Err("JSON has no such number: quote it"),
        _ => number(&text).unwrap_or_else(|| text.into()),
    })
}

/// `0443` is octal, and `1_000` is a thousand.
fn number(text: &str) -> Option<Value> {
    if text.starts_with("._")
        || !text.starts_with(|first: char| first.is_ascii_digit() || matches!(first, '+' | '-' | '.'))
    {
        return None;
    }
    let text = text.replace('_', "").to_ascii_lowercase();
    integer(&text).or_else(|| text.parse::<f64>().ok().filter(|number| number.is_finite()).map(Into::into))
}

fn integer(text: &str) -> Option<Value> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (radix, digits) = match unsigned.as_bytes() {
        [b'0', b'x', ..] => (16, &unsigned[2..]),
        [b'0', b'o', ..] => (8, &unsigned[2..]),
        [b'0', b'b', ..] => (2, &unsigned[2..]),
        [b'0', ..] => (8, unsigned),
        _ => (10, unsigned),
    };
    if digits.starts_with('+') {
        return None;
    }
    let magnitude = u64::from_str_radix(digits, radix).ok()?;
    if text.starts_with('-') { 0_i64.checked_sub_unsigned(magnitude).map(Into::into) } else { Some(magnitude.into()) }
}
