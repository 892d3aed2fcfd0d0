//! Connects to a server, and makes sure that it is the session that was started. Any user can
//! bind a port, or a path in `/tmp`, so nothing is sent before that.

use super::listeners::{self, Holder};
use crate::runner::session;
use hyper::Uri;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustix::process::Pid;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::{fmt, io};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};

#[derive(Clone)]
pub(super) enum Address {
    Socket(PathBuf),
    /// On loopback.
    Port(u16),
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(path) => path.display().fmt(formatter),
            Self::Port(port) => write!(formatter, "port {port}"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum ConnectError {
    #[error(transparent)]
    Failed(#[from] io::Error),
    #[error("another process listens there")]
    Taken,
}

impl ConnectError {
    /// Whether the server is not there, rather than this process short of something.
    pub fn is_refusal(&self) -> bool {
        use io::ErrorKind::{ConnectionRefused, NotFound};
        match self {
            Self::Failed(error) => matches!(error.kind(), ConnectionRefused | NotFound),
            Self::Taken => true,
        }
    }
}

#[derive(Clone)]
pub(super) struct Endpoint {
    pub address: Address,
    session: Pid,
    verified: Arc<Mutex<Option<Verified>>>,
}

/// The listeners on the port, all of which were found to be the session's.
struct Verified {
    holders: Vec<Holder>,
    /// Where they took a connection.
    loopback: IpAddr,
    public: Option<IpAddr>,
}

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

impl Connection for Box<dyn Stream> {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

impl Endpoint {
    pub fn new(address: Address, session: Pid) -> Self {
        Self {
            address,
            session,
            verified: Arc::default(),
        }
    }

    pub async fn connect(&self) -> Result<Box<dyn Stream>, ConnectError> {
        match &self.address {
            Address::Socket(path) => Ok(Box::new(self.connect_to_socket(path).await?)),
            Address::Port(port) => Ok(Box::new(self.connect_to_port(*port).await?)),
        }
    }

    /// An address beyond loopback on which it was found to listen.
    pub fn public_address(&self) -> Option<IpAddr> {
        self.verified.lock().as_ref()?.public
    }

    async fn connect_to_socket(&self, path: &Path) -> Result<UnixStream, ConnectError> {
        let stream = UnixStream::connect(path).await?;
        let peer = stream.peer_cred()?.pid().and_then(Pid::from_raw);
        match peer {
            Some(peer) if session::has(self.session, peer) => Ok(stream),
            _ => Err(ConnectError::Taken),
        }
    }

    pub async fn connect_to_port(&self, port: u16) -> Result<TcpStream, ConnectError> {
        let known = self.verified.lock().as_ref().map(|known| known.loopback);
        let stream = match known {
            Some(loopback) => TcpStream::connect((loopback, port)).await?,
            // `localhost` is either of these, and some servers bind only one.
            None => match TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await {
                Ok(stream) => stream,
                Err(error) => {
                    let other = TcpStream::connect((Ipv6Addr::LOCALHOST, port)).await;
                    other.or(Err(error))?
                }
            },
        };
        stream.set_nodelay(true)?;
        let mut verified = self.verified.lock();
        let holds = |known: &Verified| known.holders.iter().all(Holder::still_holds);
        if !verified.as_ref().is_some_and(holds) {
            *verified = Some(self.verify(port, stream.peer_addr()?.ip())?);
        }
        Ok(stream)
    }

    fn verify(&self, port: u16, loopback: IpAddr) -> Result<Verified, ConnectError> {
        let gone = || io::Error::from(io::ErrorKind::ConnectionRefused).into();
        let (all, mut holders) = (listeners::on_port(port), Vec::new());
        for listener in &all {
            match listener.holder_in(self.session) {
                Some(holder) => holders.push(holder),
                None if listeners::on_port(port).contains(listener) => {
                    return Err(ConnectError::Taken);
                }
                None => return Err(gone()),
            }
        }
        if holders.is_empty() {
            return Err(gone());
        }
        let mut addresses = all.iter().map(|listener| listener.address);
        Ok(Verified {
            holders,
            loopback,
            public: addresses.find(|address| !address.is_loopback()),
        })
    }
}

impl tower_service::Service<Uri> for Endpoint {
    type Response = TokioIo<Box<dyn Stream>>;
    type Error = ConnectError;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, ConnectError>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), ConnectError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        let endpoint = self.clone();
        Box::pin(async move { endpoint.connect().await.map(TokioIo::new) })
    }
}
