//! A call to a server in Python, through replug and from a client that does nothing else.

use crate::measure::{alternate, at_most, time};
use crate::servers::Server;
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use replug::{Convention, Executables, Replug};
use replug_tests::*;
use tokio::io::{AsyncRead, AsyncWrite};

const CALLS: u32 = 300;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

enum Sender {
    Rest(http1::SendRequest<Full<Bytes>>),
    Grpc(http2::SendRequest<Full<Bytes>>, &'static str),
}

impl Sender {
    /// Calls `get`, with a request that is encoded already, and does not decode the answer.
    async fn call(&mut self) {
        let request = |path: &str, kind, body: &'static [u8]| {
            let request = hyper::Request::post(path).header("content-type", kind);
            request.header("te", "trailers").body(body.into()).unwrap()
        };
        let response = match self {
            Self::Rest(sender) => {
                let body = br#"{"command":"get","payload":"6e756c6c"}"#;
                sender.ready().await.unwrap();
                sender
                    .send_request(request("/exec", "application/json", body))
                    .await
            }
            Self::Grpc(sender, url) => {
                let body = b"\0\0\0\0\x05\x0a\x03get";
                sender
                    .send_request(request(url, "application/grpc", body))
                    .await
            }
        };
        let response = response.unwrap();
        assert!(response.status().is_success());
        assert!(!response.collect().await.unwrap().to_bytes().is_empty());
    }
}

async fn connect(convention: Convention, port: u16, socket: &str) -> std::io::Result<Sender> {
    let stream: Box<dyn Stream> = if convention == Convention::GrpcSocket {
        Box::new(tokio::net::UnixStream::connect(socket).await?)
    } else {
        let stream = tokio::net::TcpStream::connect(("127.0.0.1", port)).await?;
        stream.set_nodelay(true)?;
        Box::new(stream)
    };
    let url = match convention {
        Convention::GrpcSocket => "http://localhost/plugin.PluginService/Execute",
        Convention::GopluginGrpc => "http://localhost/plugin.Plugin/Exec",
        _ => {
            let (sender, connection) = http1::handshake(TokioIo::new(stream)).await.unwrap();
            tokio::spawn(connection);
            return Ok(Sender::Rest(sender));
        }
    };
    let shaken = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await;
    let (sender, connection) = shaken.unwrap();
    tokio::spawn(connection);
    Ok(Sender::Grpc(sender, url))
}

pub fn calls() {
    let conventions = [
        Convention::GopluginRest,
        Convention::GopluginGrpc,
        Convention::GrpcSocket,
    ];
    for (name, convention) in CONVENTIONS.into_iter().zip(conventions) {
        let project = Project::new();
        let python = tool("python").display().to_string();
        let source = python_server(name, 7, "").replace("/usr/bin/env python3", &python);
        project.write("servers/p.py", source);
        project.shell("chmod +x servers/p.py");
        let mut servers = Executables::new(project.path("servers"));
        servers.convention = convention;
        let builder = Replug::builder().cache_dir(&project.cache);
        let replug = builder.executables(servers).start().unwrap();
        replug.ready().unwrap();

        let (port, id) = (free_port(), format!("replug-bench-{}", fastrand::u64(..)));
        let (mut command, socket) = (
            project.command(project.path("servers/p.py")),
            format!("/tmp/{id}.sock"),
        );
        match convention {
            Convention::GrpcSocket => command.arg(id),
            _ => command.args(["-port", &port.to_string()]),
        };
        let _server = Server(command.spawn().unwrap());
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        let mut direct = wait_for(|| {
            runtime
                .block_on(connect(convention, port, &socket))
                .map_err(|error| error.to_string())
        });
        let each =
            |call: &mut dyn FnMut()| time(|| (0..CALLS).for_each(|_| call())) / f64::from(CALLS);
        let [ours, theirs] = alternate(20, |_| {
            [
                each(&mut || assert_eq!(replug.call::<u64>("p", "get", ()).unwrap(), 7)),
                each(&mut || runtime.block_on(direct.call())),
            ]
        });
        replug.shutdown();
        let _ = std::fs::remove_file(socket);
        at_most(
            1.5,
            (&format!("Call to a Python server, {name}"), &ours),
            ("a direct call", &theirs),
        );
    }
}
