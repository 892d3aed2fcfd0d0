//! Run the daemon with `--web 127.0.0.1:8080`, and open `/guestbook` there.

use askama::Template;
use axum::extract::{Form, Path};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{Html, Redirect, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use replug_sdk::prelude::*;
use std::collections::VecDeque;

const MAX_ENTRIES: usize = 100;
const MAX_ENTRY_SIZE: usize = 2000;

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    name: String,
    message: String,
}

/// The newest first. An edit builds the router anew, but this is carried over.
#[state]
static ENTRIES: State<VecDeque<Entry>> = State::new();

#[derive(Template)]
#[template(path = "book.html")]
struct Book<'a> {
    mount: &'a str,
    entries: &'a VecDeque<Entry>,
}

#[router]
pub fn app() -> Router {
    Router::new()
        .route("/", get(page))
        .route("/entries", post(sign))
        .route("/entries/{number}", get(entry))
        .layer(middleware::map_response(forbid_scripts))
}

async fn page(headers: HeaderMap) -> Result<Html<String>, StatusCode> {
    let book = Book {
        mount: mount(&headers),
        entries: &ENTRIES.lock(),
    };
    let html = book.render().or(Err(StatusCode::INTERNAL_SERVER_ERROR))?;
    Ok(Html(html))
}

async fn sign(headers: HeaderMap, Form(entry): Form<Entry>) -> Result<Redirect, StatusCode> {
    if entry.name.len() + entry.message.len() > MAX_ENTRY_SIZE {
        return Err(StatusCode::PAYLOAD_TOO_LARGE);
    }
    let mut entries = ENTRIES.lock();
    entries.push_front(entry);
    entries.truncate(MAX_ENTRIES);
    Ok(Redirect::to(&format!("{}/", mount(&headers))))
}

async fn entry(Path(number): Path<usize>) -> Result<Json<Entry>, StatusCode> {
    let entry = ENTRIES.lock().get(number).cloned();
    entry.map(Json).ok_or(StatusCode::NOT_FOUND)
}

async fn forbid_scripts(mut response: Response) -> Response {
    let policy = HeaderValue::from_static("script-src 'none'");
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_SECURITY_POLICY, policy);
    response
}

/// Where the operator has mounted this plugin. Links have to start with it.
fn mount(headers: &HeaderMap) -> &str {
    let prefix = headers.get("x-forwarded-prefix");
    prefix.and_then(|prefix| prefix.to_str().ok()).unwrap_or("")
}
