//! The baselines that need a process of their own: this executable, started again.

use axum::Json;
use std::io::{Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};

/// Ends the process when it is dropped.
pub struct Server(pub Child);

impl Server {
    /// Its stdin is `socket`: a connected one for `echo`, a listening one for `axum`.
    pub fn start(kind: &str, socket: impl Into<OwnedFd>) -> Self {
        Self(
            Command::new(std::env::current_exe().unwrap())
                .args(["--serve", kind])
                .stdin(socket.into())
                .spawn()
                .unwrap(),
        )
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn serve_if_asked() {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let socket = || std::io::stdin().as_fd().try_clone_to_owned().unwrap();
    if arguments == ["--serve", "echo"] {
        let (mut stream, mut message) = (UnixStream::from(socket()), [0; 32]);
        while stream
            .read_exact(&mut message)
            .and_then(|()| stream.write_all(&message))
            .is_ok()
        {}
    } else if arguments == ["--serve", "axum"] {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let listener = std::net::TcpListener::from(socket());
            listener.set_nonblocking(true).unwrap();
            let add = axum::routing::post(async |Json((x, y)): Json<(u64, u64)>| Json(x + y));
            let router = axum::Router::new().route("/v1/plugins/p/commands/get", add);
            axum::serve(tokio::net::TcpListener::from_std(listener).unwrap(), router)
                .await
                .unwrap();
        });
    } else {
        return;
    }
    std::process::exit(0);
}
