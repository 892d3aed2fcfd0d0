//! A connection after an upgrade, such as a WebSocket: bytes from the client to the plugin, and back.

use super::connections::SharedState;
use crate::config::credentials::Stream;
use axum::body::{Body, Bytes};
use http_body_util::BodyExt;
use std::io;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

const READ_SIZE: usize = 16 << 10;
/// How long one side gets to close, once the other has.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// Takes what the client sends to the request's body.
pub(super) struct Entrance(mpsc::Sender<Bytes>);

pub(super) struct Tunnel {
    pub entrance: Entrance,
    /// The response's body.
    pub from_plugin: Body,
}

/// The body for a request that asks for an upgrade.
pub(super) fn body() -> (Entrance, Body) {
    let (sender, mut parts) = mpsc::channel(1);
    let parts = futures_util::stream::poll_fn(move |context| {
        parts
            .poll_recv(context)
            .map(|part| part.map(io::Result::Ok))
    });
    (Entrance(sender), Body::from_stream(parts))
}

impl Tunnel {
    /// Until both sides have closed, or either fails. `early` has been read from `stream` already.
    pub async fn run(self, stream: &mut Box<dyn Stream>, early: Bytes, state: &SharedState) {
        let (input, output) = tokio::io::split(stream);
        let mut inward = std::pin::pin!(self.entrance.pass_on(early, input));
        let mut outward = std::pin::pin!(write_all(self.from_plugin, output));
        tokio::select! {
            written = &mut outward => {
                if written.is_ok() {
                    let _ = tokio::time::timeout(CLOSE_TIMEOUT, inward).await;
                }
            }
            read = &mut inward => {
                // The client has closed its side. It has left, unless it goes on taking what is sent.
                while read.is_ok() && tokio::time::timeout(CLOSE_TIMEOUT, &mut outward).await.is_err() && state.take_traffic() {}
            }
        }
    }
}

impl Entrance {
    async fn pass_on(self, early: Bytes, mut input: impl AsyncRead + Unpin) -> io::Result<()> {
        let (mut part, mut buffer) = (early, Vec::with_capacity(READ_SIZE));
        loop {
            // If the plugin reads no more, the rest is thrown away. Closing with input unread would
            // reset the connection, and the client might lose the last that it was sent.
            let _ = self.0.send(part).await;
            buffer.clear();
            if input.read_buf(&mut buffer).await? == 0 {
                return Ok(());
            }
            part = Bytes::copy_from_slice(&buffer);
        }
    }
}

/// An error of the body ends it as its end does: the new protocol has to tell the two apart.
async fn write_all(mut body: Body, mut output: impl AsyncWrite + Unpin) -> io::Result<()> {
    while let Some(Ok(frame)) = body.frame().await {
        output
            .write_all(&frame.into_data().unwrap_or_default())
            .await?;
        output.flush().await?;
    }
    output.shutdown().await
}
