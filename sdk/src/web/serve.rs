//! Reads a web request from the host, and writes the response. `#[route]` expands to this.

use super::{Request, Response};
use crate::abi::Status;
use crate::abi::web::{self, Pair};
use crate::outcome::Failure;
use crate::output::Output;
use std::net::SocketAddr;
use std::time::Duration;

/// A request as the host sent it.
#[allow(missing_docs, reason = "`abi::web` describes them")]
pub struct Received<'a> {
    pub time_left: Duration,
    pub max_size: usize,
    pub method: &'a [u8],
    pub target: &'a [u8],
    /// Its port is 0 where the host gives none.
    pub peer: Option<SocketAddr>,
    pub params: Vec<Pair<'a>>,
    pub headers: Vec<Pair<'a>>,
    pub body: &'a [u8],
}

impl<'a> Received<'a> {
    /// From the payload of the host's request.
    #[inline]
    pub fn read(payload: &'a [u8]) -> Result<Self, Failure> {
        let address = |text: &str| {
            text.parse()
                .or(text.parse().map(|ip| SocketAddr::new(ip, 0)))
                .ok()
        };
        let read = |mut rest: &'a [u8]| {
            Some(Self {
                time_left: Duration::from_millis(web::take_number(&mut rest)? as u64),
                max_size: web::take_number(&mut rest)?,
                method: web::take_part(&mut rest)?,
                target: web::take_part(&mut rest)?,
                peer: address(str::from_utf8(web::take_part(&mut rest)?).ok()?),
                params: web::take_list(&mut rest)?,
                headers: web::take_list(&mut rest)?,
                body: rest,
            })
        };
        read(payload).ok_or_else(|| Failure::new(Status::ERROR, "the web request is cut short"))
    }

    /// The path with the mount, and the query.
    #[inline]
    pub fn original_target(&self) -> Option<Vec<u8>> {
        let is_path = |(name, _): &&Pair<'_>| *name == web::PATH_HEADER.as_bytes();
        let (_, path) = self.headers.iter().find(is_path)?;
        let query = self.target.iter().position(|byte| *byte == b'?');
        Some([*path, query.map_or(&[][..], |at| &self.target[at..])].concat())
    }
}

/// Gives a route its request.
#[inline]
pub fn read_request(payload: &[u8]) -> Result<Request, Failure> {
    let received = Received::read(payload)?;
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let texts = |pairs: &[Pair<'_>]| {
        let owned = |bytes| String::from_utf8_lossy(bytes).into_owned();
        pairs
            .iter()
            .map(|(name, value)| (owned(name), owned(value)))
            .collect()
    };
    Ok(Request {
        params: texts(&received.params),
        headers: texts(&received.headers),
        body: received.body.to_vec(),
        peer: received.peer.map(|peer| peer.ip()),
        ..Request::new(&text(received.method), &text(received.target))
    })
}

/// Sends what a route returned.
#[inline]
pub fn write_response(response: Response, output: &mut Output) -> Result<(), Failure> {
    let headers = response.headers.iter();
    let headers = headers.map(|(name, value)| (name.as_bytes(), value.as_bytes()));
    output.append(&encode_head(
        response.status,
        response.headers.len(),
        headers,
    ));
    output.append(&response.body);
    Ok(())
}

/// All of a response but its body. It has `count` headers.
pub fn encode_head<'a>(
    status: u16,
    count: usize,
    headers: impl Iterator<Item = Pair<'a>>,
) -> Vec<u8> {
    let mut head = Vec::with_capacity(256);
    web::put_number(&mut head, status.into());
    web::put_list(&mut head, count, headers);
    head
}

/// Adds a route to the table. Its caller has a module of its own for the reason that a command's has.
#[doc(hidden)]
#[macro_export]
macro_rules! __route {
    ($module:ident $how:ident $route:literal $function:ident $($request:ident)?) => {
        mod $module {
            pub(super) struct Caller;
        }
        impl $module::Caller {
            fn __replug_call(
                _payload: &[u8],
                output: &mut $crate::__private::Output,
            ) -> ::core::result::Result<(), $crate::__private::Failure> {
                $(let $request = $crate::__try!($crate::__private::read_request(_payload));)?
                let response = $crate::__try!($crate::__outcome!($crate::__finish!($how $function($($request)?))));
                $crate::__private::write_response(::core::convert::From::from(response), output)
            }
        }
        const _: () = {
            $crate::__item!($crate::__private::Item::Route($route, $module::Caller::__replug_call));
        };
    };
}
