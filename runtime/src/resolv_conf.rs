//! The file `resolv.conf`.

use std::net::IpAddr;

/// The servers that a `resolv.conf` names.
pub fn nameservers(resolv_conf: &str) -> impl Iterator<Item = IpAddr> {
    resolv_conf.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        let address = words.next().filter(|&word| word == "nameserver").and(words.next())?;
        address.split(['%', '#', ';']).next()?.parse().ok()
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_nameserver_lines_name_resolvers() {
        let text = "# nameserver 192.0.2.9\r\nsearch a.example\nnameserver\t192.0.2.1 # first\r\nnameserver fe80::1%eth0\nnameserver\n";
        assert_eq!(super::nameservers(text).map(|a| a.to_string()).collect::<Vec<_>>(), ["192.0.2.1", "fe80::1"]);
    }
}
