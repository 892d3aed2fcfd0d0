//! Which host a request is for (RFC 9112, 3.2). A proxy in front and the code behind must agree on that.

use axum::http::header::{HOST, HeaderValue};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{Method, Version};

/// Leaves the request with at most one `Host`, which is valid. The error says what is wrong.
pub(super) fn settle(head: &mut Parts) -> Result<(), &'static str> {
    let mut given = head.headers.get_all(HOST).iter();
    match (given.next(), given.next()) {
        (None, _) if head.version == Version::HTTP_11 => return Err("the Host header is missing"),
        (Some(_), Some(_)) => return Err("there is more than one Host header"),
        (Some(host), None) if !is_valid(host.as_bytes()) => {
            return Err("the Host header is not valid");
        }
        _ => {}
    }
    if let Some(authority) = head
        .uri
        .authority()
        .filter(|_| head.method != Method::CONNECT)
    {
        let host = HeaderValue::from_str(authority.as_str()).ok();
        let host = host.filter(|host| is_valid(host.as_bytes()));
        head.headers.insert(
            HOST,
            host.ok_or("the host in the request's target is not valid")?,
        );
    }
    Ok(())
}

/// An empty one is allowed, for a target that has no host.
fn is_valid(host: &[u8]) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b".-:".contains(byte);
    host.iter().all(is_plain) || (!host.contains(&b'@') && Authority::try_from(host).is_ok())
}
