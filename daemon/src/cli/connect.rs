//! Finds a running daemon and connects to it, or says what stands in the way.

use crate::config::address::Address;
use crate::config::credentials::{Stream, tls_connector};
use anyhow::{Context, Result, anyhow};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Connection {
    pub stream: Box<dyn Stream>,
    pub address: Address,
}

/// Connects to the `named` address. With none, it tries the default and then the package's socket.
pub async fn connect(named: Option<&Address>, ca_cert: Option<&Path>) -> Result<Connection> {
    let mut address = named.cloned().unwrap_or_default();
    let mut opened = open(&address).await;
    if named.is_none() && opened.is_err() {
        match open(&Address::of_package()).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            other => (address, opened) = (Address::of_package(), other),
        }
    }
    let mut stream = opened.map_err(|error| explain(&address, error))?;
    if let Address::Tcp {
        authority,
        is_tls: true,
    } = &address
    {
        let host = authority
            .rsplit_once(':')
            .map_or("", |(host, _)| host.trim_matches(['[', ']']));
        let handshake = tls_connector(ca_cert)?.connect(host.to_owned().try_into()?, stream);
        let secured = timeout(CONNECT_TIMEOUT, handshake)
            .await
            .with_context(|| format!("{address} does not answer"))?
            .with_context(|| format!("TLS with {address} failed (is --ca-cert right?)"))?;
        stream = Box::new(secured);
    }
    Ok(Connection { stream, address })
}

async fn open(address: &Address) -> io::Result<Box<dyn Stream>> {
    let connecting = async {
        Ok::<Box<dyn Stream>, _>(match address {
            Address::Unix(path) => Box::new(UnixStream::connect(path).await?),
            Address::Tcp { authority, .. } => Box::new(TcpStream::connect(authority).await?),
        })
    };
    timeout(CONNECT_TIMEOUT, connecting).await?
}

fn explain(address: &Address, error: io::Error) -> anyhow::Error {
    match (address, error.kind()) {
        (Address::Unix(path), ErrorKind::PermissionDenied) => anyhow!(
            "access to {address} is denied: join the group {} and log in again, or use sudo",
            group_of(path).unwrap_or("that owns it".into())
        ),
        (_, ErrorKind::TimedOut) => anyhow!("{address} does not answer"),
        _ => anyhow!(
            "no daemon answers at {address} ({error}): start one with `replug run`, or give --addr"
        ),
    }
}

/// The group of a file, or of the folder that hides it. One that is not local is given by number.
fn group_of(path: &Path) -> Option<String> {
    let visible = path.ancestors().find_map(|path| path.metadata().ok())?;
    let id = visible.gid().to_string();
    let groups = std::fs::read_to_string("/etc/group").unwrap_or_default();
    // Each line is NAME:PASSWORD:ID:MEMBERS.
    let line = groups
        .lines()
        .find(|line| line.split(':').nth(2) == Some(&id));
    Some(line.unwrap_or(&id).split(':').next()?.to_owned())
}
