//! What a [`#[route]`](crate::route) takes and gives.
//!
//! A module that has a route sees these two types without importing them. They are not in the
//! prelude, where they would clash with a plugin's own.

// Most in this folder is generic or `#[inline]`, so a plugin without routes has no code made for it.
pub(crate) mod pipe;
pub(crate) mod router;
pub(crate) mod serve;

use serde::Serialize;
use std::net::IpAddr;

/// A request to one of the plugin's routes, whole.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// Such as `POST`.
    pub method: String,
    /// Below where the plugin is mounted, from its `/` on, and still percent-encoded. The header
    /// `x-forwarded-prefix` has what came before it.
    pub path: String,
    /// What follows the `?`, as it was sent.
    pub query: String,
    /// The values of the route's `{parameters}`, decoded.
    pub params: Vec<(String, String)>,
    /// With their names in lower case. Bytes that are not UTF-8 are replaced.
    pub headers: Vec<(String, String)>,
    /// Exactly the bytes that were sent.
    pub body: Vec<u8>,
    /// Who connected, which may be a proxy. `None` on a Unix socket.
    pub peer: Option<IpAddr>,
}

impl Request {
    /// A request to give a route in a unit test. `target` is a path, with any query.
    ///
    /// ```
    /// let mut request = replug_sdk::web::Request::new("POST", "/hooks/7?tag=a+b%21");
    /// request.params.push(("id".into(), "7".into()));
    /// assert_eq!(request.param("id"), Some("7"));
    /// assert_eq!(request.query_value("tag").as_deref(), Some("a b!"));
    /// ```
    #[inline]
    pub fn new(method: &str, target: &str) -> Self {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        Self {
            method: method.into(),
            path: path.into(),
            query: query.into(),
            ..Self::default()
        }
    }

    /// The value of the route's `{name}` or `{*name}`.
    #[inline]
    pub fn param(&self, name: &str) -> Option<&str> {
        let (_, value) = self.params.iter().find(|(own, _)| own == name)?;
        Some(value)
    }

    /// The first header of this name, in any case.
    #[inline]
    pub fn header(&self, name: &str) -> Option<&str> {
        let (_, value) = self
            .headers
            .iter()
            .find(|(own, _)| own.eq_ignore_ascii_case(name))?;
        Some(value)
    }

    /// The first value of this name in the query, decoded.
    #[inline]
    pub fn query_value(&self, name: &str) -> Option<String> {
        let mut pairs = self
            .query
            .split('&')
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        pairs
            .find(|(own, _)| decode(own) == name)
            .map(|(_, value)| decode(value))
    }
}

/// Undoes the encoding of a form. A `%` that starts no escape stands for itself.
#[inline]
fn decode(text: &str) -> String {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    while let Some((&first, after)) = rest.split_first() {
        let digits = after
            .first()
            .and_then(digit)
            .zip(after.get(1).and_then(digit));
        let (byte, length) = match (first, digits) {
            (b'%', Some((high, low))) => ((high * 16 + low) as u8, 3),
            (b'+', _) => (b' ', 1),
            _ => (first, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// A route's answer, whole. A route may also return text, or `()` for 204.
///
/// ```
/// use replug_sdk::web::Response;
///
/// let moved = Response::new(303).with_header("location", "/thanks");
/// let picture = Response::bytes("image/png", vec![0x89, b'P', b'N', b'G']);
/// let refusal = Response::text("sign in first").with_status(401);
/// let table = Response::text("a,b").with_header("Content-Type", "text/csv");
/// assert_eq!(table.headers, [("Content-Type".into(), "text/csv".into())]);
/// assert_eq!((moved.status, picture.status, refusal.status), (303, 200, 401));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response {
    /// From 200 to 599.
    pub status: u16,
    /// The server sets those that frame the response, such as `content-length`, itself.
    pub headers: Vec<(String, String)>,
    /// Sent as it is.
    pub body: Vec<u8>,
}

impl Response {
    /// With this status, and no body.
    #[inline]
    pub fn new(status: u16) -> Self {
        Self {
            status,
            headers: Vec::new(),
            body: Vec::new(),
        }
    }

    /// 200, with a body of this media type.
    pub fn bytes(content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        Self {
            body,
            ..Self::new(200)
        }
        .with_header("content-type", content_type)
    }

    /// 200, with plain text.
    pub fn text(text: impl Into<String>) -> Self {
        Self::bytes("text/plain; charset=utf-8", text.into())
    }

    /// 200, with a page. Nothing in it is escaped for you.
    pub fn html(html: impl Into<String>) -> Self {
        Self::bytes("text/html; charset=utf-8", html.into())
    }

    /// 200, with a value as JSON.
    pub fn json(value: impl Serialize) -> crate::Result<Self> {
        Ok(Self::bytes("application/json", serde_json::to_vec(&value)?))
    }

    /// The same with another status.
    #[inline]
    #[must_use]
    pub fn with_status(self, status: u16) -> Self {
        Self { status, ..self }
    }

    /// The same with one more header. A name may be given more than once, but a `content-type`
    /// replaces the one before it.
    #[must_use]
    pub fn with_header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        let name = name.into();
        if name.eq_ignore_ascii_case("content-type") {
            self.headers
                .retain(|(own, _)| !own.eq_ignore_ascii_case(&name));
        }
        self.headers.push((name, value.into()));
        self
    }
}

impl From<String> for Response {
    #[inline]
    fn from(text: String) -> Self {
        Self::text(text)
    }
}

impl From<&str> for Response {
    #[inline]
    fn from(text: &str) -> Self {
        Self::text(text)
    }
}

impl From<()> for Response {
    #[inline]
    fn from((): ()) -> Self {
        Self::new(204)
    }
}
