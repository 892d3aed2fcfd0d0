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

    pub async fn put<T: DeserializeOwned>(&self, path: &str, body: Vec<u8>) -> Result<T> {
        self.json(Method::PUT, path, body).await
    }

    /// Gives the data of each server-sent event to `each`, until the stream ends.
    pub async fn follow(&self, path: &str, mut each: impl FnMut(&str) -> Result<()>) -> Result<()> {
        let mut body = self.send(Method::GET, path, Vec::new()).await?.into_body();
        let mut pending = Vec::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.context("the connection to the daemon broke")?;
            pending.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
            let whole = pending
                .iter()
                .rposition(|byte| *byte == b'\n')
                .map_or(0, |end| end + 1);
            let lines = String::from_utf8(pending.drain(..whole).collect())?;
            lines
                .lines()
                .filter_map(|line| line.strip_prefix("data: "))
                .try_for_each(&mut each)?;
        }
        Ok(())
    }

    async fn json<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<T> {
        let answer = self
            .send(method, path, body)
            .await?
            .collect()
            .await?
            .to_bytes();
        serde_json::from_slice(&answer)
            .with_context(|| format!("{} does not answer as replug does", self.addr))
    }

    /// A connection, and what to call its other end in `Host`.
    async fn connect(&self) -> Result<(Box<dyn Stream>, &str)> {
        let address = &self.addr;
        let absent = |error| {
            anyhow!(
                "no daemon answers at {address} ({error}): start one with `replug run`, or give --addr"
            )
        };
        let (authority, is_tls) = match address {
            Address::Unix(path) => {
                return Ok((
                    Box::new(UnixStream::connect(path).await.map_err(absent)?),
                    "localhost",
                ));
            }
            Address::Tcp { authority, is_tls } => (authority, *is_tls),
        };
        let stream = TcpStream::connect(authority).await.map_err(absent)?;
        if !is_tls {
            return Ok((Box::new(stream), authority));
        }
        let host = authority
            .rsplit_once(':')
            .map_or("", |(host, _)| host.trim_matches(['[', ']']));
        let secured = tls_connector(self.ca_cert.as_deref())?
            .connect(host.to_owned().try_into()?, stream)
            .await;
        Ok((
            Box::new(
                secured
                    .with_context(|| format!("TLS with {address} failed (is --ca-cert right?)"))?,
            ),
            authority,
        ))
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
