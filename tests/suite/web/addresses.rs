//! What a plugin learns of the address that a request was sent to.

use super::app::{connect, status};
use super::web_routes::start;
use replug_tests::*;
use std::io::{Read, Write};

const ROUTES: &str = r#"
#[route("/")] fn home(request: Request) -> String {
    ["host", "x-forwarded-prefix", "x-replug-path"].map(|name| request.header(name).unwrap_or("none")).join(" ")
}
#[route("/caf%C3%A9/th%c3%a9")] fn escaped() {}
"#;

fn send(web: &Http, head: &str) -> (u16, String) {
    let (mut stream, mut body) = (connect(web), String::new());
    write!(stream, "GET {head}\r\nConnection: close\r\n\r\n").unwrap();
    let status = status(&mut stream);
    stream.read_to_string(&mut body).unwrap();
    (status, body)
}

#[test]
fn its_host_its_mount_and_its_escapes() {
    let project = Project::with("p.rs", plugin(ROUTES));
    project.write("replug.toml", "trusted-proxy = '10.0.0.1'");
    let (daemon, web) = start(&project, &["--config", "replug.toml"]);
    for (head, seen) in [
        ("/p HTTP/1.1\r\nHost: a", "a /p /p"),
        (
            "/p/?q HTTP/1.1\r\nHost: [::1]:80\r\nX-Replug-Path: /x",
            "[::1]:80 /p /p/",
        ),
        ("http://b:81/p/ HTTP/1.1\r\nHost: a", "b:81 /p /p/"),
        ("/p/ HTTP/1.0", "none /p /p/"),
    ] {
        assert_eq!(send(&web, head), (200, seen.into()));
    }
    for rest in [
        "",
        "\r\nHost: localhost\r\nHost: b",
        "\r\nHost: a b",
        "\r\nHost: u@a",
        "\r\nHost: a/b",
    ] {
        assert_eq!(send(&web, &format!("/p/ HTTP/1.1{rest}")).0, 400, "{rest}");
        assert_eq!(
            send(&daemon, &format!("/healthz HTTP/1.1{rest}")).0,
            400,
            "{rest}"
        );
    }
    for path in ["caf%c3%a9/th%C3%A9", "caf%C3%A9/th%c3%a9"] {
        assert_eq!(web.get(&format!("/p/{path}")).status, 204);
    }

    let proxied = "/p/ HTTP/1.1\r\nHost: a\r\nX-Forwarded-Prefix: /outer/";
    assert_eq!(send(&web, proxied).1, "a /p /p/");
    project.write("replug.toml", "trusted-proxy = ['unix', '127.0.0.0/8']");
    daemon.hang_up();
    assert_eq!(send(&web, proxied).1, "a /outer/p /outer/p/");
    assert_contains(
        project
            .replug(&["run", "--trusted-proxy", "nginx"])
            .fails(2),
        "such as 10.0.0.7",
    );
}
