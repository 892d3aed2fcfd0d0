//! Who may use the HTTP interface.

use super::error::ApiError;
use crate::config::mounts::Mounts;
use crate::config::proxies::Proxy;
use crate::config::tokens::{Grant, Need};
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use std::net::IpAddr;
use tokio_rustls::TlsAcceptor;

/// What SIGHUP can change about the listeners.
pub struct Access {
    /// With none, every request that reaches the API is allowed.
    pub grants: Vec<Grant>,
    pub tls: Option<TlsAcceptor>,
    pub mounts: Mounts,
    pub proxies: Vec<Proxy>,
}

impl Access {
    /// Finds the request's token, if it needs one.
    ///
    /// Besides, this refuses what a web page from elsewhere could make a browser send: a request from
    /// a foreign origin, or under a foreign name that resolves to this machine. `peer` is `None` on a
    /// Unix socket, which no browser reaches.
    pub(super) fn identify(
        &self,
        path: &str,
        headers: &HeaderMap,
        peer: Option<IpAddr>,
    ) -> Result<Option<&Grant>, ApiError> {
        let forbidden = |message| Err(ApiError::new(StatusCode::FORBIDDEN, "forbidden", message));
        let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let host = text(HOST);
        let is_own = |origin: &str| {
            origin
                .split_once("://")
                .is_some_and(|(_, name)| Some(name) == host)
        };
        if text(ORIGIN).is_some_and(|origin| !is_own(origin)) {
            return forbidden("requests from a page of another Origin are refused");
        }
        if self.grants.is_empty() && peer.is_some() && host.is_some_and(|host| !is_local(host)) {
            return forbidden(
                "the Host header names another machine: use localhost, or set a token",
            );
        }
        if self.grants.is_empty() || needs_no_token(path) {
            return Ok(None);
        }
        let given = text(AUTHORIZATION).unwrap_or_default();
        match self.grants.iter().find(|grant| grant.token.admits(given)) {
            Some(grant) => Ok(Some(grant)),
            None => {
                let message = "the token is missing or wrong: send `Authorization: Bearer TOKEN`, \
                               or give the command --token-file or REPLUG_TOKEN";
                Err(ApiError::new(
                    StatusCode::UNAUTHORIZED,
                    "unauthorized",
                    message,
                ))
            }
        }
    }

    pub(super) fn may_read(&self, authorization: Option<&HeaderValue>) -> bool {
        let given = authorization
            .and_then(|header| header.to_str().ok())
            .unwrap_or_default();
        let allows = |grant: &Grant| grant.token.admits(given) && grant.allows(Need::Read);
        self.grants.is_empty() || self.grants.iter().any(allows)
    }
}

pub(super) fn authorize(grant: &Grant, need: Need<'_>) -> Result<(), ApiError> {
    if grant.allows(need) {
        return Ok(());
    }
    let message = format!(
        "the token {} does not allow this: use another, or add {:?} to its `allow`",
        grant.name,
        need.to_string()
    );
    Err(ApiError::new(StatusCode::FORBIDDEN, "forbidden", message))
}

fn needs_no_token(path: &str) -> bool {
    matches!(path, "/healthz" | "/readyz" | "/") || path.starts_with("/console/")
}

pub(super) fn is_local(host: &str) -> bool {
    let has_port = |(_, port): &(&str, &str)| port.parse::<u16>().is_ok();
    let name = host
        .rsplit_once(':')
        .filter(has_port)
        .map_or(host, |(name, _)| name);
    let address = name.trim_matches(['[', ']']).parse::<IpAddr>();
    name.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.is_loopback())
}
