//! Who may use the HTTP interface.

use super::error::ApiError;
use crate::config::credentials::Token;
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN};
use axum::http::{HeaderMap, StatusCode};
use std::net::IpAddr;
use tokio_rustls::TlsAcceptor;

pub struct Access {
    pub token: Option<Token>,
    pub tls: Option<TlsAcceptor>,
}

impl Access {
    /// Besides the token, this refuses what a web page from elsewhere could make a browser send: a
    /// request from a foreign origin, or under a foreign name that resolves to this machine.
    /// `peer` is `None` on a Unix socket, which no browser reaches.
    pub(super) fn check(
        &self,
        path: &str,
        headers: &HeaderMap,
        peer: Option<IpAddr>,
    ) -> Result<(), ApiError> {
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
        match &self.token {
            None if peer.is_some() && host.is_some_and(|host| !is_local(host)) => {
                forbidden("the Host header names another machine: use localhost, or set a token")
            }
            Some(token)
                if !needs_no_token(path)
                    && !text(AUTHORIZATION).is_some_and(|given| token.admits(given)) =>
            {
                let message = "the token is missing or wrong: send `Authorization: Bearer TOKEN`, \
                               or give the command --token-file or REPLUG_TOKEN";
                Err(ApiError::new(
                    StatusCode::UNAUTHORIZED,
                    "unauthorized",
                    message,
                ))
            }
            _ => Ok(()),
        }
    }
}

fn needs_no_token(path: &str) -> bool {
    matches!(path, "/healthz" | "/readyz" | "/") || path.starts_with("/console/")
}

fn is_local(host: &str) -> bool {
    let has_port = |(_, port): &(&str, &str)| port.parse::<u16>().is_ok();
    let name = host
        .rsplit_once(':')
        .filter(has_port)
        .map_or(host, |(name, _)| name);
    let address = name.trim_matches(['[', ']']).parse::<IpAddr>();
    name.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.is_loopback())
}
