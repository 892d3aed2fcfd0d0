//! Under `replug dev`, a page in the browser follows its plugin: it refreshes at a reload, and shows
//! builds, errors and panics.
//!
//! Each page gets a script, which listens to a stream of the plugin's `status`. Other responses stay
//! as the plugin made them.

mod excerpt;
mod status;

pub use status::LivePages;

use super::access::is_local;
use super::api::Api;
use super::events;
use axum::body::Body;
use axum::http::header::{self, HeaderValue};
use axum::http::request::Parts;
use axum::http::{Method, Response, StatusCode};
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};
use replug_core::{CallError, Name};
use status::Seen;
use std::net::IpAddr;
use std::sync::Arc;

/// No plugin's name starts with a dot.
const SCRIPT_PATH: &str = "/.replug/live.js";
const STREAM_PATH: &str = "/.replug/live/";
const SCRIPT: &str = include_str!("../../../console/live.js");

/// A request from the author's own browser.
pub(super) struct LiveRequest<'a> {
    api: &'a Arc<Api>,
    pages: &'a LivePages,
    /// Whether the browser will show the response as a page.
    is_page: bool,
    is_get: bool,
}

impl<'a> LiveRequest<'a> {
    /// Errors quote the source, so they are not for another machine, nor for a foreign site whose name
    /// resolves to this one.
    pub fn of(api: &'a Arc<Api>, head: &mut Parts, peer: Option<IpAddr>) -> Option<Self> {
        let pages = api.pages.as_ref()?;
        let text = |name| head.headers.get(name).and_then(|value| value.to_str().ok());
        if peer.is_some_and(|peer| !peer.to_canonical().is_loopback())
            || !text("host").is_some_and(is_local)
        {
            return None;
        }
        let is_page = head.method != Method::HEAD
            && match text("sec-fetch-dest") {
                Some(destination) => destination == "document",
                None => text("accept").is_some_and(|accept| accept.contains("text/html")),
            };
        if is_page {
            // The script can be added only to a page that is not compressed.
            for name in [
                header::ACCEPT_ENCODING,
                header::IF_NONE_MATCH,
                header::IF_MODIFIED_SINCE,
            ] {
                head.headers.remove(name);
            }
        }
        Some(Self {
            api,
            pages,
            is_page,
            is_get: head.method == Method::GET,
        })
    }

    /// The answer, if the request is for the script or its stream.
    pub fn own_answer(&self, path: &str) -> Option<axum::response::Response> {
        if path == SCRIPT_PATH {
            let headers = [
                (header::CONTENT_TYPE, "text/javascript; charset=utf-8"),
                (header::CACHE_CONTROL, "no-cache"),
            ];
            return Some((headers, SCRIPT).into_response());
        }
        let plugin = path.strip_prefix(STREAM_PATH)?.parse().ok()?;
        Some(events::until_stopping(
            self.api,
            self.pages.follow(self.api.clone(), plugin),
        ))
    }

    /// Goes on as a request to this plugin. Call it before the plugin is asked, so that a reload in
    /// between causes a refresh and is not missed.
    pub fn to(self, plugin: &str) -> Option<PluginRequest<'a>> {
        let plugin: Name = plugin.parse().ok()?;
        let seen = self.pages.seen(self.api, &plugin);
        Some(PluginRequest {
            request: self,
            plugin,
            seen,
        })
    }
}

pub(super) struct PluginRequest<'a> {
    request: LiveRequest<'a>,
    plugin: Name,
    seen: Seen,
}

impl PluginRequest<'_> {
    /// The plugin's response, with the script if it is a page.
    pub fn finish(&self, mut response: Response<Body>) -> Response<Body> {
        let headers = response.headers();
        let kind = headers
            .get(header::CONTENT_TYPE)
            .and_then(|kind| kind.to_str().ok());
        let kind = kind.unwrap_or_default().to_ascii_lowercase();
        let is_html = kind.starts_with("text/html")
            && !kind.contains("utf-16")
            && !headers.contains_key(header::CONTENT_ENCODING)
            && !headers.contains_key(header::CONTENT_DISPOSITION)
            && !matches!(response.status().as_u16(), 101 | 204..=206 | 300..400);
        if !(self.request.is_page && is_html) {
            return response;
        }
        // A page from the browser's cache would name an old version, and refresh for ever.
        response
            .headers_mut()
            .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        let script = stream::iter([Ok(self.script_tag().into())]);
        response.map(|body| Body::from_stream(body.into_data_stream().chain(script)))
    }

    /// Tells the plugin's open pages why a request has failed.
    pub fn report(&self, error: &CallError) {
        let LiveRequest { api, pages, .. } = self.request;
        let source = api
            .replug
            .plugin(&self.plugin)
            .and_then(|plugin| plugin.source().cloned());
        // While nothing serves, a page shows the build instead.
        if let Some(source) = source {
            let lines = excerpt::around_place_in(&error.message, &source).unwrap_or_default();
            pages.add_failure(
                &self.plugin,
                &self.seen,
                format!("{}{lines}", error.message),
            );
        }
    }

    /// A page in the place of one that the plugin cannot give. The script fills it in.
    pub fn stand_in(&self, status: StatusCode) -> Option<axum::response::Response> {
        let page = format!(
            "<!doctype html><meta charset=\"utf-8\"><title>{}</title><link rel=\"icon\" href=\"data:,\">\
             <body><p>{status}</p>{}",
            self.plugin,
            self.script_tag()
        );
        let headers = [
            (header::CONTENT_TYPE, "text/html; charset=utf-8"),
            (header::CACHE_CONTROL, "no-store"),
        ];
        self.request
            .is_page
            .then(|| (status, headers, page).into_response())
    }

    /// A name and the numbers need no escaping.
    fn script_tag(&self) -> String {
        let Seen { version, failures } = &self.seen;
        format!(
            "<script src=\"{SCRIPT_PATH}\" data-stream=\"{STREAM_PATH}{}\" data-version=\"{}\" \
             data-failures=\"{failures}\" data-get=\"{}\" async></script>\n",
            self.plugin,
            version.as_deref().unwrap_or_default(),
            self.request.is_get,
        )
    }
}
