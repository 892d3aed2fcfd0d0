//! Where a daemon listens.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

const DEFAULT: &str = "127.0.0.1:7584";
/// Where `deploy/replug.socket` listens.
const PACKAGE_SOCKET: &str = "/run/replug/replug.sock";

#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    /// `HOST:PORT`, perhaps after `http://` or `https://`.
    Tcp { authority: String, is_tls: bool },
    /// `unix:PATH`
    Unix(PathBuf),
}

impl Address {
    /// The socket of the packaged service.
    pub fn of_package() -> Self {
        Self::Unix(PACKAGE_SOCKET.into())
    }

    /// What a request to this address has in its `Host` header.
    pub fn host_header(&self) -> &str {
        match self {
            Self::Tcp { authority, .. } => authority,
            Self::Unix(_) => "localhost",
        }
    }
}

impl Default for Address {
    fn default() -> Self {
        Self::Tcp {
            authority: DEFAULT.into(),
            is_tls: false,
        }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once(':').unwrap_or_default();
        let (authority, is_tls) = match (&*scheme.to_lowercase(), rest.strip_prefix("//")) {
            ("unix", path) if !rest.is_empty() => {
                return Ok(Self::Unix(path.unwrap_or(rest).into()));
            }
            ("http", Some(authority)) => (authority, false),
            ("https", Some(authority)) => (authority, true),
            _ => (text.trim(), false),
        };
        let authority = authority.trim_end_matches('/');
        match authority.rsplit_once(':') {
            Some((host, port))
                if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() =>
            {
                Ok(Self::Tcp {
                    authority: authority.into(),
                    is_tls,
                })
            }
            _ => Err(format!(
                "{text:?} is not an address: write HOST:PORT, such as {DEFAULT}, or unix:PATH"
            )),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp {
                authority,
                is_tls: false,
            } => write!(f, "http://{authority}"),
            Self::Tcp {
                authority,
                is_tls: true,
            } => write!(f, "https://{authority}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
