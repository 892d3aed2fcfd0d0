//! What each convention has to offer, and what the two of goplugin have in common.

use crate::model::info::Command;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hyper_util::client::legacy;
use replug_sdk::abi::Status;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use std::error::Error;
use std::pin::Pin;

pub(super) type Answer<'a, T> = Pin<Box<dyn Future<Output = Result<T, Failure>> + Send + 'a>>;

pub(super) trait Protocol: Send + Sync {
    /// Asks whether the server is well. It gives its `commands` and `metadata`.
    fn ping(&self) -> Answer<'_, Value>;
    /// From a call's JSON to its result's. A reply that is clearly over `max_size` is not read.
    fn call<'a>(&'a self, command: &'a str, json: &'a [u8], max_size: usize)
    -> Answer<'a, Vec<u8>>;
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    /// The call fails, and the server is as good as before.
    #[error("{1}")]
    Refused(Status, String),
    /// Nothing was sent.
    #[error("cannot connect to it: {0}")]
    Unreachable(String),
    #[error("it closed the connection without an answer ({0})")]
    Dropped(String),
    #[error("its answer does not follow its convention: {0}")]
    Garbage(String),
    #[error("its answer is too large")]
    TooLarge,
}

impl Failure {
    pub fn of_connection(error: &(dyn Error + 'static)) -> Self {
        let causes = || std::iter::successors(Some(error), |error| (*error).source());
        let cause = causes().last().unwrap_or(error).to_string();
        let mut of_client = causes().filter_map(|error| error.downcast_ref::<legacy::Error>());
        let mut of_http = causes().filter_map(|error| error.downcast_ref::<hyper::Error>());
        if of_client.any(legacy::Error::is_connect) {
            Self::Unreachable(cause)
        } else if of_http.any(hyper::Error::is_parse) {
            Self::Garbage(cause)
        } else {
            Self::Dropped(cause)
        }
    }
}

/// goplugin's servers do not list their commands.
pub(super) fn any_command(author: Option<&str>) -> Value {
    let doc = "Any command: its name and its JSON are passed on.";
    json!({
        "commands": [{ "name": Command::ANY, "doc": doc }],
        "metadata": { "authors": Vec::from_iter(author) },
    })
}

/// A reply that is JSON is the result. Any other is a string, in base64 unless it is text.
pub(super) fn result_of(reply: Vec<u8>) -> Vec<u8> {
    let text = match str::from_utf8(&reply) {
        Ok(text) if serde_json::from_str::<IgnoredAny>(text).is_ok() => return reply,
        Ok(text) if !text.contains('\0') => text.to_owned(),
        _ => BASE64_STANDARD.encode(&reply),
    };
    Value::from(text).to_string().into()
}
