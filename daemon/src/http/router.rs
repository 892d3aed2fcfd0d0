//! Finds a request's route.
//!
//! axum's own router is not used: it took longer than a call to a plugin does. The paths are
//! matched by the crate that axum uses.

use super::console;
use super::error::ApiError;
use super::request::Request;
use crate::config::tokens::Need;
use axum::http::header::ALLOW;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use percent_encoding::percent_decode_str;
use std::collections::BTreeMap;

type Handler = Box<dyn Fn(Request) -> BoxFuture<'static, Response> + Send + Sync>;

/// One method on one path: its handler, and what the OpenAPI document says of it.
pub(super) struct Route {
    pub method: Method,
    pub path: &'static str,
    pub id: &'static str,
    pub summary: &'static str,
    pub query: &'static [&'static str],
    pub takes: Option<Content>,
    pub gives: Content,
    /// What a token must allow, given the values of the path's placeholders.
    pub need: fn(&[String]) -> Need<'_>,
    /// Whether it changes the daemon, and so is always logged.
    pub is_change: bool,
    handler: Handler,
}

pub(super) enum Found<'a> {
    /// With the decoded values of its placeholders.
    Route(&'a Route, Vec<String>),
    /// One of the console's files, or the refusal of a method.
    Answer(Response),
}

/// What a body holds.
#[derive(Clone, Copy)]
pub(super) enum Content {
    /// JSON of the schema that has this name in `schemas.json`.
    Schema(&'static str),
    /// Text of this media type.
    Text(&'static str),
}

impl Route {
    pub fn is_stream(&self) -> bool {
        matches!(self.gives, Content::Text("text/event-stream"))
    }

    pub fn new<F>(method: Method, path: &'static str, handler: fn(Request) -> F) -> Self
    where
        F: Future<Output: IntoResponse> + Send + 'static,
    {
        let handler: Handler =
            Box::new(move |request| Box::pin(handler(request).map(IntoResponse::into_response)));
        Self {
            method,
            path,
            id: "",
            summary: "",
            query: &[],
            takes: None,
            gives: Content::Schema("Any"),
            need: |_| Need::Admin,
            is_change: false,
            handler,
        }
    }

    /// The `id` names its function in a generated client, so it never changes.
    pub fn describe(self, id: &'static str, summary: &'static str) -> Self {
        Self {
            id,
            summary,
            ..self
        }
    }

    /// Unless this is given, only a token that allows everything may use it.
    pub fn needs(self, need: fn(&[String]) -> Need<'_>) -> Self {
        Self { need, ..self }
    }

    pub fn changes(self) -> Self {
        Self {
            is_change: true,
            ..self
        }
    }

    pub fn answer(&self, request: Request) -> BoxFuture<'static, Response> {
        (self.handler)(request)
    }

    pub fn query(self, query: &'static [&'static str]) -> Self {
        Self { query, ..self }
    }

    pub fn takes(self, content: Content) -> Self {
        Self {
            takes: Some(content),
            ..self
        }
    }

    pub fn gives(self, gives: Content) -> Self {
        Self { gives, ..self }
    }

    /// hyper leaves the body out of the response to a HEAD.
    fn answers(&self, method: &Method) -> bool {
        self.method == method || (self.method == Method::GET && method == Method::HEAD)
    }
}

pub(super) struct Router(matchit::Router<Vec<Route>>);

impl Router {
    pub fn new(routes: Vec<Route>) -> Self {
        let mut by_path = BTreeMap::<_, Vec<Route>>::new();
        for route in routes {
            by_path.entry(route.path).or_default().push(route);
        }
        let mut paths = matchit::Router::new();
        for (path, routes) in by_path {
            paths
                .insert(path, routes)
                .expect("no two paths in the table overlap");
        }
        Self(paths)
    }

    pub fn find(&self, head: &Parts) -> Result<Found<'_>, ApiError> {
        let Ok(found) = self.0.at(head.uri.path()) else {
            let missing = || ApiError::not_found("there is no such route: see /openapi.json");
            return console::serve(head.uri.path())
                .map(Found::Answer)
                .ok_or_else(missing);
        };
        let Some(route) = found.value.iter().find(|route| route.answers(&head.method)) else {
            return Ok(Found::Answer(wrong_method(found.value)));
        };
        let parameters = found.params.iter().map(decode).collect::<Result<_, _>>()?;
        Ok(Found::Route(route, parameters))
    }
}

fn decode((name, value): (&str, &str)) -> Result<String, ApiError> {
    match percent_decode_str(value).decode_utf8() {
        Ok(value) => Ok(value.into_owned()),
        Err(_) => Err(ApiError::bad_request(format!(
            "the {name} in the path is not UTF-8"
        ))),
    }
}

fn wrong_method(routes: &[Route]) -> Response {
    let mut allowed = Vec::new();
    for route in routes {
        allowed.push(route.method.as_str());
        if route.method == Method::GET {
            allowed.push("HEAD");
        }
    }
    let message = "this route takes another method: see the Allow header";
    let error = ApiError::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "method_not_allowed",
        message,
    );
    ([(ALLOW, allowed.join(","))], error).into_response()
}
