//! Talks to a running daemon.

use crate::config::address::{Address, DEFAULT};
use crate::config::credentials::{Stream, Token, tls_connector};
use anyhow::{Context, Result, anyhow, bail};
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use hyper::{Method, Request, Response};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use replug_core::{PluginInfo, SourceHealth};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::path::PathBuf;
use std::time::Duration;
use tokio::net::{TcpStream, UnixStream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Client {
    /// The daemon's address
    #[arg(long, env = "REPLUG_ADDR", default_value = DEFAULT, value_name = "ADDR")]
    addr: Address,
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
        let mut body = self.send(Method::GET, path, Vec::new()).await?.into_body();
        let mut pending = Vec::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.context("the connection to the daemon broke")?;
            if let Some(data) = frame.data_ref() {
                pending.extend_from_slice(data);
            }
            // A frame may end in the middle of a line, whose start stays in `pending`.
            let Some(last_newline) = pending.iter().rposition(|byte| *byte == b'\n') else {
                continue;
            };
            let lines = String::from_utf8(pending.drain(..=last_newline).collect())?;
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
        let response = self.send(method, path, body).await?;
        let answer = response.collect().await?.to_bytes();
        serde_json::from_slice(&answer)
            .with_context(|| format!("{} does not answer as replug does", self.addr))
    }

    /// Returns a connection, and the value for its `Host` header.
    async fn connect(&self) -> Result<(Box<dyn Stream>, &str)> {
        let address = &self.addr;
        let no_daemon = |error| {
            anyhow!(
                "no daemon answers at {address} ({error}): start one with `replug run`, or give --addr"
            )
        };
        let (authority, is_tls) = match address {
            Address::Unix(path) => {
                let stream = UnixStream::connect(path).await.map_err(no_daemon)?;
                return Ok((Box::new(stream), "localhost"));
            }
            Address::Tcp { authority, is_tls } => (authority, *is_tls),
        };
        let stream = TcpStream::connect(authority).await.map_err(no_daemon)?;
        if !is_tls {
            return Ok((Box::new(stream), authority));
        }
        let host = authority
            .rsplit_once(':')
            .map_or("", |(host, _)| host.trim_matches(['[', ']']));
        let connector = tls_connector(self.ca_cert.as_deref())?;
        let stream = connector
            .connect(host.to_owned().try_into()?, stream)
            .await
            .with_context(|| format!("TLS with {address} failed (is --ca-cert right?)"))?;
        Ok((Box::new(stream), authority))
    }

    async fn send(&self, method: Method, path: &str, body: Vec<u8>) -> Result<Response<Incoming>> {
        let address = &self.addr;
        let connected = tokio::time::timeout(CONNECT_TIMEOUT, self.connect()).await;
        let (stream, host) = connected.with_context(|| format!("{address} does not answer"))??;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header(HOST, host);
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
