//! The node's own key for the tunnel between nodes. Only its public half ever leaves the node.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use postern_policy::SecretKey;

/// The key is derived from the file and the node's name, so machines that were cloned from one disk get different keys. A
/// file that is damaged or cannot be kept costs only a new handshake with each neighbour, and must not stop the daemon.
pub fn load_or_create(file: &Path, node: &str) -> SecretKey {
    let stored = fs::read_to_string(file).ok().and_then(|text| text.trim().parse::<SecretKey>().ok());
    let secret = stored.unwrap_or_else(|| {
        let secret = SecretKey::new(rand::random());
        if let Err(error) = store(file, &secret) {
            tracing::warn!(file = %file.display(), %error, "the next daemon will have another key");
        }
        secret
    });
    secret.derive("transit private key", node.as_bytes())
}

fn store(file: &Path, secret: &SecretKey) -> io::Result<()> {
    let mut out = File::options().write(true).create(true).truncate(true).mode(0o600).open(file)?;
    out.write_all(secret.reveal().as_bytes())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn the_key_lasts_is_the_owners_alone_and_differs_on_a_clone() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("transit.key");
        let key = load_or_create(&file, "web-1");
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(load_or_create(&file, "web-1"), key);
        assert_ne!(load_or_create(&file, "web-2"), key);
        fs::write(&file, [0xff]).unwrap();
        assert_ne!(load_or_create(&file, "web-1"), key);
    }
}
