//! Talks to a running daemon.

use super::address::{Address, DEFAULT};
use anyhow::{Context, Result, anyhow, bail};
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HOST};
use hyper::{Method, Request, Response};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::time::Duration;
use tokio::net::TcpStream;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Client {
    /// The daemon's address
    #[arg(long, env = "REPLUG_ADDR", default_value = DEFAULT, value_name = "ADDR")]
    addr: Address,
}

/// `text` as one part of a path or a query.
pub fn segment(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

impl Client {
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.json(Method::GET, path, Vec::new()).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: Vec<u8>) -> Result<T> {
        self.json(Method::POST, path, body).await
    }

    /// Gives the data of each server-sent event to `each`, until the stream ends.
    pub async fn follow(&self, path: &str, mut each: impl FnMut(&str) -> Result<()>) -> Result<()> {
        let mut body = self.send(Method::GET, path, Vec::new()).await?.into_body();
        let mut pending = Vec::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.context("the connection to the daemon broke")?;
            pending.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
            let whole = pending.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
            let lines = String::from_utf8(pending.drain(..whole).collect())?;
            lines.lines().filter_map(|line| line.strip_prefix("data: ")).try_for_each(&mut each)?;
        }
        Ok(())
    }

    async fn json<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<T> {
        let answer = self.send(method, path, body).await?.collect().await?.to_bytes();
        serde_json::from_slice(&answer)
            .with_context(|| format!("{} does not answer as replug does", self.addr))
    }

    async fn send(&self, method: Method, path: &str, body: Vec<u8>) -> Result<Response<Incoming>> {
        let address = &self.addr;
        let connected =
            tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address.authority()));
        let stream = connected.await.unwrap_or_else(|late| Err(late.into())).map_err(|error| {
            anyhow!("no daemon answers at {address} ({error}): start one with `replug run`, or give --addr")
        })?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(HOST, address.authority())
            .header(CONTENT_TYPE, "application/json")
            .body(Full::new(Bytes::from(body)))?;
        let response = sender
            .send_request(request)
            .await
            .with_context(|| format!("{address} did not answer"))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let answer: Value =
            serde_json::from_slice(&response.collect().await?.to_bytes()).unwrap_or_default();
        match answer["error"]["message"].as_str() {
            Some(message) => bail!("{message}"),
            None => bail!("{address} answered {status}"),
        }
    }
}
