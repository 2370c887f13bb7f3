//! The calling instance, in the form in which each proxy passes it on.
//!
//! The proxy has verified the client's certificate. Here it is only read.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderName};
use percent_encoding::percent_decode_str;
use postern_policy::federation::{InstanceFrom, InstanceSettings};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_parser::extensions::GeneralName;

use super::headers::single;

const CALLING_INSTANCE: HeaderName = HeaderName::from_static("x-calling-instance");
const TRAEFIK: HeaderName = HeaderName::from_static("x-forwarded-tls-client-cert");
const NGINX: HeaderName = HeaderName::from_static("ssl-client-cert");
const ENVOY: HeaderName = HeaderName::from_static("x-forwarded-client-cert");

pub(super) fn calling<'a>(headers: &'a HeaderMap, settings: &InstanceSettings) -> Option<Cow<'a, str>> {
    let uris = match settings.from {
        InstanceFrom::Header => return single(headers, CALLING_INSTANCE).map(Cow::Borrowed),
        InstanceFrom::Traefik => traefik(single(headers, TRAEFIK)?),
        InstanceFrom::Nginx => nginx(single(headers, NGINX)?),
        InstanceFrom::Envoy => envoy(single(headers, ENVOY)?),
    }?;
    settings.named_by(uris.iter().map(String::as_str)).map(|instance| instance.to_owned().into())
}

/// DER in base64, the leaf first, with commas between. Traefik 2 percent-encodes each.
fn traefik(chain: &str) -> Option<Vec<String>> {
    let leaf = Cow::from(percent_decode_str(chain.split(',').next()?));
    uri_names(&STANDARD.decode(leaf).ok()?)
}

/// Percent-encoded PEM.
fn nginx(certificate: &str) -> Option<Vec<String>> {
    uri_names(&CertificateDer::from_pem_slice(&Cow::from(percent_decode_str(certificate))).ok()?)
}

fn uri_names(der: &[u8]) -> Option<Vec<String>> {
    let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
    let names = certificate.subject_alternative_name().ok()??.value.general_names.iter();
    Some(names.filter_map(|name| if let GeneralName::URI(uri) = name { Some((*uri).into()) } else { None }).collect())
}

/// `KEY=VALUE` pairs with semicolons between, and a comma before each further proxy's element. Only the last element
/// counts: the trusted proxy wrote it, and its client may have written the others.
fn envoy(mut rest: &str) -> Option<Vec<String>> {
    let mut uris = Vec::new();
    loop {
        let (key, after_key) = rest.split_once('=')?;
        let key = Some(key.trim()).filter(|key| key.bytes().all(|byte| byte.is_ascii_alphabetic()))?;
        let (value, after_value) = envoy_value(after_key)?;
        if key.eq_ignore_ascii_case("uri") {
            uris.push(value.to_owned());
        }
        let mut characters = after_value.chars();
        match characters.next() {
            None => return Some(uris),
            Some(';') => {}
            Some(',') => uris.clear(),
            Some(_) => return None,
        }
        rest = characters.as_str();
    }
}

/// A value and what follows it. Escapes stay in the value, since no instance holds a character that needs one.
fn envoy_value(text: &str) -> Option<(&str, &str)> {
    let Some(quoted) = text.strip_prefix('"') else {
        return Some(text.split_at(text.find([';', ',', '"']).unwrap_or(text.len())));
    };
    let mut characters = quoted.char_indices();
    loop {
        match characters.next()? {
            (_, '\\') => {
                characters.next();
            }
            (end, '"') => return Some((&quoted[..end], characters.as_str())),
            _ => {}
        }
    }
}
