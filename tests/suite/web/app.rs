//! An axum application for the tests of streams, and clients of it.

use replug_tests::*;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use tungstenite::Message;

/// One source serves nearly all the tests, so that it is built once. `/version` tells its loads apart.
pub const APP: &str = r#"---
[dependencies]
axum = { version = "0.8", features = ["ws"] }
futures-util = "0.3"
tokio = { version = "1", features = ["macros", "rt-multi-thread", "sync", "time"] }
tower-http = { version = "0.6", features = ["fs"] }
---
use axum::body::{Body, Bytes};
use axum::extract::ws::{Message, WebSocketUpgrade};
use axum::extract::{ConnectInfo, DefaultBodyLimit, OriginalUri, Path};
use axum::http::{HeaderMap, StatusCode};
use axum::response::sse::{self, Sse};
use axum::response::{AppendHeaders, Redirect};
use axum::routing::{get, post};
use futures_util::{StreamExt, stream};
use replug_sdk::prelude::*;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Duration, UNIX_EPOCH};

#[state] static HITS: State<u64> = State::new();
static NOTES: Mutex<Vec<String>> = Mutex::new(Vec::new());

fn note(text: impl ToString) { NOTES.lock().unwrap().push(text.to_string()) }
struct NoteDrop(&'static str);
impl Drop for NoteDrop { fn drop(&mut self) { note(self.0) } }

fn hit() -> String { let mut hits = HITS.lock(); *hits += 1; hits.to_string() }
async fn nap(ms: u64) { tokio::time::sleep(Duration::from_millis(ms)).await }
async fn until_file(name: &str) { while !std::path::Path::new(name).exists() { nap(10).await } }
fn endless<T>(mut next: impl FnMut(u64) -> T) -> impl futures_util::Stream<Item = Result<T, axum::Error>> {
    let dropped = NoteDrop("stream dropped");
    stream::iter(0..).then(async |n| { nap(20).await; n }).map(move |n| { let _ = &dropped; Ok(next(n)) })
}
/// Its length, and a sum that depends on the order of its bytes.
async fn sum(body: Body) -> String {
    let (mut parts, mut length, mut sum) = (body.into_data_stream(), 0, 0u32);
    while let Some(part) = parts.next().await {
        let Ok(part) = part else { note("upload cut"); return "cut".into() };
        length += part.len();
        for byte in &part[..] { sum = sum.wrapping_mul(31).wrapping_add(*byte as u32) }
    }
    format!("{length} {sum}")
}

#[init] fn start() -> Result<()> {
    if std::fs::remove_file("fail-once").is_ok() {
        drop(HITS.lock());
        log::info!("holding the state");
        while std::fs::remove_file("fail-now").is_err() { std::thread::sleep(Duration::from_millis(5)) }
        return Err("told to fail".into());
    }
    Ok(())
}
#[shutdown] fn stop() { log::info!("goodbye after {} hits", *HITS.lock()) }
#[command] fn hits() -> u64 { *HITS.lock() }
#[command] async fn hit_later(file: String) -> String { log::info!("waiting for {file}"); until_file(&file).await; hit() }

/// Serves the same router with axum itself.
#[command] async fn listen() -> Result<SocketAddr> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let app = axum::Router::new().nest("/p", app()).into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(address)
}

#[router]
fn app() -> axum::Router {
    let version = UNIX_EPOCH.elapsed().unwrap().as_nanos().to_string();
    axum::Router::new()
        .route("/version", get(version))
        .route("/notes", get(async || std::mem::take(&mut *NOTES.lock().unwrap()).join(", ")))
        .route("/who", get(async |ConnectInfo(peer): ConnectInfo<SocketAddr>, OriginalUri(uri): OriginalUri| format!("{peer} {uri}")))
        .route("/moved", get(async || Redirect::to("/elsewhere?a=b")))
        .route("/cookies", get(async |headers: HeaderMap| {
            (AppendHeaders([("set-cookie", "a=1; HttpOnly"), ("set-cookie", "b=2")]), format!("{:?}", Vec::from_iter(headers.get_all("cookie"))))
        }))
        .route("/empty", get(StatusCode::NO_CONTENT))
        .route_service("/file", tower_http::services::ServeFile::new("file.bin"))
        .route("/sum", post(sum))
        .route("/sum-later", post(async |body: Body| { tokio::spawn(async { note(sum(body).await) }); StatusCode::ACCEPTED }))
        .route("/echo", post(async |body: Body| body))
        .route("/small", post(async |_: Bytes| ()).layer(DefaultBodyLimit::max(10)))
        .route("/unread", post(StatusCode::FORBIDDEN))
        .route("/whole", get(async || "x".repeat(3 << 20)))
        .route("/big/{mib}", get(async |Path(mib): Path<usize>| {
            Body::from_stream(stream::repeat(Bytes::from(vec![7; 1 << 20])).take(mib).map(Ok::<_, axum::Error>))
        }))
        .route("/broken", get(async || Body::from_stream(stream::iter([Ok("part"), Err("no disk")]).then(async |part| { nap(50).await; part }))))
        .route("/three", get(async || Sse::new(endless(|n| sse::Event::default().id(n.to_string()).data("a\nb")).take(3))))
        .route("/ticks", get(async || Sse::new(endless(|n| sse::Event::default().data(n.to_string())))))
        .route("/lines", get(async || Body::from_stream(endless(|n| format!("{n}\n")))))
        .route("/hit-ticks", get(async || Sse::new(endless(|_| sse::Event::default().data(hit())))))
        .route("/logging", get(async || Body::from_stream(endless(|n| {
            let hits: Result<u64> = host::call("p", "hits", ());
            log::info!("step {n} has {hits:?}");
            "."
        }))))
        .route("/hit", get(async || hit()))
        .route("/wait/{file}", get(async |Path(file): Path<String>| {
            let _dropped = NoteDrop("handler dropped");
            note("begun");
            until_file(&file).await
        }))
        .route("/hit-after/{file}", get(async |Path(file): Path<String>| { note("begun"); until_file(&file).await; log::info!("reaching"); hit() }))
        .route("/block", get(async || while !std::path::Path::new("unblock").exists() { std::thread::sleep(Duration::from_millis(10)) }))
        .route("/crash", get(async || -> () { std::process::abort() }))
        .route("/deaf", get(async |upgrade: WebSocketUpgrade| upgrade.on_upgrade(async |_socket| until_file("never").await)))
        .route("/ws-apart", get(async |upgrade: WebSocketUpgrade| upgrade.on_upgrade(async |mut socket| {
            socket.recv().await;
            tokio::spawn(async { hit() }).await.ok();
        })))
        .route("/ws", get(async |upgrade: WebSocketUpgrade| upgrade.protocols(["tea"]).on_upgrade(async |mut socket| {
            let _dropped = NoteDrop("socket dropped");
            while let Some(Ok(message)) = socket.recv().await {
                let answer = match message {
                    Message::Text(text) if text == "hit" => Message::text(hit()),
                    Message::Text(text) if text == "panic" => panic!("spilt"),
                    Message::Text(_) | Message::Binary(_) => message,
                    _ => continue,
                };
                let _ = socket.send(answer).await;
            }
        })))
}
"#;

pub fn start(project: &Project, mode: &str, flags: &[&str]) -> (Daemon, Http) {
    let own = ["--isolation", mode, "--profile", "dev"];
    super::web_routes::start(project, &[&own, flags].concat())
}

pub fn connect(web: &Http) -> TcpStream {
    let stream = TcpStream::connect(&web.address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Sends a request, and reads nothing.
pub fn ask(web: &Http, path: &str) -> TcpStream {
    let mut stream = connect(web);
    write!(stream, "GET {path} HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
    stream
}

pub fn read_head(stream: &mut impl Read) -> String {
    let (mut head, mut byte) = (Vec::new(), [0]);
    while !head.ends_with(b"\r\n\r\n") {
        stream.read_exact(&mut byte).unwrap();
        head.push(byte[0]);
    }
    String::from_utf8(head).unwrap()
}

pub fn status(stream: &mut impl Read) -> u16 {
    read_head(stream)[9..12].parse().unwrap()
}

/// Waits until the application has noted this, `count` times, and gives all that it has.
#[track_caller]
pub fn await_notes(web: &Http, note: &str, count: usize) -> String {
    let mut all = String::new();
    wait_until(note, || {
        all += &web.get("/p/notes").text;
        all.matches(note).count() >= count
    });
    all
}

/// A response that goes on, line by line.
pub struct Feed(BufReader<ureq::BodyReader<'static>>);

impl Feed {
    pub fn open(web: &Http, path: &str) -> Self {
        let response = web.open("GET", path, b"").unwrap();
        assert_eq!(response.status(), 200);
        Self(BufReader::new(response.into_body().into_reader()))
    }

    /// The next line that is not empty. `None` at a clean end.
    pub fn line(&mut self) -> std::io::Result<Option<String>> {
        let mut lines = (&mut self.0).lines();
        lines
            .find(|line| !line.as_ref().is_ok_and(String::is_empty))
            .transpose()
    }

    /// Reads to its end, and gives the last line if that is clean.
    pub fn finish(mut self) -> std::io::Result<Option<String>> {
        let mut last = None;
        while let Some(line) = self.line()? {
            last = Some(line);
        }
        Ok(last)
    }
}

pub struct Socket(pub tungstenite::WebSocket<TcpStream>);

impl Socket {
    pub fn open(web: &Http, path: &str) -> Self {
        let opened = tungstenite::client(format!("ws://localhost{path}"), connect(web));
        Self(opened.unwrap().0)
    }

    pub fn exchange(&mut self, text: &str) -> Message {
        self.0.send(text.into()).unwrap();
        self.0.read().unwrap()
    }

    /// Waits for the server to close it in good order, and gives its code.
    pub fn close_code(mut self) -> u16 {
        match self.0.read().unwrap() {
            Message::Close(Some(frame)) => frame.code.into(),
            other => panic!("{other:?} is no closing frame"),
        }
    }
}
