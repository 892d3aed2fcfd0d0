//! The HTTP client for Consul's API.
//!
//! It builds requests with consulrs but sends them itself, because consulrs's `exec` loses the
//! index of a 404, encodes keys twice, has no timeouts or transactions, and logs each 404 as an
//! error.

use super::backoff::Backoff;
use super::error::{ConsulError, Result};
use super::transport::{Answer, Transport, TransportError};
use base64::prelude::{BASE64_STANDARD, Engine};
use consulrs::api::kv::common::KVPair;
use consulrs::api::kv::requests::{
    DeleteKeyRequest, ReadKeyRequest, ReadKeysRequest, ReadRawKeyRequest, SetKeyRequest,
};
use consulrs::api::session::requests::{
    CreateSessionRequest, DeleteSessionRequest, RenewSessionRequest,
};
use consulrs::api::session::responses::CreateSessionResponse;
use consulrs::client::ConsulClient;
use reqwest::header::{AUTHORIZATION, HeaderValue};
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
/// How often a request is sent to a Consul that is too busy for it. The pauses add up to between
/// four and eight seconds.
const MAX_ATTEMPTS: usize = 6;
const CONNECTION_LIMIT: &str = "one address may hold only `limits.http_max_conns_per_client` \
    connections, 200 by default, and a node holds two: raise that, or give each machine an agent";

#[derive(Clone)]
pub(super) struct Client {
    consul: Arc<ConsulClient>,
    transport: Transport,
    credentials: Credentials,
    pub scope: Scope,
}

/// What proves who is asking, besides a token from the environment, which consulrs holds.
#[derive(Clone)]
pub(super) struct Credentials {
    pub token_file: Option<PathBuf>,
    /// For a proxy in front of Consul.
    pub basic_auth: Option<HeaderValue>,
}

/// Which of Consul's key stores is meant. What is unset is left to the agent and the token.
#[derive(Clone)]
pub(super) struct Scope {
    pub datacenter: Option<String>,
    pub partition: Option<String>,
    pub namespace: Option<String>,
}

#[derive(Clone, Default)]
pub(super) struct Entry {
    pub key: String,
    pub value: Vec<u8>,
    pub created: u64,
    pub modified: u64,
    /// The session that holds the key.
    pub session: Option<String>,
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
    /// Fails the transaction if the key has been modified since this index.
    CheckAndDelete(String, u64),
    DeleteTree(String),
    /// Has this session hold the key, and fails the transaction if another does.
    Lock(String, String),
}

struct Response {
    status: StatusCode,
    index: Option<u64>,
    body: Vec<u8>,
}

impl Client {
    pub fn new(
        consul: ConsulClient,
        transport: Transport,
        credentials: Credentials,
        scope: Scope,
    ) -> Result<Self> {
        let client = Self {
            consul: Arc::new(consul),
            transport,
            credentials,
            scope,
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
        } else {
            // A server that has just restarted and become the leader would otherwise answer from
            // before it has applied its whole log, and a key would pass for deleted.
            request
                .url_mut()
                .query_pairs_mut()
                .append_key_only("consistent");
        }
        let response = self.send(request, || format!("reading {prefix}")).await?;
        Ok(Listed {
            index: response.index()?,
            entries: response.entries()?,
        })
    }

    /// Unlike a listing, this tells a key that is absent from one that may not be read.
    pub async fn get(&self, key: &str) -> Result<Option<Entry>> {
        Ok(self.get_indexed(key).await?.0)
    }

    /// As [`get`](Self::get), with the index of the last change to any key in the whole store.
    pub async fn get_indexed(&self, key: &str) -> Result<(Option<Entry>, u64)> {
        let request = self.request(ReadKeyRequest {
            key: key.into(),
            ..Default::default()
        })?;
        let response = self.send(request, || format!("reading {key}")).await?;
        Ok((response.entries()?.pop(), response.index()?))
    }

    /// A key's value alone, which Consul sends as it is rather than in base64.
    pub async fn get_raw(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let request = self.request(ReadRawKeyRequest {
            key: key.into(),
            raw: true,
            ..Default::default()
        })?;
        let response = self.send(request, || format!("reading {key}")).await?;
        response.index()?;
        Ok(response.status.is_success().then_some(response.body))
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
                Operation::CheckAndDelete(key, index) => ("delete-cas", key, &[][..], *index),
                Operation::DeleteTree(key) => ("delete-tree", key, &[][..], 0),
                Operation::Lock(key, _) => ("lock", key, &[][..], 0),
            };
            let value = BASE64_STANDARD.encode(value);
            let mut step = json!({ "Verb": verb, "Key": key, "Value": value, "Index": index });
            if let Operation::Lock(_, session) = operation {
                step["Session"] = session.as_str().into();
            }
            // Each step of a transaction has a scope of its own.
            for (field, name) in [
                ("Partition", &self.scope.partition),
                ("Namespace", &self.scope.namespace),
            ] {
                if let Some(name) = name {
                    step[field] = name.as_str().into();
                }
            }
            json!({ "KV": step })
        });
        let http = &self.consul.http;
        let request = http
            .http
            .put(format!("{}/txn", http.base))
            .json(&Vec::from_iter(written))
            .build();
        let what = || "changing the plugin and its history".to_owned();
        let response = self
            .send(request.map_err(|error| unusable(&error))?, what)
            .await?;
        let outcome: serde_json::Value = serde_json::from_slice(&response.body).unwrap_or_default();
        match outcome["Errors"][0]["What"].as_str() {
            Some(why) if why.contains("index is stale") || why.contains("lock is already held") => {
                Ok(None)
            }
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

    /// A session that takes its keys with it unless it is renewed within `ttl`. It belongs to the
    /// agent's node and ends if that fails, or else to `node`, whose health does not matter.
    pub async fn create_session(
        &self,
        name: &str,
        ttl: Duration,
        node: Option<&str>,
    ) -> Result<String> {
        let request = self.request(CreateSessionRequest {
            name: Some(name.into()),
            node: node.map(String::from),
            node_checks: node.map(|_| Vec::new()),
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

    /// The node name of one of the datacenter's servers, if the token may see any.
    pub async fn server_node(&self) -> Result<Option<String>> {
        let http = &self.consul.http;
        let request = http
            .http
            .get(format!("{}/catalog/service/consul", http.base))
            .build();
        let request = request.map_err(|error| unusable(&error))?;
        let response = self.send(request, || "listing the servers".into()).await?;
        let servers: serde_json::Value = response.json()?;
        Ok(servers[0]["Node"].as_str().map(String::from))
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
        let request = endpoint
            .request(&self.consul.http.base)
            .map_err(|error| unusable(&error))?;
        Request::try_from(request).map_err(|error| unusable(&error))
    }

    /// Gives any success, 404 or 409. `what` says what was tried, for a refusal.
    async fn send(&self, mut request: Request, what: impl Fn() -> String) -> Result<Response> {
        self.add_scope_and_credentials(&mut request)?;
        let is_listing = has_parameter(&request, "recurse") || has_parameter(&request, "keys");
        let answer = self.exchange(request).await;
        let Answer {
            status,
            headers,
            body,
        } = answer.map_err(|error| self.unavailable(error))?;
        let header = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
        if header("X-Consul-Results-Filtered-By-ACLs") == Some("true") {
            return Err(ConsulError::Denied(format!(
                "{} in full (the listing is filtered)",
                what()
            )));
        }
        let index = header("X-Consul-Index").and_then(|index| index.parse().ok());
        let response = Response {
            status,
            index,
            body,
        };
        let hint = match status.as_u16() {
            200 | 404 | 409 => return Ok(response),
            401 => " (or a proxy wants a password in CONSUL_HTTP_AUTH)",
            403 if is_listing
                && String::from_utf8_lossy(&response.body).contains("Permission denied") =>
            {
                " (under acl.enable_key_list_policy, that needs `list` rather than `read`)"
            }
            403 => "",
            _ => return Err(response.unexpected()),
        };
        Err(ConsulError::Denied(what() + hint))
    }

    fn add_scope_and_credentials(&self, request: &mut Request) -> Result<()> {
        let Scope {
            datacenter,
            partition,
            namespace,
        } = &self.scope;
        for (parameter, name) in [
            ("dc", datacenter),
            ("partition", partition),
            ("ns", namespace),
        ] {
            if let Some(name) = name {
                request
                    .url_mut()
                    .query_pairs_mut()
                    .append_pair(parameter, name);
            }
        }
        if let Some(token) = self.token()? {
            request.headers_mut().insert("X-Consul-Token", token);
        }
        if let Some(value) = &self.credentials.basic_auth {
            request.headers_mut().insert(AUTHORIZATION, value.clone());
        }
        Ok(())
    }

    /// Sends a request, and again while Consul is too busy. A write can be repeated, because it
    /// either sets a fixed value or has a check.
    async fn exchange(&self, mut request: Request) -> std::result::Result<Answer, TransportError> {
        let timeout = request.timeout_mut().take().unwrap_or(TIMEOUT);
        // A proxy may cut every blocking query, so its caller follows it with a plain one instead.
        let attempts = if has_parameter(&request, "index") {
            1
        } else {
            MAX_ATTEMPTS
        };
        let mut backoff = Backoff::new();
        for _ in 1..attempts {
            let copy = request.try_clone().expect("no body is a stream");
            match self.transport.exchange(copy, timeout).await {
                Ok(answer) if matches!(answer.status.as_u16(), 429 | 503) => {}
                Err(TransportError::Closed) => {}
                outcome => return outcome,
            }
            backoff.wait().await;
        }
        self.transport.exchange(request, timeout).await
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
            self.credentials.token_file.as_ref().map(read).transpose()?,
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

    fn unavailable(&self, error: TransportError) -> ConsulError {
        let address = match &self.transport {
            Transport::Tcp(_) => self.consul.settings.address.clone(),
            Transport::Unix(path) => format!("unix://{}", path.display()),
        };
        ConsulError::Down(match error {
            TransportError::TooLarge => {
                return ConsulError::Invalid(
                    "Consul's answer is over 512 MiB: use a narrower prefix".into(),
                );
            }
            TransportError::Closed => format!(
                "{address} closed the connection; check CONSUL_HTTP_ADDR, and note that {CONNECTION_LIMIT}"
            ),
            TransportError::TimedOut => {
                format!("{address} (no answer in time); check CONSUL_HTTP_ADDR")
            }
            TransportError::Other(cause) => format!("{address} ({cause}); check CONSUL_HTTP_ADDR"),
        })
    }
}

fn has_parameter(request: &Request, name: &str) -> bool {
    request.url().query_pairs().any(|(given, _)| given == name)
}

fn unusable(error: &dyn std::error::Error) -> ConsulError {
    ConsulError::Invalid(format!("cannot ask Consul that: {error}"))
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
                created: pair.create_index,
                modified: pair.modify_index,
                session: pair.session.filter(|id| !id.is_empty()),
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
        let line = line.unwrap_or("not as Consul does");
        let mut message = format!("it answered {}: {line}", self.status);
        if line.contains("too many concurrent connections") {
            message += &format!("; {CONNECTION_LIMIT}");
        }
        ConsulError::Down(message)
    }
}
