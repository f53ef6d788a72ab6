//! Which addresses may connect.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an address or a network such as 192.0.2.7, 192.0.2.0/24 or 2001:db8::/32")]
pub struct BadAddress(String);

/// Networks that may connect. An empty list puts no limit on addresses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AllowList(Vec<IpNet>);

impl AllowList {
    pub fn parse(entries: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, BadAddress> {
        let networks = entries.into_iter().map(|entry| network(entry.as_ref()));
        networks.collect::<Result<_, _>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn allows(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        self.is_empty() || self.0.iter().any(|network| network.contains(&address))
    }
}

fn network(entry: &str) -> Result<IpNet, BadAddress> {
    let single = |_| entry.parse::<IpAddr>().map(IpNet::from);
    let network = entry.parse().or_else(single);
    let network = network.map_err(|_| BadAddress(entry.to_owned()))?;
    // Peers are compared in their IPv4 form, so `::ffff:192.0.2.0/120` must take it too.
    if let (IpNet::V6(_), IpAddr::V4(start)) = (network, network.network().to_canonical())
        && let Some(prefix) = network.prefix_len().checked_sub(96)
        && let Ok(network) = Ipv4Net::new(start, prefix)
    {
        return Ok(network.into());
    }
    Ok(network)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_networks_of_both_families() {
        let entries = [
            "192.0.2.0/25",
            "2001:db8::/32",
            "::1",
            "::ffff:198.51.100.0/120",
        ];
        let list = AllowList::parse(entries).unwrap();
        let allows = |address: &str| list.allows(address.parse().unwrap());
        for address in [
            "192.0.2.127",
            "::ffff:192.0.2.1",
            "2001:db8::5",
            "::1",
            "198.51.100.9",
        ] {
            assert!(allows(address), "{address}");
        }
        for address in ["192.0.2.128", "2001:db9::", "127.0.0.1", "::2"] {
            assert!(!allows(address), "{address}");
        }
    }

    #[test]
    fn names_a_bad_entry() {
        for entry in ["", "host", "192.0.2.0/33", "192.0.2.1:80"] {
            assert_eq!(AllowList::parse([entry]), Err(BadAddress(entry.into())));
        }
    }
}
