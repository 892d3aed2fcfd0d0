//! The proxies whose word on a request is taken.

use ipnet::IpNet;
use std::net::IpAddr;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Proxy {
    Network(IpNet),
    /// Whoever can reach the Unix socket.
    Unix,
}

impl Proxy {
    /// `peer` is `None` on a Unix socket.
    pub fn is(self, peer: Option<IpAddr>) -> bool {
        match (self, peer) {
            (Self::Network(network), Some(peer)) => network.contains(&peer.to_canonical()),
            (Self::Unix, None) => true,
            _ => false,
        }
    }
}

impl FromStr for Proxy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("unix") {
            return Ok(Self::Unix);
        }
        let one = text.parse::<IpAddr>().map(|ip| ip.to_canonical().into());
        one.or_else(|_| text.parse()).map(Self::Network).map_err(|_| {
            format!("{text:?} is no proxy's address: write one such as 10.0.0.7 or 10.0.0.0/24, or `unix`")
        })
    }
}
