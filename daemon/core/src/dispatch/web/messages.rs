//! A web request and its response as the ABI has them. What a plugin sends is checked here.

use crate::model::context;
use crate::model::error::{CallError, ErrorCode};
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Response, StatusCode, Version};
use replug_sdk::abi::{tasks, web};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// Of all of a response's headers. Clients and proxies refuse more.
const MAX_HEAD_SIZE: usize = 64 << 10;
/// These frame a response or concern its connection, which is the server's business.
const FRAMING: [&str; 8] = [
    "connection",
    "content-length",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// What follows a request's head as a task's data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rest {
    Nothing,
    /// With its length, if that is known.
    Body(Option<u64>),
    Upgrade,
}

impl Rest {
    /// As the `name` of `Op::BEGIN_WEB`.
    pub fn name(self) -> String {
        match self {
            Self::Nothing => String::new(),
            Self::Body(Some(length)) => length.to_string(),
            Self::Body(None) => tasks::UNKNOWN_LENGTH.into(),
            Self::Upgrade => tasks::UPGRADE.into(),
        }
    }
}

/// Whether the request may be answered with 101. One with a body may not: some clients offer HTTP/2
/// with every request.
pub fn asks_for_upgrade(head: &Parts) -> bool {
    let headers = &head.headers;
    headers.contains_key(header::UPGRADE)
        && head.version == Version::HTTP_11
        && !headers.contains_key(header::TRANSFER_ENCODING)
        && headers
            .get(header::CONTENT_LENGTH)
            .is_none_or(|length| length == "0")
}

/// What a plugin is told beside the request itself.
pub(super) struct Terms<'a> {
    pub params: &'a [(String, Vec<u8>)],
    pub time_left: Duration,
    pub max_size: usize,
    /// Only then is the client's port given, which a plugin of an earlier release cannot read.
    pub is_task: bool,
}

pub(super) fn encode(head: &Parts, body: &[u8], terms: &Terms<'_>) -> Vec<u8> {
    // The plugin gives up as early as a nested call would, so that its worker is not taken for hung.
    let time_left = context::less_margin(terms.time_left);
    let target = head
        .uri
        .path_and_query()
        .map_or("/", |target| target.as_str());
    let peer = match (
        head.extensions.get::<SocketAddr>(),
        head.extensions.get::<IpAddr>(),
    ) {
        (Some(address), _) if terms.is_task => address.to_string(),
        (_, Some(ip)) => ip.to_string(),
        (Some(address), None) => address.ip().to_string(),
        (None, None) => String::new(),
    };
    let mut bytes = Vec::with_capacity(512 + body.len());
    web::put_number(&mut bytes, time_left.as_millis() as usize);
    web::put_number(&mut bytes, terms.max_size);
    for part in [head.method.as_str(), target, &peer] {
        web::put_part(&mut bytes, part.as_bytes());
    }
    let pairs = terms
        .params
        .iter()
        .map(|(name, value)| (name.as_bytes(), &value[..]));
    web::put_list(&mut bytes, terms.params.len(), pairs);
    let pairs = head
        .headers
        .iter()
        .map(|(name, value)| (name.as_ref(), value.as_bytes()));
    web::put_list(&mut bytes, head.headers.len(), pairs);
    bytes.extend_from_slice(body);
    bytes
}

/// What the request was, as far as that decides which responses are right.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    pub is_head: bool,
    pub may_upgrade: bool,
}

/// What is known of a response's body from its first message.
pub(super) struct BodyInfo {
    /// False if the status allows none.
    pub is_allowed: bool,
    /// So many bytes at the end of the message are of the body.
    pub included: usize,
    /// What the plugin gave as `content-length`.
    pub declared: Option<u64>,
}

pub(super) fn decode(answer: &[u8], asked: Asked) -> Result<Response<BodyInfo>, CallError> {
    let bad = |why: &str| CallError::new(ErrorCode::BadResult, format!("its response {why}"));
    let mut body = answer;
    let head =
        web::take_number(&mut body).and_then(|status| Some((status, web::take_list(&mut body)?)));
    let (status, pairs) = head.ok_or_else(|| bad("is cut short"))?;
    if answer.len() - body.len() > MAX_HEAD_SIZE {
        return Err(bad("has over 64 KiB of headers: send fewer"));
    }
    let is_upgrade = status == 101 && asked.may_upgrade;
    if !(is_upgrade || (200..600).contains(&status)) {
        return Err(bad(&format!(
            "has the status {status}: give one from 200 to 599, or from a router 101 to a request for an upgrade"
        )));
    }
    // With room for the request id.
    let (mut headers, mut declared) = (HeaderMap::with_capacity(pairs.len().min(100) + 1), None);
    for (name, value) in pairs {
        // The value is not shown, as it may be a secret.
        let invalid = || {
            let name = String::from_utf8_lossy(&name[..name.len().min(100)]);
            bad(&format!(
                "has a header {name:?} that is not valid: leave out line breaks and the like"
            ))
        };
        let name = HeaderName::from_bytes(name).map_err(|_| invalid())?;
        let value = HeaderValue::from_bytes(value).map_err(|_| invalid())?;
        if name == header::CONTENT_LENGTH && value.as_bytes().iter().all(u8::is_ascii_digit) {
            declared = declared.or_else(|| value.to_str().ok()?.parse::<u64>().ok());
        }
        let names_protocol = is_upgrade && (name == header::CONNECTION || name == header::UPGRADE);
        if names_protocol || !FRAMING.contains(&name.as_str()) {
            headers
                .try_append(name, value)
                .map_err(|_| bad("has too many headers"))?;
        }
    }
    // hyper takes the two largest numbers for marks of its own.
    let declared = declared.filter(|length| *length < u64::MAX - 1);
    // axum answers HEAD with the length of a body that it leaves out, and no client reads one.
    if let Some(length) = declared.filter(|_| asked.is_head && body.is_empty()) {
        headers.insert(header::CONTENT_LENGTH, length.into());
    }
    let is_allowed = !matches!(status, 204 | 205 | 304);
    let mut response = Response::new(BodyInfo {
        is_allowed,
        included: if is_allowed { body.len() } else { 0 },
        declared,
    });
    *response.status_mut() = StatusCode::from_u16(status as u16).expect("it has three digits");
    *response.headers_mut() = headers;
    Ok(response)
}
