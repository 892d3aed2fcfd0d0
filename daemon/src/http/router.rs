//! Finds a request's route, and runs its handler.
//!
//! axum's own router is not used: it took longer than a call to a plugin does. The paths are
//! matched by the crate that axum uses.

use super::api::Api;
use super::console;
use super::error::ApiError;
use super::request::Request;
use axum::body::Bytes;
use axum::http::header::ALLOW;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use percent_encoding::percent_decode_str;
use std::collections::BTreeMap;
use std::sync::Arc;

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
    handler: Handler,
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
    pub fn new<F>(method: Method, path: &'static str, handler: fn(Request) -> F) -> Self
    where
        F: Future<Output: IntoResponse> + Send + 'static,
    {
        let handler: Handler = Box::new(move |request| {
            Box::pin(async move { handler(request).await.into_response() })
        });
        Self {
            method,
            path,
            id: "",
            summary: "",
            query: &[],
            takes: None,
            gives: Content::Schema("Any"),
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

    pub async fn answer(
        &self,
        api: Arc<Api>,
        head: Parts,
        body: Bytes,
    ) -> Result<Response, ApiError> {
        let Ok(found) = self.0.at(head.uri.path()) else {
            let missing = || ApiError::not_found("there is no such route: see /openapi.json");
            return console::serve(head.uri.path()).ok_or_else(missing);
        };
        let Some(route) = found.value.iter().find(|route| route.answers(&head.method)) else {
            return Ok(wrong_method(found.value));
        };
        let path_parameters = found.params.iter().map(decode).collect::<Result<_, _>>()?;
        Ok((route.handler)(Request {
            api,
            head,
            body,
            path_parameters,
        })
        .await)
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
