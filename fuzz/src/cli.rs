//! The parsers of the command line.
#![expect(dead_code, reason = "only the parsers of its files are used")]

#[path = "../../cli/src/client_config.rs"]
mod config;
#[path = "../../cli/src/duration.rs"]
mod duration;
#[path = "../../cli/src/tunnel/header.rs"]
pub mod header;
#[path = "../../cli/src/object_name.rs"]
pub mod object_name;
#[path = "../../cli/src/manifests/outline.rs"]
mod outline;
#[path = "../../cli/src/explain/question.rs"]
mod question;
#[path = "../../cli/src/manifests/remark.rs"]
mod remark;
#[path = "../../cli/src/manifests/scalar.rs"]
mod scalar;
#[path = "../../cli/src/text.rs"]
pub mod text;
#[path = "../../cli/src/manifests/tree.rs"]
mod tree;
#[path = "../../cli/src/manifests/yaml.rs"]
mod yaml;

use self::config::Config;
use self::question::{Destination, IpProtocol, Resolution, Source, TunnelTransport};

/// Text reads the same in each encoding that an editor may save it in.
pub fn encoding(input: &[u8]) -> bool {
    let Ok(read) = text::decode(input) else { return false };
    assert!(!read.contains('\r'));
    let clean = format!("# {}", read.replace('\u{feff}', ""));
    let saved = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| Vec::from_iter(saved.encode_utf16().flat_map(order));
    for bytes in [saved.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        assert_eq!(text::decode(&bytes).ok().as_ref(), Some(&clean));
    }
    true
}

/// Every remark points at a line of the file.
pub fn manifest(input: &[u8]) -> bool {
    let Ok(text) = text::decode(input) else { return false };
    // The reader catches its library's panic on a tag before a comma, but the fuzzer stops at any panic.
    if text.split([' ', '\n']).any(|word| word.split_once('!').is_some_and(|(_, tag)| tag.contains(','))) {
        return false;
    }
    let Ok(file) = yaml::parse(&text, "file".into()) else { return false };
    for document in file.documents.into_iter().flat_map(yaml::Document::into_items) {
        let line = document.remark("spec.cidrs[1]", "").line;
        assert!(line <= text.split(['\n', '\u{85}', '\u{2028}', '\u{2029}']).count() as u64 + 1, "line {line}");
    }
    true
}

/// Spaces, case in section names and comments change nothing, and no error quotes a key.
pub fn client_config(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let config = match text.parse::<Config>() {
        Ok(config) => config,
        Err(error) => {
            let message = format!("{error:#}");
            assert!(
                text.split([' ', '\n']).filter(|word| word.len() > 40).all(|word| !message.contains(word)),
                "{message}"
            );
            return false;
        }
    };
    let edited = format!("# mine\n{}", text.replace('\n', " \n\n\t").replace("[Peer]", "[PEER]"));
    assert_eq!(edited.parse::<Config>().ok(), Some(config));
    true
}

/// The values of flags: a caller is written as it is read, and a destination is one address or one name.
pub fn flags(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let source =
        text.parse::<Source>().inspect(|it| assert_eq!(it.to_string().parse::<Source>().ok().as_ref(), Some(it)));
    let destination = text.parse::<Destination>().inspect(|Destination(it)| {
        assert!(it.port != Some(0) && it.address.iter().len() + it.names.len() == 1);
    });
    let duration = duration::parse(&text).inspect(|duration| assert!(!duration.is_zero()));
    let target = config::socket_address(&text, None).inspect(|it| assert!(it.port() > 0 && !it.ip().is_unspecified()));
    let words = [
        text.parse::<Resolution>().is_ok(),
        text.parse::<IpProtocol>().is_ok(),
        text.parse::<TunnelTransport>().is_ok(),
    ];
    source.is_ok() || destination.is_ok() || duration.is_ok() || target.is_some() || words.contains(&true)
}
