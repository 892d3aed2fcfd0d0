//! A chat. Run `replug dev plugins/apps/chat`, open it in two windows, and edit this file.
//!
//! A socket stays with the version that accepted it, so after a reload people are connected to several
//! versions at once. Only the newest has the state. They therefore talk over the bus: `chat.typed` goes
//! to the newest version, which numbers the line and keeps it, and `chat.said` goes to them all.

use axum::Router;
use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::extract::{OriginalUri, Query};
use axum::http::{HeaderMap, header};
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::get;
use futures_util::{Stream, StreamExt, stream};
use replug_sdk::prelude::*;
use std::collections::VecDeque;
use std::pin::pin;
use std::sync::LazyLock;
use tokio::sync::broadcast;

const MAX_LINES: usize = 100;
const MAX_LINE_SIZE: usize = 4096;

#[derive(Clone, Serialize, Deserialize)]
struct Line {
    number: u64,
    text: String,
}

#[state]
static RECENT: State<VecDeque<Line>> = State::new();

/// To the sockets and feeds of this version.
static SAID: LazyLock<broadcast::Sender<Line>> =
    LazyLock::new(|| broadcast::Sender::new(MAX_LINES));

#[subscribe("chat.typed")]
fn record(event: Event<String>) -> Result<()> {
    let mut recent = RECENT.lock();
    let line = Line {
        number: recent.back().map_or(1, |last| last.number + 1),
        text: event.data,
    };
    if recent.len() == MAX_LINES {
        recent.pop_front();
    }
    recent.push_back(line.clone());
    host::publish("chat.said", line)
}

#[subscribe("chat.said", all_versions)]
fn pass_on(event: Event<Line>) {
    // It fails only if nobody is connected.
    let _ = SAID.send(event.data);
}

#[router]
fn app() -> Router {
    let script = (
        [(header::CONTENT_TYPE, "text/javascript")],
        include_str!("../chat.js"),
    );
    Router::new()
        .route("/", get(page))
        .route("/chat.js", get(script))
        .route("/socket", get(socket))
        .route("/feed", get(feed))
}

/// The page's links are relative, so its address has to end in a slash.
async fn page(OriginalUri(address): OriginalUri) -> Response {
    if !address.path().ends_with('/') {
        return Redirect::permanent(&format!("{}/", address.path())).into_response();
    }
    Html(include_str!("../chat.html")).into_response()
}

/// The lines after this number, and then each as it is said. It ends if its reader falls behind.
///
/// The state is locked here, as the request begins, and never later by the stream.
fn lines_after(seen: u64) -> impl Stream<Item = Line> {
    let live = SAID.subscribe();
    let recent = RECENT.lock().clone();
    let newest = recent.back().map_or(0, |last| last.number);
    let live = stream::unfold(live, async |mut live| Some((live.recv().await.ok()?, live)));
    // A number from the future is from before a restart.
    let missed = recent
        .into_iter()
        .filter(move |line| line.number > seen || seen > newest);
    stream::iter(missed).chain(live.filter(move |line| std::future::ready(line.number > newest)))
}

#[derive(Deserialize)]
struct Resume {
    #[serde(default)]
    after: u64,
}

async fn socket(Query(resume): Query<Resume>, upgrade: WebSocketUpgrade) -> Response {
    let lines = lines_after(resume.after);
    upgrade
        .max_message_size(MAX_LINE_SIZE)
        .on_upgrade(async |socket| {
            if let Err(error) = converse(socket, lines).await {
                log::debug!("a socket has failed: {error}");
            }
        })
}

async fn converse(mut socket: WebSocket, lines: impl Stream<Item = Line>) -> Result<()> {
    let mut lines = pin!(lines);
    loop {
        tokio::select! {
            line = lines.next() => match line {
                Some(line) => socket.send(Message::text(json!(line).to_string())).await?,
                None => return Ok(()),
            },
            message = socket.recv() => match message.transpose()? {
                Some(Message::Text(text)) => host::publish("chat.typed", text.as_str())?,
                Some(_) => {}
                None => return Ok(()),
            },
        }
    }
}

/// For those who only read, as with `curl -N`. A browser sends the last id when it connects again.
async fn feed(headers: HeaderMap) -> impl IntoResponse {
    let seen = headers
        .get("last-event-id")
        .and_then(|id| id.to_str().ok()?.parse().ok());
    let event = |line: Line| {
        sse::Event::default()
            .id(line.number.to_string())
            .json_data(line)
    };
    Sse::new(lines_after(seen.unwrap_or(0)).map(event)).keep_alive(KeepAlive::default())
}
