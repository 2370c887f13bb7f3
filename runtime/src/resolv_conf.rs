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

/// The domains with which a resolver completes a short name. Of several lines that list them, the last one counts.
pub fn search_domains(resolv_conf: &str) -> impl Iterator<Item = &str> {
    let is_list = |line: &&str| matches!(line.split_whitespace().next(), Some("search" | "domain"));
    let words = resolv_conf.lines().rfind(is_list).into_iter().flat_map(str::split_whitespace);
    words.skip(1).take_while(|word| !word.starts_with(['#', ';']))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_last_list_of_search_domains_counts() {
        let text = "domain old.example\r\nsearch\ta.example b.example. # c.example\r\n#search d.example\n";
        assert_eq!(Vec::from_iter(super::search_domains(text)), ["a.example", "b.example."]);
    }

    #[test]
    fn only_nameserver_lines_name_resolvers() {
        let text = "# nameserver 192.0.2.9\r\nsearch a.example\nnameserver\t192.0.2.1 # first\r\nnameserver fe80::1%eth0\nnameserver\n";
        assert_eq!(super::nameservers(text).map(|a| a.to_string()).collect::<Vec<_>>(), ["192.0.2.1", "fe80::1"]);
    }
}
