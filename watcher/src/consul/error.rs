//! The error of every Consul operation.

/// Why Consul did not do as asked. No message holds the token.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConsulError {
    /// It cannot be reached, or cannot serve now.
    #[error("Consul is unavailable: {0}")]
    Down(String),
    /// The token is unknown, or lacks a permission.
    #[error("Consul's ACLs deny {0}: check the token and its policy")]
    Denied(String),
    /// The settings, the request or what is stored makes no sense.
    #[error("{0}")]
    Invalid(String),
}

pub(super) type Result<T> = std::result::Result<T, ConsulError>;
