//! Where a daemon listens.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;

pub const DEFAULT: &str = "127.0.0.1:7584";

/// `HOST:PORT`, with or without `http://`.
#[derive(Clone, Debug, PartialEq)]
pub struct Address(String);

impl Address {
    pub fn authority(&self) -> &str {
        &self.0
    }

    pub fn resolve(&self) -> std::io::Result<Vec<SocketAddr>> {
        Ok(self.0.to_socket_addrs()?.collect())
    }
}

impl Default for Address {
    fn default() -> Self {
        Self(DEFAULT.into())
    }
}

impl From<SocketAddr> for Address {
    fn from(bound: SocketAddr) -> Self {
        Self(bound.to_string())
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let authority = text.trim().trim_start_matches("http://").trim_end_matches('/');
        match authority.rsplit_once(':') {
            Some((host, port))
                if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() =>
            {
                Ok(Self(authority.into()))
            }
            _ => Err(format!("{text:?} is not an address: write HOST:PORT, such as {DEFAULT}")),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://{}", self.0)
    }
}
