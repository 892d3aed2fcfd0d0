//! Who may use the HTTP interface.

use super::error::ApiError;
use axum::http::header::{HOST, ORIGIN};
use axum::http::{HeaderMap, StatusCode};
use std::net::IpAddr;

/// Refuses what a web page from elsewhere could make a local browser send: a request under a
/// foreign name that resolves to this machine, or from a foreign origin.
pub fn check(headers: &HeaderMap) -> Result<(), ApiError> {
    let forbidden = |message| Err(ApiError::new(StatusCode::FORBIDDEN, "forbidden", message));
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = text(HOST);
    if host.is_some_and(|host| !is_local(host)) {
        return forbidden("the Host header names another machine: use localhost or 127.0.0.1");
    }
    let is_own =
        |origin: &str| origin.split_once("://").is_some_and(|(_, name)| Some(name) == host);
    if text(ORIGIN).is_some_and(|origin| !is_own(origin)) {
        return forbidden("requests from a page of another Origin are refused");
    }
    Ok(())
}

fn is_local(host: &str) -> bool {
    let has_port = |(_, port): &(&str, &str)| port.parse::<u16>().is_ok();
    let name = host.rsplit_once(':').filter(has_port).map_or(host, |(name, _)| name);
    let address = name.trim_matches(['[', ']']).parse::<IpAddr>();
    name.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.is_loopback())
}
