//! Decides which sockets the daemon listens on, and accepts from them all.

use super::access::Access;
use super::answer::Role;
use super::listener::{Accepted, Listener, require_token};
use crate::config::address::Address;
use anyhow::{Result, bail};
use std::io;
use std::os::fd::OwnedFd;
use std::task::Poll;

/// There is at least one.
pub struct Listeners(Vec<Listener>);

impl Listeners {
    /// Gives those of the API, and those for `web` if that is given.
    ///
    /// A socket that was `passed` is for the web if it covers that address, and else for the API.
    /// An address that none of them covers is bound.
    pub async fn open(
        configured: Option<&Address>,
        web: Option<&Address>,
        passed: Vec<OwnedFd>,
        access: &Access,
    ) -> Result<(Self, Option<Self>)> {
        let (mut all, mut for_web) = (Vec::new(), Vec::new());
        for socket in passed {
            let listener = Listener::adopt(socket, access)?;
            if let Some(web) = web
                && listener.covers(web).await
            {
                for_web.push(listener);
                continue;
            }
            if listener.is_public {
                require_token(&listener.address, access)?;
            }
            all.push(listener);
        }
        // A socket unit of the operator's own replaces the default address. The package's does not,
        // as it comes with an upgrade, whatever the config says.
        let is_package = |listener: &Listener| listener.address == Address::of_package();
        let default = all.iter().all(is_package).then(Address::default);
        let wanted = configured.or(default.as_ref());
        check_tls(&Vec::from_iter(wanted.into_iter().chain(web)), &all, access)?;
        if let Some(address) = wanted
            && !any_covers(&all, address).await
        {
            all.insert(0, Listener::bind(address, Role::Api, access).await?);
        }
        if let Some(address) = web.filter(|_| for_web.is_empty()) {
            for_web.push(Listener::bind(address, Role::Web, access).await?);
        }
        Ok((Self(all), web.map(|_| Self(for_web))))
    }

    /// The one that the daemon bound itself comes first.
    pub fn addresses(&self) -> Vec<Address> {
        Vec::from_iter(self.0.iter().map(|listener| listener.address.clone()))
    }

    /// Whether other machines can reach any of them.
    pub fn is_public(&self) -> bool {
        self.0.iter().any(|listener| listener.is_public)
    }

    pub(super) async fn accept(&mut self) -> io::Result<Accepted> {
        // They take turns at being asked first, so that a busy one cannot starve the rest.
        self.0.rotate_left(1);
        std::future::poll_fn(|context| {
            let mut polls = self.0.iter().map(|listener| listener.poll_accept(context));
            polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
        })
        .await
    }

    /// Stops listening, and returns the connections that must still be served.
    pub(super) fn close(self) -> Vec<Accepted> {
        self.0.into_iter().flat_map(Listener::close).collect()
    }
}

async fn any_covers(listeners: &[Listener], address: &Address) -> bool {
    for listener in listeners {
        if listener.covers(address).await {
            return true;
        }
    }
    false
}

/// TLS applies to every TCP socket and to no Unix socket, so a certificate needs one of the former.
fn check_tls(wanted: &[&Address], passed: &[Listener], access: &Access) -> Result<()> {
    let is_https = |address: &&&Address| matches!(address, Address::Tcp { is_tls: true, .. });
    if let Some(address) = wanted
        .iter()
        .find(is_https)
        .filter(|_| access.tls.is_none())
    {
        bail!("{address} needs --tls-cert and --tls-key");
    }
    let passed = passed.iter().map(|listener| &listener.address);
    let mut addresses = wanted.iter().copied().chain(passed);
    if access.tls.is_some() && addresses.all(|address| matches!(address, Address::Unix(_))) {
        bail!("a Unix socket takes no TLS: remove tls-cert and tls-key");
    }
    Ok(())
}
