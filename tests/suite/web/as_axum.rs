//! One router, served by `axum::serve` and by replug, gives the same.

use super::app::{self, APP, Socket, ask, await_notes, connect, read_head};
use replug_tests::*;
use std::hash::{DefaultHasher, Hasher};
use std::io::{Read, Write};
use std::net::Shutdown;
use tungstenite::Message;
use tungstenite::client::IntoClientRequest;

/// The status and the headers, sorted, but for those that differ each time.
fn comparable(head: &str) -> Vec<String> {
    let is_kept = |line: &&str| !line.starts_with("date:") && !line.starts_with("x-request-id:");
    let mut lines = Vec::from_iter(head.lines().filter(is_kept).map(String::from));
    // A stable sort, as the order of cookies matters.
    lines.sort_by_key(|line| line.split(':').next().map(String::from));
    lines
}

/// Where chunks end is up to the server.
fn without_chunks(mut rest: &[u8]) -> Vec<u8> {
    let mut body = Vec::new();
    while let Some(end) = rest.windows(2).position(|pair| pair == b"\r\n") {
        let size = usize::from_str_radix(str::from_utf8(&rest[..end]).unwrap(), 16).unwrap();
        if size == 0 {
            return body;
        }
        body.extend(&rest[end + 2..][..size]);
        rest = &rest[end + size + 4..];
    }
    [&body[..], b" (broken off)"].concat()
}

/// All that a client sees, for a request that begins with `start` and has this body as it is sent.
fn observe(web: &Http, start: &str, body: &[u8]) -> (Vec<String>, String) {
    let (mut stream, mut rest) = (connect(web), Vec::new());
    let (line, headers) = start.split_once('\n').unwrap_or((start, ""));
    let headers = String::from_iter(headers.lines().map(|header| format!("{header}\r\n")));
    write!(
        stream,
        "{line} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n{headers}\r\n"
    )
    .unwrap();
    let mut writer = stream.try_clone().unwrap();
    let head = std::thread::scope(|scope| {
        scope.spawn(move || writer.write_all(body).unwrap());
        let head = read_head(&mut stream);
        stream.read_to_end(&mut rest).unwrap();
        head
    });
    if head.contains("chunked") && !line.starts_with("HEAD") {
        rest = without_chunks(&rest);
    }
    let mut hash = DefaultHasher::new();
    hash.write(&rest);
    let body = match rest.len() {
        ..200 => String::from_utf8_lossy(&rest)
            .replace(&stream.local_addr().unwrap().to_string(), "PEER"),
        length => format!("{length} bytes with the hash {}", hash.finish()),
    };
    (comparable(&head), body)
}

fn chunked(body: &[u8]) -> Vec<u8> {
    let chunk = |part: &[u8]| [format!("{:x}\r\n", part.len()).as_bytes(), part, b"\r\n"].concat();
    body.chunks(70_001)
        .chain([&[][..]])
        .flat_map(chunk)
        .collect()
}

fn converse_on_a_socket(web: &Http, large: &[u8]) -> (Vec<String>, Vec<Message>) {
    let mut request = "ws://localhost/p/ws".into_client_request().unwrap();
    let headers = request.headers_mut();
    headers.insert("sec-websocket-protocol", "tea".parse().unwrap());
    headers.insert(
        "sec-websocket-key",
        "AAAAAAAAAAAAAAAAAAAAAA==".parse().unwrap(),
    );
    let (mut socket, response) = tungstenite::client(request, connect(web)).unwrap();
    let headers = response.headers().iter();
    let head = String::from_iter(headers.map(|(name, value)| format!("{name}: {value:?}\n")));
    let sent = [
        "héllo".into(),
        Message::Ping("?".into()),
        large.to_vec().into(),
        Message::Close(None),
    ];
    let exchange = |message| {
        socket.send(message).unwrap();
        socket.read().unwrap()
    };
    let answers = sent.map(exchange).into();
    await_notes(web, "socket dropped", 1);
    (comparable(&head), answers)
}

fn clients_leave(web: &Http) {
    let mut events = ask(web, "/p/ticks");
    read_head(&mut events);
    drop(events);
    await_notes(web, "stream dropped", 1);
    let waiting = ask(web, "/p/wait/never");
    await_notes(web, "begun", 1);
    drop(waiting);
    await_notes(web, "handler dropped", 1);
    drop(Socket::open(web, "/p/ws"));
    await_notes(web, "socket dropped", 1);
    for framing in [
        "Content-Length: 900000\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n3\r\n",
    ] {
        let mut upload = connect(web);
        write!(
            upload,
            "POST /p/sum HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\n{framing}abc\r\n"
        )
        .unwrap();
        assert_eq!(app::status(&mut upload), 100);
        upload.shutdown(Shutdown::Write).unwrap();
        await_notes(web, "upload cut", 1);
    }
}

/// Reads 1 GB, and gives the most that these processes grew by meanwhile, in kB.
fn download(web: &Http, processes: &[u32]) -> u64 {
    let resident = || {
        processes
            .iter()
            .map(|pid| proc::field(*pid, "status", "RssAnon"))
            .sum::<u64>()
    };
    let (before, mut most, mut length) = (resident(), 0, 0);
    let mut body = web
        .open("GET", "/p/big/1024", b"")
        .unwrap()
        .into_body()
        .into_reader();
    let (mut part, expected) = (vec![0; 1 << 20], vec![7; 1 << 20]);
    while body.read_exact(&mut part).is_ok() {
        assert!(part == expected);
        length += 1;
        // A slow reader at first. The plugin could make the whole gigabyte in this time.
        if length <= 20 {
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        most = most.max(resident());
    }
    assert_eq!((length, body.read(&mut part).unwrap()), (1024, 0));
    most.saturating_sub(before)
}

in_both_modes! {
    fn uploads_ranges_downloads_events_sockets_redirects_cookies_and_clients_that_leave(mode) {
        let project = Project::with("p.rs", APP);
        let mut large = vec![0; 3_000_000];
        fastrand::Rng::with_seed(22).fill(&mut large);
        project.write("file.bin", &large);
        let (daemon, ours) = app::start(&project, mode, &[]);
        let theirs = Http::new(daemon.call("p", "listen", "").ok().as_str().unwrap());

        let in_chunks = chunked(&large);
        let cases: [(&str, &[u8], &str); 23] = [
            ("GET /p/who?a=%20b", b"", "200 PEER /p/who?a=%20b"),
            ("GET /p/moved", b"", "303 "),
            ("GET /p/cookies\nCookie: a=1\nCookie: b=2", b"", r#"200 ["a=1", "b=2"]"#),
            ("GET /p/empty", b"", "204 "),
            ("GET /p/absent", b"", "404 "),
            ("DELETE /p/who", b"", "405 "),
            ("GET /p/file", b"", "200 3000000 bytes"),
            ("HEAD /p/file", b"", "200 "),
            ("GET /p/file\nRange: bytes=1000-1999999", b"", "206 1999000 bytes"),
            ("GET /p/file\nRange: bytes=4000000-", b"", "416 "),
            ("GET /p/file\nIf-Modified-Since: Fri, 01 Jan 2100 00:00:00 GMT", b"", "304 "),
            ("GET /p/whole", b"", "200 3145728 bytes"),
            ("GET /p/broken", b"", "200 part (broken off)"),
            ("GET /p/three", b"", "200 id: 0\ndata: a\ndata: b\n\nid: 1"),
            ("GET /p/ws", b"", "400 "),
            ("GET /p/who\nUpgrade: h2c", b"", "200 PEER"),
            ("POST /p/sum\nUpgrade: h2c\nContent-Length: 2", b"ab", "200 2 3105"),
            ("POST /p/sum\nContent-Length: 3000000", &large, "200 3000000 "),
            ("POST /p/sum\nTransfer-Encoding: chunked", &in_chunks, "200 3000000 "),
            ("POST /p/sum\nTransfer-Encoding: chunked", b"0\r\n\r\n", "200 0 0"),
            ("POST /p/echo\nTransfer-Encoding: chunked", &in_chunks, "200 3000000 bytes"),
            ("POST /p/small\nContent-Length: 11", b"12345678901", "413 "),
            // The client is not asked for a body that nothing reads.
            ("POST /p/unread\nExpect: 100-continue\nContent-Length: 5", b"", "403 "),
        ];
        for (start, body, expected) in cases {
            let (head, text) = observe(&ours, start, body);
            let status = &head.iter().find(|line| line.starts_with("HTTP/")).unwrap()[9..12];
            assert!(format!("{status} {text}").starts_with(expected), "{start}: {head:?} {text}");
            assert_eq!((head, text), observe(&theirs, start, body), "{start}");
        }
        let conversation = converse_on_a_socket(&ours, &large);
        assert!(conversation.1[2] == large.clone().into());
        assert!(conversation == converse_on_a_socket(&theirs, &large));

        let processes = [vec![daemon.pid()], proc::children(daemon.pid())].concat();
        for web in [&ours, &theirs] {
            clients_leave(web);
            let mut late = connect(web);
            write!(late, "POST /p/sum-later HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: 3000000\r\n\r\n").unwrap();
            assert_eq!(app::status(&mut late), 202);
            late.write_all(&large).unwrap();
            await_notes(web, "3000000 ", 1);
            let growth = download(web, &processes);
            assert!(growth < 16_000, "they grew by {growth} kB");
        }
        wait_until("no stream to be left", || daemon.plugin("p")["streams"] == 0);
    }
}
