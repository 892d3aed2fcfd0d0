//! Talks to a running daemon.

use super::connect::{Connection, connect};
use crate::config::address::Address;
use crate::config::credentials::Token;
use anyhow::{Context, Result, bail};
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use replug_core::{PluginInfo, SourceHealth};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Client {
    /// The daemon's address [default: 127.0.0.1:7584, or else the packaged service's socket]
    #[arg(long, env = "REPLUG_ADDR", value_name = "ADDR")]
    addr: Option<Address>,
    /// The daemon's token [default: the one in REPLUG_TOKEN, if set]
    #[arg(long, env = "REPLUG_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// For https, the authority to trust instead of the system's
    #[arg(long, env = "REPLUG_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
}

/// The answer to `GET /v1/plugins`.
#[derive(Deserialize)]
pub struct PluginList {
    pub plugins: Vec<PluginInfo>,
    pub sources: Vec<SourceHealth>,
}

/// Escapes `text` for use as one segment of a path, or one value in a query.
pub fn url_encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

impl Client {
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.json(Method::GET, path, Vec::new()).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: Vec<u8>) -> Result<T> {
        self.json(Method::POST, path, body).await
    }

    pub async fn put<T: DeserializeOwned>(&self, path: &str, body: Vec<u8>) -> Result<T> {
        self.json(Method::PUT, path, body).await
    }

    /// Gives the data of each server-sent event to `on_event`, until the stream ends.
    pub async fn follow(
        &self,
        path: &str,
        mut on_event: impl FnMut(&str) -> Result<()>,
    ) -> Result<()> {
        let (response, _) = self.send(Method::GET, path, Vec::new()).await?;
        let mut body = response.into_body();
        let mut pending = Vec::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.context("the connection to the daemon broke")?;
            let Some(data) = frame.data_ref() else {
                continue;
            };
            let start = pending.len();
            pending.extend_from_slice(data);
            // A frame may end in the middle of a line, whose start stays in `pending`.
            let Some(last_newline) = data.iter().rposition(|byte| *byte == b'\n') else {
                continue;
            };
            let lines = String::from_utf8(pending.drain(..=start + last_newline).collect())?;
            for line in lines.lines() {
                if let Some(data) = line.strip_prefix("data: ") {
                    on_event(data)?;
                }
            }
        }
        Ok(())
    }

    async fn json<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<T> {
        let (response, address) = self.send(method, path, body).await?;
        let answer = response
            .collect()
            .await
            .context("the connection to the daemon broke")?
            .to_bytes();
        serde_json::from_slice(&answer)
            .with_context(|| format!("{address} does not answer as replug does"))
    }

    /// Returns a successful response, and the address that gave it.
    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<(Response<Incoming>, Address)> {
        let Connection { stream, address } =
            connect(self.addr.as_ref(), self.ca_cert.as_deref()).await?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header(HOST, address.host_header());
        if let Some(token) = Token::load(self.token_file.as_deref())? {
            request = request.header(AUTHORIZATION, token.header());
        }
        let request = request
            .header(CONTENT_TYPE, "application/json")
            .body(Full::new(Bytes::from(body)))?;
        let response = sender
            .send_request(request)
            .await
            .with_context(|| format!("{address} did not answer"))?;
        let status = response.status();
        if status.is_success() {
            return Ok((response, address));
        }
        let answer: Value =
            serde_json::from_slice(&response.collect().await?.to_bytes()).unwrap_or_default();
        match answer["error"]["message"].as_str() {
            // The remedy is a flag of `replug run`, which one might look for in this command.
            Some(message) if status == StatusCode::PAYLOAD_TOO_LARGE => {
                bail!("{message} (the limit is that of the daemon at {address})")
            }
            Some(message) => bail!("{message}"),
            None => bail!("{address} answered {status}"),
        }
    }
}
