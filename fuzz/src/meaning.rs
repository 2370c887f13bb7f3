//! The parsers of `postern-policy`.

use std::net::IpAddr;

use postern_policy::federation::{Hop, Path, Proxies, Route, TokenKey};
use postern_policy::{Cidr, CidrList, HostName, HostPattern, PublicKey, SecretKey};
use regex::Regex;

/// A range means what the standard library makes of its address, and is written as it is read.
pub fn cidr(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let Ok(range) = text.parse::<Cidr>() else { return false };
    assert_eq!(text.split('/').next().map(str::parse), Some(Ok(range.first())));
    assert_eq!(range.to_string().parse(), Ok(range));
    assert!(range.contains(range.last()) && range.first().to_canonical() == range.first());
    true
}

/// The input is a pattern, a space and a name. They match exactly if a regular expression made of the pattern does.
pub fn host(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let (pattern, name) = text.split_once(' ').unwrap_or_default();
    let (Ok(pattern), Ok(name)) = (pattern.parse::<HostPattern>(), name.parse::<HostName>()) else { return false };
    let written = pattern.to_string();
    assert_eq!(written.parse().as_ref(), Ok(&pattern));
    let labels = written.split('.').enumerate().map(|(place, label)| match (place, label) {
        (0, "*") => ".+".into(),
        _ => label.replace('*', "[^.]*"),
    });
    let oracle = Regex::new(&format!("^{}$", Vec::from_iter(labels).join(r"\.")));
    assert_eq!(oracle.map(|oracle| oracle.is_match(&name.to_string())), Ok(pattern.matches(&name)));
    true
}

/// A key has one spelling, so two peers cannot hold it under different ones.
pub fn key(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    assert_eq!(text.parse::<SecretKey>().is_ok(), text.parse::<PublicKey>().is_ok());
    text.parse::<PublicKey>().inspect(|key| assert_eq!(key.to_string(), text)).is_ok()
}

/// Nothing is left in a normal path that a server could read in another way.
pub fn path(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let Ok(path) = Path::normalise(&text) else { return false };
    assert!(path.segments().all(|it| !matches!(it, "" | "." | "..") && !it.contains(['/', '\\', '%', ';', '\0'])));
    assert_eq!(Path::normalise(&path.to_string()).as_ref(), Ok(&path));
    true
}

/// A route matches its own path, filled in.
pub fn route(input: &[u8]) -> bool {
    let template = String::from_utf8_lossy(input);
    let Ok(route) = serde_json::from_value::<Route>(serde_json::json!({"path": template})) else { return false };
    let filled = template.replace("{namespace}", "n").replace("{kind}", "k").replace("{id}", "i").replace('*', "x");
    let Ok(path) = Path::normalise(&filled) else { return false };
    let access = route.access("GET", &path).map(|access| (access.namespace, access.kind, access.id));
    assert_eq!(access, Some(("n", "k", template.contains("{id}").then_some("i"))));
    true
}

/// Whatever a client sends, the entry that a trusted proxy appends counts, and a stranger's header never does.
pub fn forwarded_for(input: &[u8]) -> bool {
    let (proxy, client) = (IpAddr::from([10, 0, 0, 1]), IpAddr::from([192, 0, 2, 7]));
    let proxies = Proxies { trusted: &CidrList::from(vec![proxy.into()]), hop: Hop::RightmostUntrusted };
    let appended = [input, b", 192.0.2.7"].concat();
    assert_eq!(proxies.client(proxy, [&appended[..]].into_iter()), client);
    assert_eq!(proxies.client(client, [input].into_iter()), client);
    Proxies { hop: Hop::Leftmost, ..proxies }.client(proxy, [input].into_iter()) != proxy
}

/// The input is a patch: it is laid over a good token, and no other token than that one verifies.
pub fn token(input: &[u8]) -> bool {
    let key = TokenKey(SecretKey::new([7; 32]));
    let good = key.token("5b0c7e52-6f43-4a39-9d6e-0c2f6f1d7a10");
    let mut bytes = Vec::from(good.reveal());
    for edit in input.as_chunks::<2>().0 {
        let place = usize::from(edit[0]) % (bytes.len() + 1);
        bytes.splice(place..bytes.len().min(place + 1), Some(edit[1]).filter(|&byte| byte != 0));
    }
    let text = String::from_utf8_lossy(&bytes);
    assert_eq!(key.verify(&text).is_some(), text == good.reveal());
    text != good.reveal()
}
