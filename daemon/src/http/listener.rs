//! The listening socket, TCP or Unix.

use super::access::Access;
use crate::config::address::Address;
use crate::config::credentials::Stream;
use anyhow::{Context, Result, bail};
use std::io;
use std::net::IpAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use tokio::net::{TcpListener, UnixListener};

pub struct Listener {
    socket: Socket,
    /// With the port that was picked.
    pub address: Address,
    /// Whether other machines can reach it.
    pub is_public: bool,
}

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    pub async fn bind(address: &Address, access: &Access) -> Result<Self> {
        let remedy =
            || format!("cannot listen on {address} (choose another address with --listen)");
        let is_tls = access.tls.is_some();
        let authority = match address {
            Address::Unix(_) if is_tls => {
                bail!("a Unix socket takes no TLS: remove tls-cert and tls-key")
            }
            Address::Unix(path) => {
                let socket = Socket::Unix(bind_unix(path).with_context(remedy)?);
                return Ok(Self {
                    socket,
                    address: address.clone(),
                    is_public: false,
                });
            }
            Address::Tcp { is_tls: true, .. } if !is_tls => {
                bail!("{address} needs --tls-cert and --tls-key")
            }
            Address::Tcp { authority, .. } => authority,
        };
        let candidates = Vec::from_iter(
            tokio::net::lookup_host(authority)
                .await
                .with_context(remedy)?,
        );
        let is_public = candidates
            .iter()
            .any(|candidate| !candidate.ip().is_loopback());
        if is_public && access.token.is_none() {
            bail!(
                "{address} is not a loopback address, so it needs a token: give --token-file or REPLUG_TOKEN"
            );
        }
        let socket = TcpListener::bind(&candidates[..])
            .await
            .with_context(remedy)?;
        let address = Address::Tcp {
            authority: socket.local_addr()?.to_string(),
            is_tls,
        };
        Ok(Self {
            socket: Socket::Tcp(socket),
            address,
            is_public,
        })
    }

    /// The next connection, and for TCP, who made it.
    pub(super) async fn accept(&self) -> io::Result<(Box<dyn Stream>, Option<IpAddr>)> {
        match &self.socket {
            Socket::Unix(socket) => Ok((Box::new(socket.accept().await?.0), None)),
            Socket::Tcp(socket) => {
                let (stream, peer) = socket.accept().await?;
                // This fails only for a connection that is already dead.
                let _ = stream.set_nodelay(true);
                Ok((Box::new(stream), Some(peer.ip())))
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Replaces a socket that a killed daemon left, but never a live one or another kind of file.
fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    let is_socket = path
        .symlink_metadata()
        .is_ok_and(|found| found.file_type().is_socket());
    let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(refused) {
        std::fs::remove_file(path)?;
    }
    let socket = UnixListener::bind(path)?;
    std::fs::set_permissions(path, PermissionsExt::from_mode(0o660))?;
    Ok(socket)
}
