//! The HTTP client for Consul's API.
//!
//! It builds requests with consulrs but sends them itself, because consulrs's `exec` loses the
//! index of a 404, encodes keys twice, has no timeouts or transactions, and logs each 404 as an
//! error.

use super::error::{ConsulError, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use consulrs::api::kv::common::KVPair;
use consulrs::api::kv::requests::{
    DeleteKeyRequest, ReadKeyRequest, ReadKeysRequest, SetKeyRequest,
};
use consulrs::api::session::requests::{
    CreateSessionRequest, DeleteSessionRequest, RenewSessionRequest,
};
use consulrs::api::session::responses::CreateSessionResponse;
use consulrs::client::ConsulClient;
use reqwest::header::HeaderValue;
use reqwest::{Request, StatusCode};
use rustify::Endpoint;
use serde::de::DeserializeOwned;
use serde_json::json;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// For an ordinary request, and on top of a blocking one's wait. Consul holds a request for up to
/// seven seconds while it elects a leader.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RESPONSE_SIZE: usize = 512 << 20;

#[derive(Clone)]
pub(super) struct Client {
    consul: Arc<ConsulClient>,
    token_file: Option<PathBuf>,
    pub datacenter: Option<String>,
}

pub(super) struct Entry {
    pub key: String,
    pub value: Vec<u8>,
    pub modified: u64,
}

pub(super) struct Listed {
    pub entries: Vec<Entry>,
    pub index: u64,
}

/// One step of a transaction.
pub(super) enum Operation {
    Set(String, Vec<u8>),
    /// Fails the transaction unless the key was last modified at this index, or for 0, is absent.
    CheckAndSet(String, Vec<u8>, u64),
    Delete(String),
    DeleteTree(String),
}

struct Response {
    status: StatusCode,
    index: Option<u64>,
    body: Vec<u8>,
}

impl Client {
    pub fn new(consul: ConsulClient, token_file: Option<PathBuf>) -> Result<Self> {
        let client = Self {
            consul: Arc::new(consul),
            token_file,
            datacenter: None,
        };
        // Report an unreadable token now, rather than at the first request.
        client.token()?;
        Ok(client)
    }

    /// The keys under `prefix`. With `after`, this is a blocking query: it waits up to the given
    /// time for a change after the given index.
    pub async fn list(&self, prefix: &str, after: Option<(u64, Duration)>) -> Result<Listed> {
        let mut request = self.request(ReadKeyRequest {
            key: prefix.into(),
            recurse: Some(true),
            ..Default::default()
        })?;
        if let Some((index, wait)) = after {
            let mut query = request.url_mut().query_pairs_mut();
            query
                .append_pair("index", &index.to_string())
                .append_pair("wait", &format!("{}ms", wait.as_millis()));
            drop(query);
            // Consul adds up to a sixteenth of the wait as jitter.
            *request.timeout_mut() = Some(wait + wait / 16 + TIMEOUT.min(wait));
        }
        let response = self.send(request, || format!("reading {prefix}")).await?;
        Ok(Listed {
            index: response.index()?,
            entries: response.entries()?,
        })
    }

    /// Unlike a listing, this tells a key that is absent from one that may not be read.
    pub async fn get(&self, key: &str) -> Result<Option<Entry>> {
        let request = self.request(ReadKeyRequest {
            key: key.into(),
            ..Default::default()
        })?;
        Ok(self
            .send(request, || format!("reading {key}"))
            .await?
            .entries()?
            .pop())
    }

    pub async fn keys(&self, prefix: &str) -> Result<Vec<String>> {
        let request = self.request(ReadKeysRequest {
            key: prefix.into(),
            keys: true,
            ..Default::default()
        })?;
        self.send(request, || format!("reading {prefix}"))
            .await?
            .list()
    }

    /// With a session, the key lives as long as that does; false if another session holds it.
    pub async fn put(&self, key: &str, value: Vec<u8>, session: Option<&str>) -> Result<bool> {
        let acquire = session.map(String::from);
        let request = self.request(SetKeyRequest {
            key: key.into(),
            value,
            acquire,
            ..Default::default()
        })?;
        self.send(request, || format!("writing {key}"))
            .await?
            .json()
    }

    pub async fn delete(&self, key: &str) -> Result<()> {
        let request = self.request(DeleteKeyRequest {
            key: key.into(),
            ..Default::default()
        })?;
        self.send(request, || format!("deleting {key}"))
            .await?
            .json()
            .map(|_: bool| ())
    }

    /// Applies all or nothing. Gives the index of the change, or `None` if a check failed.
    pub async fn transact(&self, operations: &[Operation]) -> Result<Option<u64>> {
        let written = operations.iter().map(|operation| {
            let (verb, key, value, index) = match operation {
                Operation::Set(key, value) => ("set", key, &value[..], 0),
                Operation::CheckAndSet(key, value, index) => ("cas", key, &value[..], *index),
                Operation::Delete(key) => ("delete", key, &[][..], 0),
                Operation::DeleteTree(key) => ("delete-tree", key, &[][..], 0),
            };
            json!({ "KV": { "Verb": verb, "Key": key, "Value": BASE64_STANDARD.encode(value), "Index": index } })
        });
        let http = &self.consul.http;
        let request = http
            .http
            .put(format!("{}/txn", http.base))
            .json(&Vec::from_iter(written))
            .build();
        let what = || "changing the plugin and its history".to_owned();
        let response = self
            .send(request.map_err(|error| self.unavailable(&error))?, what)
            .await?;
        let outcome: serde_json::Value = serde_json::from_slice(&response.body).unwrap_or_default();
        match outcome["Errors"][0]["What"].as_str() {
            Some(why) if why.contains("index is stale") => Ok(None),
            Some(why) if why.contains("Permission denied") => Err(ConsulError::Denied(what())),
            Some(why) => Err(ConsulError::Invalid(format!(
                "Consul refused the change: {why}"
            ))),
            None => outcome["Results"][0]["KV"]["ModifyIndex"]
                .as_u64()
                .map(Some)
                .ok_or_else(|| response.unexpected()),
        }
    }

    /// A session that takes its keys with it unless it is renewed within `ttl`.
    pub async fn create_session(&self, name: &str, ttl: Duration) -> Result<String> {
        let request = self.request(CreateSessionRequest {
            name: Some(name.into()),
            behavior: Some("delete".into()),
            lock_delay: Some("0s".into()),
            ttl: Some(format!("{}s", ttl.as_secs())),
            ..Default::default()
        })?;
        let created = self.send(request, || "creating a session".into()).await?;
        created
            .json()
            .map(|session: CreateSessionResponse| session.id)
    }

    /// False if the session has ended.
    pub async fn renew_session(&self, id: &str) -> Result<bool> {
        let request = self.request(RenewSessionRequest {
            uuid: id.into(),
            ..Default::default()
        })?;
        Ok(self
            .send(request, || "renewing a session".into())
            .await?
            .status
            .is_success())
    }

    pub async fn destroy_session(&self, id: &str) -> Result<()> {
        let request = self.request(DeleteSessionRequest {
            uuid: id.into(),
            ..Default::default()
        })?;
        self.send(request, || "ending a session".into())
            .await
            .map(drop)
    }

    fn request(&self, endpoint: impl Endpoint) -> Result<Request> {
        let unusable = |error: &dyn std::error::Error| {
            ConsulError::Invalid(format!("cannot ask Consul that: {error}"))
        };
        let request = endpoint
            .request(&self.consul.http.base)
            .map_err(|error| unusable(&error))?;
        Request::try_from(request).map_err(|error| unusable(&error))
    }

    /// Gives any success, 404 or 409. `what` says what was tried, for a refusal.
    async fn send(&self, mut request: Request, what: impl Fn() -> String) -> Result<Response> {
        request.timeout_mut().get_or_insert(TIMEOUT);
        if let Some(datacenter) = &self.datacenter {
            request
                .url_mut()
                .query_pairs_mut()
                .append_pair("dc", datacenter);
        }
        if let Some(token) = self.token()? {
            request.headers_mut().insert("X-Consul-Token", token);
        }
        let mut response = self
            .consul
            .http
            .http
            .execute(request)
            .await
            .map_err(|error| self.unavailable(&error))?;
        let header = |name| {
            response
                .headers()
                .get(name)
                .and_then(|value| value.to_str().ok())
        };
        if header("X-Consul-Results-Filtered-By-ACLs") == Some("true") {
            return Err(ConsulError::Denied(format!(
                "{} in full (the listing is filtered)",
                what()
            )));
        }
        let index = header("X-Consul-Index").and_then(|index| index.parse().ok());
        let mut collected = Response {
            status: response.status(),
            index,
            body: Vec::new(),
        };
        while let Some(part) = response
            .chunk()
            .await
            .map_err(|error| self.unavailable(&error))?
        {
            collected.body.extend_from_slice(&part);
            if collected.body.len() > MAX_RESPONSE_SIZE {
                return Err(ConsulError::Invalid(
                    "Consul's answer is over 512 MiB: use a narrower prefix".into(),
                ));
            }
        }
        match collected.status.as_u16() {
            200 | 404 | 409 => Ok(collected),
            401 | 403 => Err(ConsulError::Denied(what())),
            _ => Err(collected.unexpected()),
        }
    }

    /// The ACL token. Its file is read each time, so that it can be rotated. As in Consul's own
    /// tools, the file overrides the variable.
    fn token(&self) -> Result<Option<HeaderValue>> {
        let read = |path: &PathBuf| {
            let unreadable = |why: String| {
                ConsulError::Invalid(format!(
                    "cannot read CONSUL_HTTP_TOKEN_FILE {}: {why}",
                    path.display()
                ))
            };
            let bytes = std::fs::read(path).map_err(|error| unreadable(error.to_string()))?;
            let text =
                crate::text::decode(&bytes).map_err(|error| unreadable(error.to_string()))?;
            Ok(text.into_owned())
        };
        let tokens = [
            self.token_file.as_ref().map(read).transpose()?,
            self.consul.settings.token.clone(),
        ];
        let Some(token) = tokens
            .iter()
            .flatten()
            .map(|token| token.trim())
            .find(|token| !token.is_empty())
        else {
            return Ok(None);
        };
        let mut value = HeaderValue::from_str(token).map_err(|_| {
            ConsulError::Invalid("the Consul token is not one line of plain text".into())
        })?;
        value.set_sensitive(true);
        Ok(Some(value))
    }

    fn unavailable(&self, error: &reqwest::Error) -> ConsulError {
        let cause = if error.is_timeout() {
            "no answer in time".into()
        } else {
            root_cause(error)
        };
        ConsulError::Down(format!(
            "{} ({cause}); check CONSUL_HTTP_ADDR",
            self.consul.settings.address
        ))
    }
}

/// The innermost cause, which has no URL in it and so stays the same from one try to the next.
pub(super) fn root_cause(error: &dyn std::error::Error) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain.last().unwrap_or(error).to_string()
}

impl Response {
    /// The `X-Consul-Index`. Even Consul's 404 has one, so a response without it is a proxy's, and
    /// must not be taken to mean that there are no keys.
    fn index(&self) -> Result<u64> {
        self.index
            .map(|index| index.max(1))
            .ok_or_else(|| self.unexpected())
    }

    fn json<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_slice(&self.body)
            .ok()
            .filter(|_| self.status.is_success())
            .ok_or_else(|| self.unexpected())
    }

    fn list<T: DeserializeOwned>(&self) -> Result<Vec<T>> {
        self.index()?;
        if self.status == StatusCode::NOT_FOUND {
            Ok(Vec::new())
        } else {
            self.json()
        }
    }

    fn entries(&self) -> Result<Vec<Entry>> {
        let entry = |pair: KVPair| {
            let value = pair
                .value
                .map(TryInto::try_into)
                .transpose()
                .map_err(|_| self.unexpected())?;
            Ok(Entry {
                key: pair.key,
                value: value.unwrap_or_default(),
                modified: pair.modify_index,
            })
        };
        self.list()?.into_iter().map(entry).collect()
    }

    fn unexpected(&self) -> ConsulError {
        let text = String::from_utf8_lossy(&self.body[..self.body.len().min(200)]);
        let line = text
            .lines()
            .next()
            .filter(|line| line.starts_with(char::is_alphabetic));
        ConsulError::Down(format!(
            "it answered {}: {}",
            self.status,
            line.unwrap_or("not as Consul does")
        ))
    }
}
