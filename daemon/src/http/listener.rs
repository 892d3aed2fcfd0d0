//! One listening socket, TCP or Unix: the daemon's own, or one that a service manager passed.

use super::access::Access;
use super::answer::Role;
use super::transport::Socket;
use crate::config::address::Address;
use anyhow::{Context, Result, bail};
use rustix::net::{AddressFamily, SocketType, sockopt};
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::task::{self, Poll};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

/// The kernel's default limit on the connections that wait to be accepted.
const MAX_BACKLOG: usize = 4096;

pub(super) struct Listener {
    socket: ListeningSocket,
    /// With the port that was picked.
    pub address: Address,
    /// Whether other machines can reach it.
    pub is_public: bool,
    owner: Owner,
}

enum ListeningSocket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

enum Owner {
    /// The socket closes with the daemon, and any file of it is removed.
    Daemon(Option<SocketFile>),
    /// The socket outlives the daemon, so it is never unlinked or shut down.
    ServiceManager,
}

/// A connection, and for TCP, who made it.
pub(super) struct Accepted {
    pub socket: Box<dyn Socket>,
    pub peer: Option<SocketAddr>,
}

impl Listener {
    pub async fn bind(address: &Address, role: Role, access: &Access) -> Result<Self> {
        let flag = if role == Role::Web {
            "--web"
        } else {
            "--listen"
        };
        let remedy = || format!("cannot listen on {address} (choose another address with {flag})");
        match address {
            Address::Unix(path) => {
                let (socket, file) = bind_unix(path).with_context(remedy)?;
                Ok(Self {
                    socket: ListeningSocket::Unix(socket),
                    address: address.clone(),
                    is_public: false,
                    owner: Owner::Daemon(Some(file)),
                })
            }
            Address::Tcp { authority, .. } => {
                let candidates = resolve(authority).await.with_context(remedy)?;
                if role == Role::Api && candidates.iter().any(is_public) {
                    require_token(address, access)?;
                }
                let socket = TcpListener::bind(&candidates[..])
                    .await
                    .with_context(remedy)?;
                // The default is 128, and thousands of clients connect at once when their streams end.
                rustix::net::listen(&socket, MAX_BACKLOG as i32).with_context(remedy)?;
                Self::tcp(socket, Owner::Daemon(None), access)
            }
        }
    }

    /// Takes over a socket that a service manager passed.
    pub fn adopt(socket: OwnedFd, access: &Access) -> Result<Self> {
        let is_listening = sockopt::socket_type(&socket) == Ok(SocketType::STREAM)
            && sockopt::socket_acceptconn(&socket) == Ok(true);
        rustix::io::ioctl_fionbio(&socket, true)?;
        match sockopt::socket_domain(&socket) {
            Ok(AddressFamily::INET | AddressFamily::INET6) if is_listening => {
                let socket = TcpListener::from_std(socket.into())?;
                Self::tcp(socket, Owner::ServiceManager, access)
            }
            Ok(AddressFamily::UNIX) if is_listening => {
                let socket = UnixListener::from_std(socket.into())?;
                let Some(path) = socket.local_addr()?.as_pathname().map(Path::to_owned) else {
                    bail!(
                        "systemd passed an abstract socket, which has no permissions to protect \
                         it: give ListenStream= a path"
                    );
                };
                Ok(Self {
                    socket: ListeningSocket::Unix(socket),
                    address: Address::Unix(path),
                    is_public: false,
                    owner: Owner::ServiceManager,
                })
            }
            _ => bail!(
                "systemd passed something other than a listening TCP or Unix socket: use \
                 ListenStream= and Accept=no in the socket unit"
            ),
        }
    }

    fn tcp(socket: TcpListener, owner: Owner, access: &Access) -> Result<Self> {
        let bound = socket.local_addr()?;
        Ok(Self {
            socket: ListeningSocket::Tcp(socket),
            address: Address::Tcp {
                authority: bound.to_string(),
                is_tls: access.tls.is_some(),
            },
            is_public: is_public(&bound),
            owner,
        })
    }

    /// Whether a client that connects to `address` arrives here.
    pub async fn covers(&self, address: &Address) -> bool {
        match (&self.socket, &self.address, address) {
            (_, Address::Unix(own), Address::Unix(other)) => {
                own == other || file_id(own).is_some_and(|own| Some(own) == file_id(other))
            }
            (ListeningSocket::Tcp(socket), _, Address::Tcp { authority, .. }) => {
                let (Ok(own), Ok(others)) = (socket.local_addr(), resolve(authority).await) else {
                    return false;
                };
                // `ListenStream=PORT` gives one IPv6 socket that takes IPv4 as well.
                let takes_both = own.is_ipv6() && sockopt::ipv6_v6only(socket) == Ok(false);
                others.iter().any(|other| {
                    let takes_family = takes_both || own.is_ipv4() == other.is_ipv4();
                    own == *other
                        || (own.port() == other.port() && own.ip().is_unspecified() && takes_family)
                })
            }
            _ => false,
        }
    }

    pub fn poll_accept(&self, context: &mut task::Context<'_>) -> Poll<io::Result<Accepted>> {
        match &self.socket {
            ListeningSocket::Tcp(socket) => socket
                .poll_accept(context)
                .map_ok(|(stream, peer)| Accepted::tcp(stream, peer)),
            ListeningSocket::Unix(socket) => socket
                .poll_accept(context)
                .map_ok(|(stream, _)| Accepted::unix(stream)),
        }
    }

    /// Stops listening, and returns the waiting connections that this would have reset. Those of
    /// a service manager's socket stay in its queue, for the next daemon.
    pub fn close(self) -> Vec<Accepted> {
        let Owner::Daemon(file) = self.owner else {
            return Vec::new();
        };
        drop(file);
        std::iter::from_fn(|| self.socket.accept_now().ok())
            .take(MAX_BACKLOG)
            .collect()
    }
}

impl ListeningSocket {
    /// Asks the kernel itself, as tokio may not have heard of the newest connection yet.
    fn accept_now(&self) -> io::Result<Accepted> {
        let flags = rustix::net::SocketFlags::NONBLOCK | rustix::net::SocketFlags::CLOEXEC;
        match self {
            Self::Tcp(socket) => {
                let stream = TcpStream::from_std(rustix::net::accept_with(socket, flags)?.into())?;
                // A connection that is already dead has no peer, and must not end the search.
                let peer = stream.peer_addr().or_else(|_| stream.local_addr())?;
                Ok(Accepted::tcp(stream, peer))
            }
            Self::Unix(socket) => {
                let stream = rustix::net::accept_with(socket, flags)?;
                Ok(Accepted::unix(UnixStream::from_std(stream.into())?))
            }
        }
    }
}

impl Accepted {
    fn tcp(stream: TcpStream, peer: SocketAddr) -> Self {
        // This fails only for a connection that is already dead.
        let _ = stream.set_nodelay(true);
        Self {
            socket: Box::new(stream),
            peer: Some(peer),
        }
    }

    fn unix(stream: UnixStream) -> Self {
        Self {
            socket: Box::new(stream),
            peer: None,
        }
    }
}

async fn resolve(authority: &str) -> io::Result<Vec<SocketAddr>> {
    Ok(tokio::net::lookup_host(authority).await?.collect())
}

fn is_public(address: &SocketAddr) -> bool {
    !address.ip().is_loopback()
}

pub(super) fn require_token(address: &Address, access: &Access) -> Result<()> {
    if access.grants.is_empty() {
        bail!(
            "{address} is not a loopback address, so it needs a token: give --token-file or REPLUG_TOKEN"
        );
    }
    Ok(())
}

/// The file of a Unix socket that the daemon bound. Dropping this removes it.
struct SocketFile {
    /// Absolute, as an in-process plugin may change the working directory.
    path: PathBuf,
    id: Option<(u64, u64)>,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // Another daemon, or systemd, may have put its own socket there since.
        if file_id(&self.path) == self.id {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

fn file_id(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|file| (file.dev(), file.ino()))
}

/// Replaces a socket that a killed daemon left, but never a live one or another kind of file.
fn bind_unix(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    let is_socket = path
        .symlink_metadata()
        .is_ok_and(|found| found.file_type().is_socket());
    let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(refused) {
        std::fs::remove_file(path)?;
    }
    // The path is bound as it was given: made absolute, it might be too long for a socket.
    let socket = UnixListener::bind(path)?;
    let file = SocketFile {
        path: std::path::absolute(path)?,
        id: file_id(path),
    };
    std::fs::set_permissions(path, PermissionsExt::from_mode(0o660))?;
    Ok((socket, file))
}
